// The checks on an edge's noise, for the usual case. What they do not pass is left to NumPy, to mend or to refuse.
#pragma once
#include "../../geometry/native/rows.hpp"

namespace se3m {

// The usual case of rows::is_semidefinite, which this decides without roots or branches.
template <int D>
bool is_symmetric_and_definite(const double* matrix) {
  double rest[D][D];
  bool is_so = true;
#pragma GCC unroll 6
  for (int i = 0; i < D; ++i)
    for (int j = 0; j <= i; ++j) rest[i][j] = matrix[i * D + j], is_so &= rest[i][j] - matrix[j * D + i] == 0;
#pragma GCC unroll 6
  for (int k = 0; k < D; ++k) {
    is_so &= rest[k][k] > 0;
    const double inverse = 1 / rest[k][k];
    for (int i = k + 1; i < D; ++i)
      for (int j = k + 1; j <= i; ++j) rest[i][j] -= rest[i][k] * inverse * rest[j][k];
  }
  return is_so;
}

// False unless the covariance is far from singular, and its inverse finite.
template <int D>
bool invert_covariance(const Mat<D>& covariance, Mat<D>& information) {
  // Of the correlations. Their least eigenvalue is over a third of it, so far above rounding.
  constexpr double kLeastDeterminant = 1e-10;
  Mat<D> root, inverse = {};
  if (!semidefinite_root(covariance, 0.0, root)) return false;
  double determinant = 1;
  for (int i = 0; i < D; ++i) determinant *= root[i][i] * root[i][i] / covariance[i][i];
  if (!(determinant > kLeastDeterminant)) return false;
  for (int j = 0; j < D; ++j)
    for (int i = j; i < D; ++i) {
      double sum = i == j;
      for (int k = j; k < i; ++k) sum -= root[i][k] * inverse[k][j];
      inverse[i][j] = sum / root[i][i];
    }
  information = transposed(inverse) * inverse;
  double trace = 0;
  for (int i = 0; i < D; ++i) trace += information[i][i];
  return std::isfinite(trace);
}

}  // namespace se3m
