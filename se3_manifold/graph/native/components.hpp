// Union-find over the variables.
#pragma once
#include <algorithm>
#include <vector>

namespace se3m {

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
