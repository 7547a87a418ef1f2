// A fill-reducing order: approximate minimum degree on a quotient graph (Amestoy, Davis and Duff,
// 1996), or approximate minimum fill. It starts from cliques, so that the cached part of a tree takes
// part at no cost.
#pragma once
#include <algorithm>
#include <cmath>
#include <vector>

namespace se3m {

// Sets of variables that are all coupled to each other.
struct Cliques {
  std::vector<int> start{0}, members;
  int size() const { return int(start.size()) - 1; }
  void close() { start.push_back(int(members.size())); }
  void clear() { start.resize(1), members.clear(); }
};

// A chain has least fill when it is eliminated from its ends, but then a change at one end dissolves all of it.
enum Aim {
  kLeastFill,
  kBalanced,  // Ties go away from the previous pivot.
  kShallow,   // In a large graph all low degrees count as ties too, so that any stretch of a chain is quick to change.
};

// It keeps its buffers from call to call, since an incremental update orders only a few variables.
class MinimumDegree {
 public:
  // Orders 0..n-1, with `last` at the end as given.
  const std::vector<int>& order(int n, const Cliques& cliques, const std::vector<int>& last, Aim aim) {
    n_ = n, balanced_ = aim != kLeastFill, least_degree_ = aim == kShallow && n > kLongChain ? kLowDegree : 0;
    order_.clear();
    build(cliques, last);
    for (int lowest = 0; lowest < int(head_.size());) {
      if (head_[lowest] < 0) ++lowest;
      else eliminate(head_[lowest], lowest);
    }
    order_.insert(order_.end(), hubs_.begin(), hubs_.end());
    order_.insert(order_.end(), last.begin(), last.end());
    return order_;
  }

 private:
  // A variable, or the element (clique) that it becomes. A variable's list holds elements first.
  struct Node {
    int start = 0, length = 0, elements = 0;
    int weight = 1;  // Variables merged into it; negative while it is in the new element; 0 once gone.
    int degree = 0, score = 0, before = -1, after = -1, follower = -1, tail = -1;
    unsigned hash = 0;
    bool waits = false;
    long long mark = 1;  // 0 for an absorbed element.
  };

  void build(const Cliques& cliques, const std::vector<int>& last) {
    nodes_.assign(n_, Node{});
    for (int v : last) nodes_[v].waits = true;
    const int* members = cliques.members.data();
    for (int c = 0; c < cliques.size(); ++c)
      if (cliques.start[c + 1] - cliques.start[c] > 1)
        for (int i = cliques.start[c]; i < cliques.start[c + 1]; ++i) ++nodes_[members[i]].length;
    // A variable tied to nearly everything (a mount) would be rescanned at every pivot.
    const int hub_degree = kLeastHubDegree + int(kHubDegreePerRoot * std::sqrt(double(n_)));
    hubs_.clear();
    int total = 0;
    for (int v = 0; v < n_; ++v) {
      Node& node = nodes_[v];
      if (node.length > hub_degree) {
        node.weight = 0;
        if (!node.waits) hubs_.push_back(v);
      }
      node.start = total, total += node.length, node.length = 0, node.tail = v;
    }
    lists_.resize(total);
    auto append = [&](int v, int entry) { lists_[nodes_[v].start + nodes_[v].length++] = entry; };
    for (int c = 0; c < cliques.size(); ++c) {
      if (cliques.start[c + 1] - cliques.start[c] <= 2) continue;
      Node element;
      element.start = int(lists_.size());
      for (int i = cliques.start[c]; i < cliques.start[c + 1]; ++i)
        if (nodes_[members[i]].weight) lists_.push_back(members[i]);
      element.degree = element.length = int(lists_.size()) - element.start;
      for (int i = 0; i < element.length; ++i) {
        const int v = lists_[element.start + i];
        append(v, int(nodes_.size()));
        ++nodes_[v].elements, nodes_[v].degree += element.length - 1;
      }
      nodes_.push_back(element);
    }
    for (int c = 0; c < cliques.size(); ++c) {
      const int* pair = members + cliques.start[c];
      if (cliques.start[c + 1] - cliques.start[c] == 2 && nodes_[pair[0]].weight && nodes_[pair[1]].weight)
        append(pair[0], pair[1]), append(pair[1], pair[0]);
    }
    head_.assign((balanced_ ? 1 : kScoresPerDegree) * n_ + 1, -1), tail_ = head_, bucket_.assign(n_, -1);
    for (int v = 0; v < n_; ++v) {
      Node& node = nodes_[v];
      int kept = node.elements;
      for (int i = kept; i < node.length; ++i) {
        const int other = lists_[node.start + i];
        if (bucket_[other] != v) bucket_[other] = v, lists_[node.start + kept++] = other;
      }
      node.length = kept;
      node.degree = std::min(n_, node.degree + kept - node.elements);
      if (node.weight) enlist(v, 0);
    }
    size_t buckets = kFewestBuckets;
    while (buckets < size_t(std::min(n_, kMostBuckets))) buckets *= 2;
    bucket_.assign(buckets, -1);
    mark_ = 2, remaining_ = n_;
  }

