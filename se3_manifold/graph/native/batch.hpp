// Batch optimisation over a Tree whose `top` is the whole tree: Gauss-Newton, damped when a step
// fails, and reusing a factorisation while it still converges quickly.
#pragma once
#include "any_solver.hpp"
#include "chordal.hpp"
#include "normal_equations.hpp"

namespace se3m {

// One batch solve. It moves the variables' origins, and never to a higher cost.
template <class Pose>
class Batch {
  static constexpr int D = Pose::kDof;

 public:
  Batch(Tree& tree, std::vector<Variable<Pose>>& variables, const std::vector<Factor<Pose>>& factors)
      : tree_(tree), variables_(variables), factors_(factors), trial_(variables.size()), x_(variables.size() * D),
        pulls_(factors.size() * D) {}

  BatchResult run(bool initialize, int max_iterations, double tolerance) {
    for (size_t v = 0; v < trial_.size(); ++v) trial_[v] = variables_[v].origin;
    result_.chi2_initial = cost_ = trial_cost();
    std::vector<Pose> other_start;
    if (initialize && max_iterations > 0) {
      Chordal<Pose> chordal(tree_, variables_, factors_, trial_);
      chordal.solve_rotations();
      // A guess that costs less but is wound differently may sit in a local minimum.
      bool differs = false;
      for (size_t v = 0; v < trial_.size() && !differs; ++v)
        differs = variables_[v].is_whole_pose() && variables_[v].origin.between(trial_[v]).angle() > kOtherWinding;
      chordal.solve_positions();
      const double cost = trial_cost();
      if (cost < cost_ || (std::isfinite(cost) && !std::isfinite(cost_))) accept(cost);
      else if (differs && std::isfinite(cost)) other_start = trial_;
    }
    descend(max_iterations, tolerance);
    if (!other_start.empty()) try_start(other_start, max_iterations, tolerance);
    result_.chi2_final = cost_;
    return result_;
  }

 private:
  void try_start(std::vector<Pose>& start, int max_iterations, double tolerance) {
    const double best = cost_;
    const bool converged = result_.converged;
    trial_ = start;
    for (size_t v = 0; v < start.size(); ++v) start[v] = variables_[v].origin;
    accept(trial_cost());
    descend(max_iterations, tolerance);
    if (cost_ < best) return;
    trial_ = start;
    accept(best);
    result_.converged = converged;
  }

  SE3M_ONCE void descend(int max_iterations, double tolerance) {
    double damping = 0, previous_promise = 0;
    bool reuse = false;
    result_.converged = false;
    for (int iteration = 0; iteration < max_iterations && std::isfinite(cost_); ++iteration) {
      double promise = reuse ? pull_on_factorisation() : 0;
      reuse = reuse && promise < kReuseRate * previous_promise;
      if (!reuse) promise = factor_graph(tree_, variables_, factors_, false, damping);
      ++result_.iterations;
      solve();
      const double negligible = tolerance * cost_ + kZeroCost;
      const bool small = promise <= negligible, is_newton = !reuse && damping == 0;
      double cost = step(1), length = 1;
      if (is_newton && !small && cost_ - cost < kStrainedGain * promise) cost = correct(cost);
      while (!(cost < cost_) && !reuse && !small && length > kShortestStep) cost = step(length /= kBacktrack);
      const double gain = (cost_ - cost) / promise;
      if (cost < cost_) accept(cost);
      if (small && damping == 0) return void(result_.converged = true);
      if (is_newton && is_last(promise / negligible, gain)) return void(result_.converged = true);
      if (small && !(gain > kRealGain)) return void(result_.converged = true);  // Only rounding is left.
      if (gain > 0) damping = length < 1 ? damping : damping < kNoDamping ? 0 : damping / kDampingDown;
      else if (!reuse) damping = std::max(kFirstDamping, damping * kDampingUp);
      if (damping > kMostDamping) return void(result_.converged = true);  // No direction leads down.
      reuse = damping == 0 && length == 1 && gain > kReuseLeastGain && gain < kReuseMostGain && largest_turn_ < kReuseTurn;
      previous_promise = promise;
    }
  }

