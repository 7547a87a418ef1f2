// The elimination tree's structure. A change dissolves the fronts from there to the root; their
// variables are ordered again, and the subtrees below are hung back unchanged.
#pragma once
#include "dense.hpp"
#include "ordering.hpp"
#include "pool.hpp"

namespace se3m {

// Variables that are eliminated together as one dense matrix: a clique of iSAM2's Bayes tree.
struct Front {
  // Its own variables, its separator, its children and its factors, one after the other.
  std::vector<int> entries;
  int own = 0, size = 0, child_count = 0;
  int parent = -1;
  long long serial = 0;  // Greater than that of every descendant.
  long long solved = -1;  // The sweep that last solved it; -1 once factored anew.
  bool dissolved = false;
  Pool::Buffer panel;   // Its columns of the Cholesky factor, the right-hand sides as further rows; then its pivots' scale.
  Pool::Buffer update;  // What it passes to its parent, then a column of the uncancelled diagonal.

  // Of factoring it: the sum of its columns' squared heights.
  double flops(int block) const {
    auto sum_of_squares = [](double n) { return n * (n + 1) * (2 * n + 1) / 6; };
    return sum_of_squares(size * block) - sum_of_squares((size - own) * block);
  }

  // A part of `entries`, for a range-based loop.
  struct Range {
    const int *first, *last;
    const int* begin() const { return first; }
    const int* end() const { return last; }
  };
  Range range(size_t from, size_t to) const { return {entries.data() + from, entries.data() + to}; }
  Range variables() const { return range(0, own); }
  Range separator() const { return range(own, size); }
  Range children() const { return range(size, size + child_count); }
  Range factors() const { return range(size + child_count, entries.size()); }
};

// The fronts, and the front of each variable.
class Tree {
 public:
  std::vector<Front> fronts;
  std::vector<int> front_of;  // By variable; -1 outside the tree.
  std::vector<int> position;  // By variable; scratch.
  std::vector<int> roots;
  std::vector<int> top;  // The fronts made by the last rebuild, children first.
  Pool pool;

  void reserve_variables(size_t count) { front_of.resize(count, -1), position.resize(count, -1); }

  // Room for so many doubles, until the next call.
  double* scratch(size_t count) {
    if (scratch_.size() < count) scratch_.resize(count);
    return scratch_.data();
  }

  void dissolve_from(int variable) {
    for (int f = front_of[variable]; f >= 0 && !fronts[f].dissolved; f = fronts[f].parent)
      fronts[f].dissolved = true, dissolved_.push_back(f);
  }

  // Frees the dissolved fronts, and reports each variable and factor that they held.
  template <class OnVariable, class OnFactor>
  void clear_dissolved(OnVariable on_variable, OnFactor on_factor) {
    orphans_.clear();
    for (int f : dissolved_) {
      for (int v : fronts[f].variables()) front_of[v] = -1, on_variable(v);
      for (int factor : fronts[f].factors()) on_factor(factor);
      for (int child : fronts[f].children())
        if (!fronts[child].dissolved) orphans_.push_back(child);
      pool.release(fronts[f].panel), pool.release(fronts[f].update);
      spare_.push_back(f);
    }
    roots.erase(std::remove_if(roots.begin(), roots.end(), [&](int f) { return fronts[f].dissolved; }), roots.end());
    dissolved_.clear();
  }

  // Builds fronts over `variables`. Clique i holds the variables of factors[i].
  SE3M_ONCE void rebuild(const std::vector<int>& variables, const std::vector<int>& factors, Cliques& cliques,
                         std::vector<int> last, Aim aim, int block) {
    const int n = int(variables.size());
    for (int f : orphans_) {
      for (int v : fronts[f].separator()) cliques.members.push_back(v);
      cliques.close();
    }
    for (int i = 0; i < n; ++i) position[variables[i]] = i;
    for (int& v : cliques.members) v = position[v];
    for (int& v : last) v = position[v];
    const std::vector<int>& order = ordering_.order(n, cliques, last, aim);
    rank_.resize(n), variable_at_.resize(n);
    for (int i = 0; i < n; ++i) rank_[order[i]] = i, variable_at_[i] = variables[order[i]];
    for (int& v : cliques.members) v = rank_[v];
    group(n, cliques, n - int(last.size()), block);
    make_fronts(n, factors);
  }

  // What factoring the fronts from this variable's to the root takes.
  double flops_above(int variable, int block) const {
    double flops = 0;
    for (int f = front_of[variable]; f >= 0; f = fronts[f].parent) flops += fronts[f].flops(block);
    return flops;
  }

  // Every front, parents first.
  std::vector<int> top_down() const {
    std::vector<int> out, stack = roots;
    while (!stack.empty()) {
      out.push_back(stack.back()), stack.pop_back();
      for (int child : fronts[out.back()].children()) stack.push_back(child);
    }
    return out;
  }

  // The fronts between these variables and their roots, children first.
  SE3M_ONCE const std::vector<int>& paths(const int* variables, int count) {
    path_.clear();
    on_path_.resize(fronts.size());
    for (int i = 0; i < count; ++i)
      for (int f = variables[i] < 0 ? -1 : front_of[variables[i]]; f >= 0 && !on_path_[f]; f = fronts[f].parent)
        on_path_[f] = true, path_.push_back(f);
    for (int f : path_) on_path_[f] = false;
    std::sort(path_.begin(), path_.end(), [&](int a, int b) { return fronts[a].serial < fronts[b].serial; });
    return path_;
  }

 private:
  // A column of the factor, by rank. Columns merged into a later one share its front.
  struct Column {
    int start = 0, length = 0;  // Its separator, in separators_.
    int own = 1, first_child = -1, sibling = -1, first_clique = -1;
    int merged_into = -1, parent = -1, front = -1, seen = -1;
  };