  // The root of the fill that eliminating it would cause, roughly: `joined` of its neighbours are coupled already, and
  // variables that go together share the cost. That favours deep trees, so a balanced order takes the degree alone.
  int score(const Node& node, int joined) const {
    if (balanced_) return node.degree;
    if (node.weight == 1 && !joined) return kScoresPerDegree * node.degree;
    const float degree = node.degree, coupled = std::min(joined, node.degree);
    const float fill = (degree * degree - kJoinedShare * coupled * coupled) / std::sqrt(float(node.weight));
    return std::min(kScoresPerDegree * n_, int(kScoresPerDegree * std::sqrt(fill) + 0.5f));
  }
  void enlist(int v, int joined) {
    Node& node = nodes_[v];
    if (node.waits) return;
    node.degree = std::max(node.degree, least_degree_);
    node.score = score(node, joined);
    node.before = balanced_ ? tail_[node.score] : -1;
    node.after = balanced_ ? -1 : head_[node.score];
    (node.before < 0 ? head_[node.score] : nodes_[node.before].after) = v;
    (node.after < 0 ? tail_[node.score] : nodes_[node.after].before) = v;
  }
  void delist(int v) {
    const Node& node = nodes_[v];
    if (node.waits) return;
    (node.before < 0 ? head_[node.score] : nodes_[node.before].after) = node.after;
    (node.after < 0 ? tail_[node.score] : nodes_[node.after].before) = node.before;
  }
  void follow(int leader, int v) {
    nodes_[nodes_[leader].tail].follower = v;
    nodes_[leader].tail = nodes_[v].tail;
    nodes_[v].weight = 0;
  }

  void eliminate(int p, int& lowest) {
    Node& pivot = nodes_[p];
    delist(p);
    remaining_ -= pivot.weight;
    pivot.weight = 0;
    const int begin = int(lists_.size());
    int size = gather(pivot);
    const int end = int(lists_.size());
    count_outside(begin, end);
    for (int i = begin; i < end; ++i) {
      const int v = lists_[i];
      // With nothing outside the new element, it goes with the pivot. That would make a shallow tree a chain again.
      if (!prune(v, p) && !nodes_[v].waits && end - begin > least_degree_) {
        size += nodes_[v].weight, remaining_ += nodes_[v].weight;
        follow(p, v);
      }
    }
    mark_ += n_ + 1;
    if (end - begin > 1) merge_twins(begin, end);
    int kept = begin;
    for (int i = begin; i < end; ++i) {
      Node& node = nodes_[lists_[i]];
      if (!node.weight) continue;
      node.weight = -node.weight;
      node.degree = std::min(node.degree + size, remaining_) - node.weight;
      enlist(lists_[i], size - node.weight);
      if (!node.waits) lowest = std::min(lowest, node.score);
      lists_[kept++] = lists_[i];
    }
    lists_.resize(kept);
    pivot.start = begin, pivot.length = kept - begin, pivot.degree = size, pivot.mark = 1;
    for (int v = p; v >= 0; v = nodes_[v].follower) order_.push_back(v);
  }

