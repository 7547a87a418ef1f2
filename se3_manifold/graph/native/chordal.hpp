// A start that needs no guess (Martinec and Pajdla, 2007): rotations from a linear problem over
// their matrices' entries, then positions from another. Both are solved as corrections to the
// present values, so that what they do not determine stays where it is.
#pragma once
#include "components.hpp"
#include "factors.hpp"
#include "fronts.hpp"

namespace se3m {

// It moves only whole poses, and reads only relative poses. Other kinds are left to Gauss-Newton.
template <class Pose>
class Chordal {
  static constexpr int D = Pose::kDof, N = Pose::kSpace;
  static constexpr int kRows = N == 2 ? 1 : 3;  // One row tells a planar rotation.

 public:
  Chordal(Tree& tree, const std::vector<Variable<Pose>>& variables, const std::vector<Factor<Pose>>& factors,
          std::vector<Pose>& poses)
      : tree_(tree), variables_(variables), factors_(factors), poses_(poses) {}

  void solve_rotations() {
    // A component whose heading nothing fixes would shrink to zero, so its first member is held.
    Components components;
    components.grow(variables_.size() + 1);
    auto node = [&](int v) { return is_free(v) ? v + 1 : 0; };
    for (const auto& factor : factors_)
      if (factor.active() && measures(factor, N, D)) components.join(node(factor.slots[0]), node(factor.slots[1]));
    auto moves = [&](int v) { return is_free(v) && components.parent[v + 1] != v + 1; };
    factor_fronts<N, kRows>(tree_, factors_, false, [&](const Front& front, const auto& assembly) {
      for (int id : front.factors()) {
        const Factor<Pose>& factor = factors_[id];
        const double w = weight(factor, N, D);
        const int i = factor.slots[0], j = factor.slots[1];
        if (!(w > 0) || i == j) continue;
        // Each row r of a rotation obeys r_j = Z^T r_i.
        const Mat<N> z = between_poses(factor).rotation();
        Mat<N> gap = transposed(pose(i).rotation() * z), identity = {};
        gap += -1.0 * transposed(pose(j).rotation());
        for (int k = 0; k < N; ++k) identity[k][k] = w;
        auto pull = [&](int v, const Mat<N>& by) {
          double rhs[N * kRows];
          for (int k = 0; k < N * kRows; ++k) rhs[k] = by[k / kRows][k % kRows];
          assembly.add(v, v, identity[0]), assembly.add_rhs(v, rhs);
        };
        const bool first = moves(i), second = moves(j);
        if (first) pull(i, -w * (z * gap));
        if (second) pull(j, w * gap);
        if (first && second) {
          if (assembly.before(i, j)) assembly.add(i, j, (-w * z)[0]);
          else assembly.add(j, i, (-w * transposed(z))[0]);
        }
      }
    });
    std::vector<double> x(variables_.size() * N * kRows);
    solve_fronts<N, kRows>(tree_, tree_.top, x.data());
    for (int v = 0; v < int(variables_.size()); ++v) {
      if (!moves(v)) continue;
      Mat<N> m = poses_[v].rotation();
      for (int k = 0; k < N * kRows; ++k) m[k / N][k % N] += x[size_t(v) * N * kRows + k];
      if constexpr (N == 2) m[1][0] = -m[0][1], m[1][1] = m[0][0];
      poses_[v].set_rotation(m);
    }
  }

  void solve_positions() {
    factor_fronts<1, N>(tree_, factors_, false, [&](const Front& front, const auto& assembly) {
      for (int id : front.factors()) {
        const Factor<Pose>& factor = factors_[id];
        const double w = weight(factor, 0, N), minus = -w;
        const int i = factor.slots[0], j = factor.slots[1];
        if (!(w > 0) || i == j) continue;
        Pose first = pose(i), second = pose(j);
        if (factor.slots[2] >= 0) first = first * pose(factor.slots[2]);
        if (factor.slots[3] >= 0) second = second * pose(factor.slots[3]);
        double gap[N], against[N];
        first.rotate(factor.measured.t, gap);
        for (int k = 0; k < N; ++k) gap[k] = w * (first.t[k] - second.t[k] + gap[k]), against[k] = -gap[k];
        if (is_free(i)) assembly.add(i, i, &w), assembly.add_rhs(i, against);
        if (is_free(j)) assembly.add(j, j, &w), assembly.add_rhs(j, gap);
        if (is_free(i) && is_free(j)) assembly.before(i, j) ? assembly.add(i, j, &minus) : assembly.add(j, i, &minus);
      }
    });
    std::vector<double> x(variables_.size() * N);
    solve_fronts<1, N>(tree_, tree_.top, x.data());
    for (size_t v = 0; v < variables_.size(); ++v)
      for (int k = 0; k < N; ++k) poses_[v].t[k] += x[v * N + k];
  }

 private:
  bool is_free(int v) const { return v >= 0 && variables_[v].free() && variables_[v].is_whole_pose(); }
  Pose pose(int v) const { return v < 0 ? Pose{} : poses_[v]; }
  Pose between_poses(const Factor<Pose>& factor) const {
    if (!factor.mounted()) return factor.measured;
    return pose(factor.slots[2]) * factor.measured * pose(factor.slots[3]).inverse();
  }
  static bool measures(const Factor<Pose>& factor, int from, int to) {
    bool all = factor.kind == kRelativePose;
    for (int k = from; k < to; ++k) all &= factor.information[k][k] > 0;
    return all;
  }
  // One weight for a block of axes: the harmonic mean, which is zero if any is unobserved.
  static double weight(const Factor<Pose>& factor, int from, int to) {
    if (!measures(factor, from, to)) return 0;
    if (to - from == 1) return factor.weight * factor.information[from][from];
    double variance = 0;
    for (int k = from; k < to; ++k) variance += 1 / factor.information[k][k];
    return factor.weight * (to - from) / variance;
  }

  Tree& tree_;
  const std::vector<Variable<Pose>>& variables_;
  const std::vector<Factor<Pose>>& factors_;
  std::vector<Pose>& poses_;
};

}  // namespace se3m
