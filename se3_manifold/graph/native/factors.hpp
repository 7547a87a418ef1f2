// The one factor: e(Z^-1 (Xi Ma)^-1 Xj Mb), weighed by an information matrix of any rank.
#pragma once
#include <vector>

#include "../../geometry/native/pose.hpp"

namespace se3m {

template <class Pose>
struct Variable {
  Pose origin;  // Where it is linearised. The estimate is origin Exp(step).
  int first_use = -1;  // Of its list of uses, each 4 * factor + slot.
  bool alive = false, fixed = false;
  bool anchor = false;  // Held only because nothing else ties its component down.
  bool queued = false;
  bool free() const { return alive && !fixed && !anchor; }
};

template <class Pose>
struct Factor {
  static constexpr int D = Pose::kDof;
  int slots[4];  // Xi, Xj, Ma, Mb; -1 is the identity.
  int next_use[4], previous_use[4];
  bool alive = false, queued = false;
  double weight = 0;
  Pose measured;
  Mat<D> information;

  bool active() const { return alive && weight > 0; }
  bool mounted() const { return slots[2] >= 0 || slots[3] >= 0; }

  template <class PoseOf>
  Pose predicted(PoseOf pose_of) const {
    Pose relative = slots[0] < 0 ? pose_of(slots[1]) : pose_of(slots[0]).between(pose_of(slots[1]));
    if (slots[2] >= 0) relative = pose_of(slots[2]).between(relative);
    return slots[3] >= 0 ? relative * pose_of(slots[3]) : relative;
  }
  // Returns the unweighted chi-square, and leaves information * e in `pull`.
  double chi2(const double* e, double* pull) const {
    multiply(information, e, pull);
    double sum = 0;
    for (int i = 0; i < D; ++i) sum += e[i] * pull[i];
    return sum;
  }
};

// A factor's error and its Jacobians by each distinct free variable, at the variables' origins.
template <class Pose>
struct Linearized {
  static constexpr int D = Pose::kDof;
  int count = 0, variables[4];
  double error[D];
  Mat<D> jacobians[4];

  Linearized(const Factor<Pose>& factor, const std::vector<Variable<Pose>>& all) {
    const int* slots = factor.slots;
    const Pose relative = factor.predicted([&](int v) -> const Pose& { return all[v].origin; });
    const Pose mismatch = factor.measured.between(relative);
    mismatch.error(error);
    const Mat<D> by_second = mismatch.error_jacobian();
    const Mat<D> by_first = -1.0 * (by_second * relative.inverse().adjoint());
    for (int side = 0; side < 2; ++side) {
      const Mat<D>& jacobian = side ? by_second : by_first;
      const int pose = slots[side], mount = slots[side + 2];
      if (pose >= 0 && all[pose].free()) add(pose, mount < 0 ? jacobian : jacobian * all[mount].origin.inverse().adjoint());
      if (mount >= 0 && all[mount].free()) add(mount, jacobian);
    }
  }

  // Adds the factor's part of the normal equations.
  template <class Assembly>
  void assemble(const Factor<Pose>& factor, const Assembly& assembly) const {
    const Mat<D> information = factor.weight * factor.information;
    for (int a = 0; a < count; ++a) {
      const Mat<D> weighted = transposed(jacobians[a]) * information;
      double rhs[D];
      multiply(weighted, error, rhs);
      for (double& value : rhs) value = -value;
      assembly.add_rhs(variables[a], rhs);
      for (int b = 0; b < count; ++b)
        if (assembly.before(variables[a], variables[b])) assembly.add(variables[a], variables[b], (weighted * jacobians[b])[0]);
    }
  }

 private:
  void add(int variable, const Mat<D>& jacobian) {
    for (int i = 0; i < count; ++i)
      if (variables[i] == variable) return void(jacobians[i] += jacobian);
    variables[count] = variable, jacobians[count++] = jacobian;
  }
};

// Which variables are joined, each set named by its lowest member.
struct Components {
  std::vector<int> parent;
  void grow(size_t count) {
    while (parent.size() < count) parent.push_back(int(parent.size()));
  }
  int find(int v) {
    while (parent[v] != v) v = parent[v] = parent[parent[v]];
    return v;
  }
  void join(int a, int b) {
    a = find(a), b = find(b);
    parent[std::max(a, b)] = std::min(a, b);
  }
};

}  // namespace se3m
