// The solver's factors. Each kind's error is written once, here, and is reached only through `evaluate`.
#pragma once
#include <type_traits>
#include <vector>

#include "variables.hpp"

namespace se3m {

constexpr int kSlots = 4;        // The most poses that one factor involves.
constexpr int kTerms = 2;        // The most vectors.
constexpr int kNoVariable = -1;  // In a slot, it stands for the identity.

enum FactorKind : unsigned char {
  kRelativePose,  // Slots Xi, Xj, Ma, Mb: g2o's error of Z^-1 (Xi Ma)^-1 Xj Mb.
  kLinear,        // No slots: the error is the terms less Z, which is a vector.
  kFactorKinds
};

// It adds slope * vector to the error of a factor of any kind.
template <int D>
struct Term {
  int variable;
  Mat<D> slope;
};

// An error of D numbers, weighed by an information matrix of any rank. A kind with fewer leaves the rest zero.
template <class Pose>
struct Factor {
  static constexpr int D = Pose::kDof;
  int slots[kSlots];
  int next_use[kSlots], previous_use[kSlots];
  FactorKind kind = kRelativePose;
  bool alive = false, queued = false;
  double weight = 0;
  Pose measured;
  Mat<D> information;
  std::vector<Term<D>> terms;

  bool active() const { return alive && weight > 0; }
  bool mounted() const { return slots[2] >= 0 || slots[3] >= 0; }

  void load_measured(const double* row, int width) {
    if (kind == kLinear) set_vector(measured, row);
    else measured = Pose::load(row, width);
  }
  void store_measured(double* row, int width) const {
    if (kind != kLinear) return measured.store(row, width);
    for (int k = 0; k < width; ++k) row[k] = k < D ? vector_entry(measured, k) : 0;
  }

  // Returns the unweighted chi-square, and leaves information * e in `pull`.
  double chi2(const double* e, double* pull) const {
    multiply(information, e, pull);
    double sum = 0;
    for (int i = 0; i < D; ++i) sum += e[i] * pull[i];
    return sum;
  }
};

// Given to `evaluate` in place of a Linearized, when the error alone is wanted.
struct ErrorOnly {};

// The Jacobian of the error of Z^-1 X by a step of X's first end. It is -by_second * X.inverse().adjoint(), most of
// which is zero or cancels.
inline Mat<3> by_first_end(const Pose2& z, const Pose2& x, const Mat<3>& /*by_second*/) {
  return {{{-z.c, -z.s, z.c * x.t[1] - z.s * x.t[0]}, {z.s, -z.c, -z.s * x.t[1] - z.c * x.t[0]}, {0, 0, -1}}};
}
inline Mat<6> by_first_end(const Pose3& z, const Pose3& x, const Mat<6>& by_second) {
  const Mat<3> back = transposed(z.rotation()), turn = x.rotation();
  Mat<6> out;
  for (int i = 0; i < 3; ++i) {
    cross(back[i], x.t, out[i] + 3);
    const double* row = by_second[i + 3] + 3;
    for (int j = 0; j < 3; ++j) {
      out[i][j] = -back[i][j], out[i + 3][j] = 0;
      out[i + 3][j + 3] = -(row[0] * turn[j][0] + row[1] * turn[j][1] + row[2] * turn[j][2]);
    }
  }
  return out;
}

template <class Pose, class ValueOf, class Jacobians>
inline void evaluate_relative_pose(const Factor<Pose>& factor, ValueOf value_of, double* error, Jacobians& jacobians) {
  const int* slots = factor.slots;
  Pose relative = slots[0] < 0 ? value_of(slots[1]) : value_of(slots[0]).between(value_of(slots[1]));
  if (slots[2] >= 0) relative = value_of(slots[2]).between(relative);
  if (slots[3] >= 0) relative = relative * value_of(slots[3]);
  const Pose mismatch = factor.measured.between(relative);
  mismatch.error(error);
  if constexpr (!std::is_same_v<Jacobians, ErrorOnly>) {
    const auto by_second = mismatch.error_jacobian();
    if (!factor.mounted() && slots[0] != slots[1]) {  // Nearly every factor is so, and needs no copies of the blocks.
      if (jacobians.wants(slots[0])) jacobians.add_new(slots[0], by_first_end(factor.measured, relative, by_second));
      if (jacobians.wants(slots[1])) jacobians.add_new(slots[1], mismatch.error_jacobian());
      return;
    }
    const auto by_first = by_first_end(factor.measured, relative, by_second);
    for (int side = 0; side < 2; ++side) {
      const auto& by_sensor = side ? by_second : by_first;
      const int pose = slots[side], mount = slots[side + 2];
      if (jacobians.wants(pose)) jacobians.add(pose, mount < 0 ? by_sensor : by_sensor * value_of(mount).inverse().adjoint());
      if (jacobians.wants(mount)) jacobians.add(mount, by_sensor);
    }
  }
}

// Writes the factor's error at the values value_of(variable). Unless `jacobians` is ErrorOnly, it also
// calls jacobians.add(variable, d error / d step) for each slot and term whose variable jacobians.wants().
// Where the variable cannot have had a block already, it may call add_new instead.
template <class Pose, class ValueOf, class Jacobians = ErrorOnly>
inline void evaluate(const Factor<Pose>& factor, ValueOf value_of, double* error, Jacobians&& jacobians = {}) {
  switch (factor.kind) {
    case kRelativePose: evaluate_relative_pose(factor, value_of, error, jacobians); break;
    case kLinear:
      for (int i = 0; i < Pose::kDof; ++i) error[i] = -vector_entry(factor.measured, i);
      break;
    default: __builtin_unreachable();
  }
  for (const auto& term : factor.terms) {
    const Pose value = value_of(term.variable);
    for (int i = 0; i < Pose::kDof; ++i)
      for (int k = 0; k < Pose::kDof; ++k) error[i] += term.slope[i][k] * vector_entry(value, k);
    if constexpr (!std::is_same_v<std::decay_t<Jacobians>, ErrorOnly>)
      if (jacobians.wants(term.variable)) jacobians.add(term.variable, term.slope);
  }
}

}  // namespace se3m
