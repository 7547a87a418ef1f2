// pose.hpp on plain rows of numbers, for the binding.
#pragma once
#include "elements.hpp"
#include "pose.hpp"

namespace se3m {

// Where x, y and yaw sit among the six axes.
inline int axis_of(int i, int dof) { return dof == 3 && i == 2 ? 5 : i; }

inline void store_axes(const Mat<6>& m, int dof, double* out) {
  for (int i = 0; i < dof; ++i)
    for (int j = 0; j < dof; ++j) out[i * dof + j] = m[axis_of(i, dof)][axis_of(j, dof)];
}

// The pose's position and heading in the plane z = 0.
inline Pose3 flattened(const Pose3& pose) {
  const Mat<3> r = pose.rotation();
  const double half = 0.5 * std::atan2(r[1][0], r[0][0]);
  return {{pose.t[0], pose.t[1], 0}, {0, 0, std::sin(half), std::cos(half)}};
}

namespace rows {

inline void compose(const double* a, const double* b, int width, double* out) {
  elements::compose(width == 3 ? 2 : 3, a, b, out);
}
inline void between(const double* a, const double* b, double* out) { Pose3::load(a).between(Pose3::load(b)).normalized().store(out); }
inline void flatten(const double* a, double* out) { flattened(Pose3::load(a)).store(out); }

inline void exp(const double* xi, int dof, double* out) {
  double full[6] = {};
  for (int i = 0; i < dof; ++i) full[axis_of(i, dof)] = xi[i];
  Pose3::exp(full).store(out);
}

inline void log(const double* a, int dof, double* out) {
  double full[6];
  Pose3::load(a).log(full);
  for (int i = 0; i < dof; ++i) out[i] = full[axis_of(i, dof)];
}

inline void adjoint(const double* a, int dof, bool rotation_only, double* out) {
  store_axes(rotation_only ? Pose3::load(a).to_fixed_axes() : Pose3::load(a).adjoint(), dof, out);
}

inline void error(const double* a, int dof, double* e, double* jacobian) {
  if (dof == 3) Pose2::load(a, 7).error(e), Pose2::load(a, 7).error_jacobian().store(jacobian);
  else Pose3::load(a).error(e), Pose3::load(a).error_jacobian().store(jacobian);
}

inline void compose_uncertain(long n, int dof, const double* a, const double* cov_a, const double* b, const double* cov_b,
                              double* mean, double* cov) {
  const int space = dof == 6 ? 3 : 2, width = dof == 6 ? 7 : 3, area = dof * dof;
  for (long i = 0; i < n; ++i)
    elements::compose_uncertain(space, a + i * width, cov_a + i * area, b + i * width, cov_b + i * area, mean + i * width,
                                cov + i * area);
}

// J C J^T for each of n pairs. Both triangles are averaged, in case rounding has left C a little asymmetric.
template <int N>
void sandwich_all(long n, const double* jacobians, const double* covariances, double* out) {
  for (long at = 0; at < n * N * N; at += N * N) {
    const Mat<N> jacobian = Mat<N>::load(jacobians + at);
    Mat<N> half = 0.5 * (jacobian * Mat<N>::load(covariances + at) * transposed(jacobian));
    (half += transposed(half)).store(out + at);
  }
}

inline void sandwich(long n, int dof, const double* jacobians, const double* covariances, double* out) {
  (dof == 6 ? sandwich_all<6> : sandwich_all<3>)(n, jacobians, covariances, out);
}

// Such a symmetric matrix is positive semi-definite (Gershgorin), and this is far cheaper to see than its factor.
inline bool is_diagonally_dominant(const double* m, int dof) {
  for (int i = 0; i < dof; ++i) {
    double others = 0;
    for (int j = 0; j < dof; ++j) others += j == i ? 0 : std::fabs(m[i * dof + j]);
    if (!(others <= m[i * dof + i])) return false;
  }
  return true;
}

// Also false for a matrix that is not finite, or not symmetric to the last few bits.
inline bool is_semidefinite(const double* m, int dof) {
  for (int i = 0; i < dof; ++i)
    for (int j = 0; j <= i; ++j) {
      const double gap = m[i * dof + j] - m[j * dof + i];
      if (!(gap * gap <= 1e-28 * m[i * dof + i] * m[j * dof + j])) return false;
    }
  if (is_diagonally_dominant(m, dof)) return true;
  Mat<6> six;
  Mat<3> three;
  return dof == 6 ? semidefinite_root(Mat<6>::load(m), 1e-14, six) : semidefinite_root(Mat<3>::load(m), 1e-14, three);
}

}  // namespace rows
}  // namespace se3m