  // Symbolic elimination. A child joins its parent where the zeros that it takes on cost less than
  // passing its update up. The variables ordered last stay apart, so that the root is small.
  void group(int n, const Cliques& cliques, int first_last, int block) {
    columns_.assign(n, Column{});
    separators_.clear();
    next_clique_.resize(cliques.size());
    const int* members = cliques.members.data();
    for (int c = cliques.size() - 1; c >= 0; --c) {
      Column& owner = columns_[*std::min_element(members + cliques.start[c], members + cliques.start[c + 1])];
      next_clique_[c] = owner.first_clique, owner.first_clique = c;
    }
    for (int k = 0; k < n; ++k) {
      Column& column = columns_[k];
      column.start = int(separators_.size()), column.seen = k;
      int parent = n;
      auto take = [&](int v) {
        if (columns_[v].seen != k) columns_[v].seen = k, separators_.push_back(v), parent = std::min(parent, v);
      };
      for (int c = column.first_clique; c >= 0; c = next_clique_[c])
        for (int i = cliques.start[c]; i < cliques.start[c + 1]; ++i) take(members[i]);
      for (int c = column.first_child; c >= 0; c = columns_[c].sibling)
        for (int i = 0; i < columns_[c].length; ++i) take(separators_[columns_[c].start + i]);
      column.length = int(separators_.size()) - column.start;
      for (int c = column.first_child; c >= 0; c = columns_[c].sibling) {
        Column& child = columns_[c];
        const double height = column.own + column.length, zeros = child.own * (height - child.length);
        const double saved = kMergeGain * child.length * child.length + kFrontOverhead / (block * block);
        if (zeros * (height + child.own) * block <= saved && (c >= first_last) == (k >= first_last))
          child.merged_into = k, column.own += child.own;
      }
      if (parent < n) column.parent = parent, column.sibling = columns_[parent].first_child, columns_[parent].first_child = k;
    }
  }

  void make_fronts(int n, const std::vector<int>& factors) {
    // Reversed, a walk that visits parents first has each subtree together and children first.
    heads_.clear(), stack_.clear();
    for (int k = 0; k < n; ++k)
      if (columns_[k].parent < 0) stack_.push_back(k);
    while (!stack_.empty()) {
      heads_.push_back(stack_.back()), stack_.pop_back();
      for_members(heads_.back(), [&](int k) {
        for (int c = columns_[k].first_child; c >= 0; c = columns_[c].sibling)
          if (columns_[c].merged_into < 0) stack_.push_back(c);
      });
    }
    std::reverse(heads_.begin(), heads_.end());
    top.clear();
    if (fronts.empty()) fronts.reserve(heads_.size());
    int next_rank = 0;
    for (int head : heads_) {
      if (spare_.empty()) spare_.push_back(int(fronts.size())), fronts.emplace_back();
      top.push_back(columns_[head].front = spare_.back()), spare_.pop_back();
      next_rank += columns_[head].own;
      int rank = next_rank;
      for_members(head, [&](int k) { rank_[k] = --rank; });
    }
    for (int head : heads_) fill_front(head, factors);
  }

  void fill_front(int head, const std::vector<int>& factors) {
    const Column& column = columns_[head];
    Front& front = fronts[column.front];
    entries_.clear(), children_.clear(), factors_.clear();
    for_members(head, [&](int k) {
      entries_.push_back(k);
      front_of[variable_at_[k]] = column.front;
      for (int c = columns_[k].first_child; c >= 0; c = columns_[c].sibling)
        if (columns_[c].merged_into < 0) children_.push_back(columns_[c].front);
      for (int c = columns_[k].first_clique; c >= 0; c = next_clique_[c])
        if (c < int(factors.size())) factors_.push_back(factors[c]);
        else children_.push_back(orphans_[c - factors.size()]);
    });
    std::reverse(entries_.begin(), entries_.end());
    entries_.insert(entries_.end(), separators_.begin() + column.start, separators_.begin() + column.start + column.length);
    std::sort(entries_.begin() + column.own, entries_.end(), [&](int a, int b) { return rank_[a] < rank_[b]; });
    for (int& k : entries_) k = variable_at_[k];
    front.own = column.own, front.size = int(entries_.size()), front.child_count = int(children_.size());
    entries_.insert(entries_.end(), children_.begin(), children_.end());
    entries_.insert(entries_.end(), factors_.begin(), factors_.end());
    front.entries = entries_;
    front.parent = -1, front.serial = ++serial_, front.solved = -1, front.dissolved = false;
    for (int child : children_) fronts[child].parent = column.front;
    if (column.parent < 0) roots.push_back(column.front);
  }

  // Visits the columns of a front, each before those merged into it.
  template <class Visit>
  void for_members(int head, Visit visit) {
    members_.assign(1, head);
    for (size_t i = 0; i < members_.size(); ++i) {
      visit(members_[i]);
      for (int c = columns_[members_[i]].first_child; c >= 0; c = columns_[c].sibling)
        if (columns_[c].merged_into >= 0) members_.push_back(c);
    }
  }

  // In flops: the cost of passing one entry of an update up, and that of a front's bookkeeping.
  static constexpr double kMergeGain = 3, kFrontOverhead = 400;
  MinimumDegree ordering_;
  std::vector<Column> columns_;
  std::vector<int> dissolved_, orphans_, spare_, rank_, variable_at_, separators_, next_clique_;
  std::vector<int> heads_, stack_, members_, entries_, children_, factors_, path_;
  std::vector<char> on_path_;
  std::vector<double> scratch_;
  long long serial_ = 0;
};

}  // namespace se3m