  // The next step would promise about as much as this one's promise was wrong by. `promise` is in tolerances.
  bool is_last(double promise, double gain) const {
    return promise < kLastPromise && std::fabs(1 - gain) * promise < kLastError && largest_turn_ < kLastTurn;
  }

  // A step that turns poses strains stiff factors in the second order, which can undo all its gain. So the errors
  // after it are solved for once more with the same Jacobians: a second-order correction. Returns the new cost.
  double correct(double cost) {
    if (!corrections_help_ || largest_turn_ > kCorrectedTurn) return cost;
    const std::vector<double> uncorrected = x_;
    pull_on_factorisation();
    solve();
    for (size_t i = 0; i < x_.size(); ++i) x_[i] += uncorrected[i];
    if (const double corrected = step(1); corrected < cost) return corrected;
    x_ = uncorrected, corrections_help_ = false;
    return step(1);
  }

  // Makes the latest trial's errors the right-hand side. Returns the promise.
  double pull_on_factorisation() {
    pull_back(variables_, factors_, pulls_.data(), x_);
    return replace_rhs<D>(tree_, x_.data());
  }

  void solve() {
    std::fill(x_.begin(), x_.end(), 0.0);
    solve_fronts<D, 1>(tree_, tree_.top, x_.data());
  }

  SE3M_ONCE double step(double length) {
    double turn = 0;
    for (size_t v = 0; v < trial_.size(); ++v) {
      double xi[D];
      for (int k = 0; k < D; ++k) xi[k] = length * x_[v * D + k];
      turn = std::max(turn, variables_[v].departure(xi).turn);
      trial_[v] = variables_[v].free() ? variables_[v].moved(xi) : variables_[v].origin;
    }
    largest_turn_ = std::sqrt(turn);
    return trial_cost();
  }

  double trial_cost() { return total_cost(factors_, trial_, pulls_.data()); }

  void accept(double cost) {
    for (size_t v = 0; v < trial_.size(); ++v) variables_[v].origin = trial_[v];
    cost_ = cost;
  }

  static constexpr double kOtherWinding = 1;  // Radians. Starts that differ by more may lead to different minima.
  static constexpr double kZeroCost = 1e-20;  // A promised decrease below this is rounding, even if the cost is zero.
  // A step that raises the cost is divided by kBacktrack until it is below this share, which is cheaper than damping.
  static constexpr double kShortestStep = 0.1, kBacktrack = 4;
  static constexpr double kRealGain = 0.5;  // A small step that gives less of what it promised is rounding.
  // Damping is a share of each factor's diagonal. It starts tiny, since long chains have very soft directions,
  // rises faster than it falls, and is dropped once it has fallen well below its start.
  static constexpr double kFirstDamping = 1e-9, kNoDamping = 1e-11, kMostDamping = 1e6, kDampingUp = 30, kDampingDown = 10;
  // An old factorisation serves while no pose has turned by more radians than kReuseTurn, while each step promises
  // at most kReuseRate of the one before, and while the last gave about what it promised.
  static constexpr double kReuseTurn = 0.03, kReuseRate = 0.2, kReuseLeastGain = 0.7, kReuseMostGain = 1.3;
  // A step that gives less of its promise is corrected, unless it turns a pose by so many radians that the higher
  // orders matter as much as the second.
  static constexpr double kStrainedGain = 0.9, kCorrectedTurn = 0.5;
  // A step needs no other to confirm it if it kept its promise to within kLastError tolerances. That could be chance
  // where it promised over kLastPromise tolerances, or turned a pose by over kLastTurn radians.
  static constexpr double kLastError = 0.05, kLastPromise = 1000, kLastTurn = 0.002;
  Tree& tree_;
  std::vector<Variable<Pose>>& variables_;
  const std::vector<Factor<Pose>>& factors_;
  std::vector<Pose> trial_;
  std::vector<double> x_;      // A step, or a right-hand side.
  std::vector<double> pulls_;  // Of the latest trial.
  bool corrections_help_ = true;
  double cost_ = 0, largest_turn_ = 0;
  BatchResult result_;
};

}  // namespace se3m
