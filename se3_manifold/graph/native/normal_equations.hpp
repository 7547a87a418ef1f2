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

// scale * x^T y
template <int D>
inline Mat<D> transposed_times(const Mat<D>& x, const Mat<D>& y, double scale = 1) {
  Mat<D> out;
  for (int i = 0; i < D; ++i) {
    const Row<D> row = combine_rows(&x.a[0][0] + i, D, y);
    reinterpret_cast<Row<D>*>(out.a)[i] = {row.head * scale, row.tail * scale};
  }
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
  void add_new(int variable, const Mat<D>& jacobian) {
    for (int i = 0; i < D; ++i)  // Copied whole, it would go through memory once more.
      for (int k = 0; k < D; ++k) jacobians[count][i][k] = jacobian[i][k];
    variables[count++] = variable;
  }
  SE3M_ONCE void add(int variable, const Mat<D>& jacobian) {
    for (int i = 0; i < count; ++i)
      if (variables[i] == variable) return void(jacobians[i] += jacobian);
    add_new(variable, jacobian);
  }

  // Adds the factor's part of the normal equations.
  void assemble(const Factor<Pose>& factor, const Assembly<D, 1>& assembly) const {
    for (int a = 0; a < count; ++a) {
      const Mat<D> weighted = transposed_times(factor.information, jacobians[a], factor.weight);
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

// The cost at these poses. If `pulls` is given, each active factor's weighted information times its error goes there.
template <class Pose>
SE3M_ONCE double total_cost(const std::vector<Factor<Pose>>& factors, const std::vector<Pose>& poses, double* pulls = nullptr) {
  constexpr int D = Pose::kDof;
  constexpr size_t kAhead = 8;  // Factors, which take about as long as memory does to answer.
  double sum = 0;
  vectorised([&] {
    for (size_t id = 0; id < factors.size(); ++id) {
      const Factor<Pose>& factor = factors[id];
      if (id + kAhead < factors.size()) prefetch(factors[id + kAhead]);
      if (!factor.active()) continue;
      double error[D];
      evaluate(factor, [&](int v) -> const Pose& { return poses[v]; }, error);
      const Row<D> row = combine_rows(error, 1, factor.information);
      const double* pull = reinterpret_cast<const double*>(&row);
      double chi2 = 0;
      for (int k = 0; k < D; ++k) chi2 += error[k] * pull[k];
      sum += factor.weight * chi2;
      for (int k = 0; pulls && k < D; ++k) pulls[id * D + k] = factor.weight * pull[k];
    }
  });
  return sum;
}

// Takes a factor's Jacobians as they come, and subtracts J^T pull from a right-hand side.
template <class Pose>
struct PullBack {
  static constexpr int D = Pose::kDof;
  const Variable<Pose>* variables;
  const double* pull;
  double* rhs;

  bool wants(int variable) const { return variable >= 0 && variables[variable].free(); }
  void add_new(int variable, const Mat<D>& jacobian) const {
    double sums[D];
    for (int k = 0; k < D; ++k) {
      sums[k] = pull[0] * jacobian[0][k];
      for (int i = 1; i < D; ++i) sums[k] += pull[i] * jacobian[i][k];
    }
    for (int k = 0; k < variables[variable].live_axes; ++k) rhs[size_t(variable) * D + k] -= sums[k];
  }
  SE3M_ONCE void add(int variable, const Mat<D>& jacobian) const { add_new(variable, jacobian); }
};

// The right-hand side that the pulls of `total_cost` give, through the Jacobians at the origins.
template <class Pose>
SE3M_ONCE void pull_back(const std::vector<Variable<Pose>>& variables, const std::vector<Factor<Pose>>& factors,
                         const double* pulls, std::vector<double>& rhs) {
  rhs.assign(variables.size() * Pose::kDof, 0.0);
  for (size_t id = 0; id < factors.size(); ++id) {
    double unused[Pose::kDof];
    if (factors[id].active())
      evaluate(factors[id], [&](int v) -> const Pose& { return variables[v].origin; }, unused,
               PullBack<Pose>{variables.data(), pulls + id * Pose::kDof, rhs.data()});
  }
}

// As `factor_fronts`. Each pose's diagonal gains the share `damping` of its factors' information.
template <class Pose>
SE3M_ONCE double factor_graph(Tree& tree, const std::vector<Variable<Pose>>& variables, const std::vector<Factor<Pose>>& factors,
                              bool cache, double damping = 0) {
  constexpr int D = Pose::kDof;
  return factor_fronts<D, 1>(tree, factors, cache, [&](const Front& front, const Assembly<D, 1>& assembly) {
    for (int id : front.factors()) {
      const Factor<Pose>& factor = factors[id];
      const Linearized<Pose> linear(factor, variables);
      vectorised([&] { linear.assemble(factor, assembly); });
      for (int a = 0; damping > 0 && a < linear.count; ++a) {
        if (variables[linear.variables[a]].kind == kVector) continue;  // Its steps are exact.
        for (int k = 0; k < D; ++k)
          assembly.add_diagonal(linear.variables[a], k, damping * factor.weight * factor.information[k][k]);
      }
    }
    // Padding axes get a unit diagonal, so that the factorisation does not take them for unobserved.
    for (int v : front.variables())
      for (int axis = variables[v].live_axes; axis < D; ++axis) assembly.add_diagonal(v, axis, 1);
  });
}

}  // namespace se3m
