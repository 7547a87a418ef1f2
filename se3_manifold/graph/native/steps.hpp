// The solution of the linear system, which is back-substituted only as far as it is needed.
#pragma once
#include "fronts.hpp"

namespace se3m {

// Each variable's step from its origin, of D numbers: N of translation, then those of rotation.
template <int D, int N>
class Steps {
 public:
  std::vector<int> moved;  // Variables whose step has changed, perhaps more than once, since this was cleared.

  void resize(size_t count) {
    steps_.resize(count * D), announced_.resize(count * D), on_paths_.resize(count * D);
    moved_at_.resize(count);
  }

  // As of the last sweep.
  const double* latest() const { return steps_.data(); }
  void set(int v, const double* step) { copy<D>(step, &steps_[size_t(v) * D]), moved.push_back(v); }

  // A variable that is placed has no step, until it is released to a new factorisation.
  void place(int v) {
    moved_at_[v] = kPlaced;
    for (int k = 0; k < D; ++k) steps_[size_t(v) * D + k] = announced_[size_t(v) * D + k] = 0;
  }
  bool is_placed(int v) const { return moved_at_[v] == kPlaced; }
  void release(int v) {
    if (is_placed(v)) moved_at_[v] = sweeps_ + 1;
  }

  // Whether the tree holds a factorisation that the steps do not reflect.
  void set_stale(bool stale) { unswept_ = inexact_ = stale; }

  // Back-substitution from the roots. It stops where no step has changed by more than these metres and radians.
  SE3M_ONCE void sweep(Tree& tree, double shift = 0, double turn = 0) {
    const bool exact = !(turn > 0);
    if (!(exact ? inexact_ : unswept_)) return;
    double tolerance[D];
    for (int k = 0; k < D; ++k) tolerance[k] = exact ? 0 : k < N ? shift : turn;
    ++sweeps_;
    stack_ = tree.roots;
    while (!stack_.empty()) {
      Front& front = tree.fronts[stack_.back()];
      stack_.pop_back();
      bool stale = front.solved < 0 || exact;
      for (int v : front.separator()) stale |= moved_at_[v] > front.solved;
      if (!stale) continue;
      solve_front<D, 1>(front, steps_.data(), tree);
      front.solved = sweeps_;
      for (int v : front.variables()) announce(v, tolerance);
      for (int child : front.children()) stack_.push_back(child);
    }
    unswept_ = false, inexact_ = !exact;
  }

  // Steps by variable, of which those of these variables are exact.
  SE3M_ONCE const double* exact_for(Tree& tree, const int* variables, int count) {
    if (size_t(count) > std::max(kMostOnPaths, moved_at_.size() / 2)) sweep(tree);
    if (!inexact_) return steps_.data();
    solve_fronts<D, 1>(tree, tree.paths(variables, count), on_paths_.data());
    return on_paths_.data();
  }

 private:
  void announce(int v, const double* tolerance) {
    double *now = &steps_[size_t(v) * D], *known = &announced_[size_t(v) * D];
    bool changed = false;
    for (int k = 0; k < D; ++k) changed |= std::fabs(now[k] - known[k]) > tolerance[k];
    if (!changed || is_placed(v)) return;
    copy<D>(now, known);
    moved_at_[v] = sweeps_;
    if (moved.size() < kMostRepeats * moved_at_.size()) moved.push_back(v);
  }

  static constexpr long long kPlaced = 1ll << 62;  // In moved_at_.
  static constexpr size_t kMostRepeats = 4;        // `moved` may list up to this many times the number of variables.
  static constexpr size_t kMostOnPaths = 256;  // For more variables, and over half of all, one whole sweep is quicker.
  std::vector<double> steps_, announced_, on_paths_;  // The second holds each as it was when it last counted as moved.
  std::vector<long long> moved_at_;                   // The sweep in which that was.
  std::vector<int> stack_;
  long long sweeps_ = 0;
  bool unswept_ = false, inexact_ = false;
};

}  // namespace se3m
