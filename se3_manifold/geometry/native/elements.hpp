// pose.hpp on the rows that the Python groups hold: (x, y, yaw) where `space` is 2, and (x, y, z, qx, qy, qz, qw)
// where it is 3. Matrices are stored by rows.
#pragma once
#include "pose.hpp"

namespace se3m::elements {

// Calls `operation` with the identity of the right kind of pose, from which it takes the type.
template <class Operation>
inline void in_space(int space, Operation operation) {
  if (space == 3) operation(Pose3{});
  else operation(Pose2{});
}

inline void compose(int space, const double* a, const double* b, double* out) {
  in_space(space, [=](auto kind) { (kind.load(a) * kind.load(b)).normalized().store(out); });
}

inline void inverse(int space, const double* a, double* out) {
  in_space(space, [=](auto kind) { kind.load(a).inverse().store(out); });
}

inline void exp(int space, const double* xi, double* out) {
  in_space(space, [=](auto kind) { kind.exp(xi).store(out); });
}

inline void log(int space, const double* a, double* xi) {
  in_space(space, [=](auto kind) { kind.load(a).log(xi); });
}

inline void adjoint(int space, const double* a, double* out) {
  in_space(space, [=](auto kind) { kind.load(a).adjoint().store(out); });
}

inline void act(int space, const double* a, const double* point, double* out) {
  in_space(space, [=](auto kind) { kind.load(a).rotate(point, out); });
  for (int i = 0; i < space; ++i) out[i] += a[i];
}

inline void homogeneous_matrix(int space, const double* a, double* out) {
  in_space(space, [=](auto kind) {
    constexpr int S = kind.kSpace;
    const Mat<S> rotation = kind.load(a).rotation();
    Mat<S + 1> matrix = {};
    for (int i = 0; i < S; ++i) std::copy_n(rotation[i], S, matrix[i]), matrix[i][S] = a[i];
    matrix[S][S] = 1;
    matrix.store(out);
  });
}

inline void compose_uncertain(int space, const double* a, const double* cov_a, const double* b, const double* cov_b,
                              double* mean, double* cov) {
  in_space(space, [=](auto kind) {
    using Covariance = Mat<kind.kDof>;
    const auto second = kind.load(b);
    (kind.load(a) * second).normalized().store(mean);
    Covariance sum = sandwich(second.inverse().adjoint(), Covariance::load(cov_a));
    (sum += Covariance::load(cov_b)).store(cov);
  });
}

inline void inverse_covariance(int space, const double* a, const double* cov_a, double* cov) {
  in_space(space, [=](auto kind) { sandwich(kind.load(a).adjoint(), Mat<kind.kDof>::load(cov_a)).store(cov); });
}

// The covariance of the moved point. That is where a pose at the point ends up, so it is the position block of a
// composition, turned into the frame of the result.
inline void act_covariance(int space, const double* a, const double* cov_a, const double* point, const double* cov_point,
                           double* cov) {
  in_space(space, [=](auto shift) {
    constexpr int S = shift.kSpace;
    std::copy_n(point, S, shift.t);
    const auto at_point = sandwich(shift.inverse().adjoint(), Mat<shift.kDof>::load(cov_a));
    Mat<S> local = Mat<S>::load(cov_point);
    for (int i = 0; i < S; ++i)
      for (int j = 0; j < S; ++j) local[i][j] += at_point[i][j];
    sandwich(shift.load(a).rotation(), local).store(cov);
  });
}

}  // namespace se3m::elements
