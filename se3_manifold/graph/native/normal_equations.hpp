// The factors, linearised at the variables' origins, and their normal equations in a Tree.
#pragma once
#include "factors.hpp"
#include "fronts.hpp"

namespace se3m {

// A row of a D x D block, as one vector of four and what is left. Compilers do not find this split for themselves.
template <int D>
struct Row;
template <>
struct Row<3> {
  Lanes<2>::Vector head;
  double tail;
} __attribute__((may_alias));
template <>
struct Row<6> {
  Lanes<4>::Vector head;
  Lanes<2>::Vector tail;
} __attribute__((may_alias));

// The sum over k of weights[k * stride] * m[k]
template <int D>
inline Row<D> combine_rows(const double* weights, int stride, const Mat<D>& m) {
  static_assert(sizeof(Row<D>) == sizeof m.a[0]);
  const Row<D>* rows = reinterpret_cast<const Row<D>*>(m.a);
  Row<D> sum{rows[0].head * weights[0], rows[0].tail * weights[0]};
  for (int k = 1; k < D; ++k) sum.head += rows[k].head * weights[k * stride], sum.tail += rows[k].tail * weights[k * stride];
  return sum;
}

// x^T y
template <int D>
inline Mat<D> transposed_times(const Mat<D>& x, const Mat<D>& y) {
  Mat<D> out;
  for (int i = 0; i < D; ++i) reinterpret_cast<Row<D>*>(out.a)[i] = combine_rows(&x.a[0][0] + i, D, y);
  return out;
}

// A factor's error and its Jacobians by each distinct free variable.
template <class Pose>
class Linearized {
 public:
  static constexpr int D = Pose::kDof;
  int count = 0, variables[kSlots + kTerms];
  double error[D];
  Mat<D> jacobians[kSlots + kTerms];

  SE3M_ONCE Linearized(const Factor<Pose>& factor, const std::vector<Variable<Pose>>& all) : all_(all.data()) {
    vectorised([&] { evaluate(factor, [&](int v) -> const Pose& { return all_[v].origin; }, error, *this); });
    for (int a = 0; a < count; ++a)
      for (int axis = all[variables[a]].live_axes; axis < D; ++axis)
        for (int i = 0; i < D; ++i) jacobians[a][i][axis] = 0;
  }

  bool wants(int variable) const { return variable >= 0 && all_[variable].free(); }
  // The block of a variable that has none yet.
  Mat<D>& start(int variable) { return variables[count] = variable, jacobians[count++]; }
  SE3M_ONCE void add(int variable, const Mat<D>& jacobian) {
    for (int i = 0; i < count; ++i)
      if (variables[i] == variable) return void(jacobians[i] += jacobian);
    start(variable) = jacobian;
  }

  // Adds the factor's part of the normal equations.
  void assemble(const Factor<Pose>& factor, const Assembly<D, 1>& assembly) const {
    const Mat<D> information = factor.weight * factor.information;
    for (int a = 0; a < count; ++a) {
      const Mat<D> weighted = transposed_times(information, jacobians[a]);
      const Row<D> gradient = combine_rows(error, 1, weighted), rhs{-gradient.head, -gradient.tail};
      assembly.add_rhs(variables[a], reinterpret_cast<const double*>(&rhs));
      for (int b = 0; b < count; ++b)
        if (assembly.before(variables[a], variables[b]))
          assembly.add(variables[a], variables[b], transposed_times(weighted, jacobians[b])[0]);
    }
  }

 private:
  const Variable<Pose>* all_;
};

// As `factor_fronts`. Each pose's diagonal gains the share `damping` of its factors' information.
template <class Pose>
SE3M_ONCE double factor_graph(Tree& tree, const std::vector<Variable<Pose>>& variables, const std::vector<Factor<Pose>>& factors,
                              bool cache, double damping = 0) {
  constexpr int D = Pose::kDof;
  return factor_fronts<D, 1>(tree, cache, [&](const Front& front, const Assembly<D, 1>& assembly) {
    for (int id : front.factors()) {
      const Factor<Pose>& factor = factors[id];
      const Linearized<Pose> linear(factor, variables);
      vectorised([&] { linear.assemble(factor, assembly); });
      for (int a = 0; damping > 0 && a < linear.count; ++a) {
        if (variables[linear.variables[a]].kind == kVector) continue;  // Its steps are exact.
        for (int k = 0; k < D; ++k) assembly.add_diagonal(linear.variables[a], k, damping * factor.weight * factor.information[k][k]);
      }
    }
    // Padding axes get a unit diagonal, so that the factorisation does not take them for unobserved.
    for (int v : front.variables())
      for (int axis = variables[v].live_axes; axis < D; ++axis) assembly.add_diagonal(v, axis, 1);
  });
}

}  // namespace se3m
