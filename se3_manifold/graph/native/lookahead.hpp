// Which variables an incremental update orders last. A factor between variables at the root dissolves little, so
// those are the ones that the next factors are likely to touch.
#pragma once
#include <iterator>

#include "tree.hpp"

namespace se3m {

// Expects the variables of the newest factors. And when a robot retraces its path, either way, the old ends of its
// closures move along the order in which the poses were added, so it expects the poses that come next there.
class Lookahead {
 public:
  explicit Lookahead(int block) : block_(block) {}

  // Ids are reused, so the order of adding is kept as a list.
  void add_pose(int v) {
    if (poses_.size() <= size_t(v)) poses_.resize(v + 1);
    poses_[v] = {{newest_, -1}, kNever, true};
    if (newest_ >= 0) poses_[newest_].neighbour[kNewer] = v;
    newest_ = v;
  }
  void remove(int v) {
    if (!is_listed(v)) return;
    const auto [older, newer] = poses_[v].neighbour;
    if (older >= 0) poses_[older].neighbour[kNewer] = newer;
    (newer >= 0 ? poses_[newer].neighbour[kOlder] : newest_) = older;
    poses_[v].listed = false;
  }

  // A slot or a term of a factor that has just come into use.
  void note(int v) {
    if (recent_.size() <= kMostRecent) recent_.push_back(v);
  }
  void forget() { recent_.clear(), ahead_.clear(), last_.clear(); }

  // The variables to order last, the likeliest at the end. It dissolves the fronts of those that it newly expects.
  // Without new factors the plan stands, since relinearising must not bury what the next ones will touch.
  SE3M_ONCE const std::vector<int>& plan(Tree& tree) {
    if (recent_.size() > kMostRecent) forget();
    if (recent_.empty()) return last_;
    ++step_;
    for (int v : recent_)
      if (is_listed(v) && tree.front_of[v] >= 0 && poses_[v].touched != step_) follow(v, tree), poses_[v].touched = step_;
    auto is_over = [&](const Expected& one) { return one.until < step_ || poses_[one.pose].touched == step_; };
    ahead_.erase(std::remove_if(ahead_.begin(), ahead_.end(), is_over), ahead_.end());
    last_.clear();
    for (auto one = ahead_.rbegin(); one != ahead_.rend(); ++one) last_.push_back(one->pose);
    std::copy_if(recent_.begin(), recent_.end(), std::back_inserter(last_), [](int v) { return v >= 0; });
    recent_.clear();
    return last_;
  }

 private:
  enum Direction { kOlder, kNewer };
  struct Listed {
    int neighbour[2];   // By direction.
    long long touched;  // The last step at which a new factor found it in the tree.
    bool listed;
  };
  struct Expected {
    int pose;
    long long until;  // A step.
  };

  bool is_listed(int v) const { return v >= 0 && size_t(v) < poses_.size() && poses_[v].listed; }
  bool is_expected(int v) const {
    return std::any_of(ahead_.begin(), ahead_.end(), [&](const Expected& one) { return one.pose == v; });
  }

  // If a recent step touched a pose near v, expects those on v's other side.
  void follow(int v, Tree& tree) {
    if (is_expected(v)) return;
    const long long before = latest_touch(v, kOlder), after = latest_touch(v, kNewer);
    if (before == after || std::max(before, after) < step_ - kPatience) return;
    const Direction direction = before > after ? kNewer : kOlder;
    // Expecting n poses spares all but one in n deep updates, and adds (n * block)^3 / 3 flops to each. This n is best.
    int count = std::min<double>(kFarthest, std::pow(tree.flops_above(v, block_) / std::pow(block_, 3), 0.25));
    if (count < kNearest) return;
    while (count-- > 0 && ahead_.size() < kMostExpected && (v = poses_[v].neighbour[direction]) >= 0)
      if (!is_expected(v)) ahead_.push_back({v, step_ + kPatience}), tree.dissolve_from(v);
  }
  long long latest_touch(int v, Direction direction) const {
    long long latest = kNever;
    for (int k = 0; k < kLongestStride && (v = poses_[v].neighbour[direction]) >= 0; ++k)
      if (poses_[v].touched < step_) latest = std::max(latest, poses_[v].touched);
    return latest;
  }

  // Slots of new factors. Beyond it, an edit is no step of a robot, and says nothing about the next.
  static constexpr size_t kMostRecent = 96;
  // Poses to expect at once. With fewer, the flops saved do not pay for the ordering; more are seldom all foreseen.
  static constexpr int kNearest = 8, kFarthest = 24;
  static constexpr size_t kMostExpected = 40;  // In all, when closures follow several earlier laps. It bounds the root.
  static constexpr int kLongestStride = 4;     // Poses between the old ends of two closures that show a direction,
  static constexpr int kPatience = 32;         // and steps. A pose is expected for no longer either.
  static constexpr long long kNever = -(1ll << 62);
  const int block_;
  std::vector<Listed> poses_;  // By variable.
  std::vector<Expected> ahead_;
  std::vector<int> recent_, last_;
  int newest_ = -1;
  long long step_ = 0;  // Counts the updates that had new factors.
};

}  // namespace se3m