  // Appends the pivot's neighbours, which form the new element, and returns their weight.
  int gather(const Node& pivot) {
    int size = 0;
    auto take = [&](int v) {
      if (nodes_[v].weight <= 0) return;
      size += nodes_[v].weight, nodes_[v].weight = -nodes_[v].weight;
      delist(v);
      lists_.push_back(v);
    };
    for (int i = 0; i < pivot.elements; ++i) {
      Node& element = nodes_[lists_[pivot.start + i]];
      if (!element.mark) continue;
      for (int k = 0; k < element.length; ++k) take(lists_[element.start + k]);
      element.mark = 0;
    }
    for (int i = pivot.elements; i < pivot.length; ++i) take(lists_[pivot.start + i]);
    return size;
  }

  // Leaves in each older element's mark how much of it lies outside the new one.
  void count_outside(int begin, int end) {
    for (int i = begin; i < end; ++i) {
      const Node& node = nodes_[lists_[i]];
      for (int k = 0; k < node.elements; ++k) {
        Node& element = nodes_[lists_[node.start + k]];
        if (element.mark >= mark_) element.mark += node.weight;
        else if (element.mark) element.mark = mark_ + element.degree + node.weight;
      }
    }
  }

  // Drops from v's list what the new element p covers. Returns v's degree outside p.
  int prune(int v, int p) {
    Node& node = nodes_[v];
    int* list = lists_.data() + node.start;
    long long degree = 0;
    unsigned hash = 0;
    int kept = 0;
    for (int k = 0; k < node.elements; ++k) {
      Node& element = nodes_[list[k]];
      if (element.mark > mark_) degree += element.mark - mark_, hash += list[k], list[kept++] = list[k];
      else element.mark = 0;
    }
    const int elements = kept;
    for (int k = node.elements; k < node.length; ++k)
      if (nodes_[list[k]].weight > 0) degree += nodes_[list[k]].weight, hash += list[k], list[kept++] = list[k];
    // There is room: v reached p through an entry that has just gone.
    list[kept] = list[elements < kept ? elements : 0];
    list[elements] = p;
    node.elements = elements + 1, node.length = kept + 1, node.hash = hash;
    node.degree = int(std::min<long long>(node.degree, degree));
    return degree > 0;
  }

  // Variables with the same neighbours are eliminated together.
  void merge_twins(int begin, int end) {
    const unsigned mask = unsigned(bucket_.size()) - 1;
    for (int i = begin; i < end; ++i) {
      const int v = lists_[i];
      Node& node = nodes_[v];
      if (!node.weight || node.waits) continue;
      int twin = bucket_[node.hash & mask];
      while (twin >= 0 && !same_lists(node, nodes_[twin])) twin = nodes_[twin].after;
      if (twin >= 0) nodes_[twin].weight += node.weight, follow(twin, v);
      else node.after = bucket_[node.hash & mask], bucket_[node.hash & mask] = v;
    }
    for (int i = begin; i < end; ++i) bucket_[nodes_[lists_[i]].hash & mask] = -1;
  }
  bool same_lists(const Node& a, const Node& b) {
    if (a.hash != b.hash || a.length != b.length || a.elements != b.elements) return false;
    int *first = lists_.data() + a.start, *second = lists_.data() + b.start;
    for (int* list : {first, second}) std::sort(list, list + a.elements), std::sort(list + a.elements, list + a.length);
    return std::equal(first, first + a.length, second);
  }

  static constexpr int kLeastHubDegree = 16, kHubDegreePerRoot = 10;  // After AMD's default rule for dense rows.
  static constexpr int kFewestBuckets = 16, kMostBuckets = 4096;  // Of the hash table for twins, which stays in the cache.
  // Variables. A shorter chain is quickly dissolved whole. Inside one with states and biases, degrees stay this low.
  static constexpr int kLongChain = 200, kLowDegree = 6;
  static constexpr float kJoinedShare = 0.75;  // On pose graphs it gives a tenth fewer flops than the degree alone does.
  static constexpr int kScoresPerDegree = 2;   // Scores are rounded to number their lists. Whole degrees tie too often.
  int n_ = 0, remaining_ = 0, least_degree_ = 0;
  bool balanced_ = false;
  long long mark_ = 2;
  std::vector<Node> nodes_;
  std::vector<int> lists_, head_, tail_, bucket_, hubs_, order_;
};

}  // namespace se3m
