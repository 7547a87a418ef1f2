// Covariances from a factored Tree: a few at once along their paths, or all in one pass.
#pragma once
#include "fronts.hpp"

namespace se3m {

// One B x B block of a sparse matrix J, at rows [row, row + B) and a variable's columns.
template <int B>
struct JacobianBlock {
  int row, variable;
  double values[B][B];
};

// out = J H^-1 J^T, as Y^T Y with Y = L^-1 J^T. Unlike a difference of marginals, this does not
// cancel where two poses are far more certain of each other than of the map.
template <int B>
SE3M_ONCE void project_covariance(Tree& tree, const std::vector<JacobianBlock<B>>& blocks, int rows, double* out) {
  std::vector<int> variables;
  for (const auto& block : blocks) variables.push_back(block.variable);
  const std::vector<int>& path = tree.paths(variables.data(), int(variables.size()));
  const long ld = padded(rows);
  // Y^T is kept only for the variables that are waiting for their front.
  std::vector<Pool::Buffer> waiting;
  for (int f : path)
    for (int v : tree.fronts[f].variables()) tree.position[v] = int(waiting.size()), waiting.emplace_back();
  auto columns_of = [&](int v) {
    Pool::Buffer& buffer = waiting[tree.position[v]];
    if (!buffer.data) buffer = tree.pool.zeros(ld * B);
    return buffer.data;
  };
  for (const auto& block : blocks) {
    double* to = columns_of(block.variable) + block.row;
    for (int i = 0; i < B; ++i)
      for (int j = 0; j < B; ++j) to[j * ld + i] += block.values[i][j];
  }
  std::vector<double> own, sum(ld * rows + 8, 0.0);
  for (int f : path) {
    const Front& front = tree.fronts[f];
    const Shape<B> shape(front);
    const double* panel = front.panel.data;
    own.resize(ld * shape.own + 8);
    for (int i = 0; i < front.own; ++i) {
      double* y = own.data() + i * B * ld;
      std::copy_n(columns_of(front.entries[i]), ld * B, y);
      tree.pool.release(waiting[tree.position[front.entries[i]]]);
      subtract_columns<B>(y, ld, own.data(), ld, panel + i * B, shape.ld, 0, rows, i * B);
      const double* diagonal = panel + i * B * (shape.ld + 1);
      for (int c = 0; c < B; ++c) {
        subtract_columns<1>(y + c * ld, ld, y, ld, diagonal + c, shape.ld, 0, rows, c);
        for (int r = 0; r < rows; ++r) y[c * ld + r] *= diagonal[c * (shape.ld + 1)];
      }
    }
    for (int i = front.own; i < front.size; ++i)
      subtract_columns<B>(columns_of(front.entries[i]), ld, own.data(), ld, panel + i * B, shape.ld, 0, rows, shape.own);
    subtract_square(sum.data(), ld, own.data(), ld, rows, rows, shape.own);
  }
  for (long j = 0; j < rows; ++j)
    for (long i = j; i < rows; ++i) out[i * rows + j] = out[j * rows + i] = 0.0 - sum[j * ld + i];
}

// The joint covariance of one front's variables and separator.
template <int B>
struct FrontCovariance {
  const double* values;
  long ld;
  const int* position;
  void block(int a, int b, double* out) const {
    const double* from = values + position[a] * ld + position[b];
    for (int i = 0; i < B; ++i) copy<B>(from + i * ld, out + i * B);
  }
};

// Fills in the own columns of a front's covariance from its separator's (Takahashi's recursion),
// a block column at a time, from the last. `gain` is room for one of those.
template <int B>
SE3M_ONCE void invert_front(const Front& front, double* z, long ld, double* gain) {
  const Shape<B> shape(front);
  for (int at = shape.own - B; at >= 0; at -= B) {
    const double* l = front.panel.data + at * shape.ld;
    const int below = at + B, count = shape.rows - below;
    double inverse[B][B] = {};  // Of the diagonal block of L.
    for (int j = 0; j < B; ++j)
      for (int i = j; i < B; ++i) {
        double sum = i == j;
        for (int k = j; k < i; ++k) sum -= l[k * shape.ld + at + i] * inverse[k][j];
        inverse[i][j] = sum * l[i * shape.ld + at + i];
      }
    for (int i = 0; i < count; ++i)  // The gain is L21 L11^-1, row-major.
      for (int j = 0; j < B; ++j) {
        double sum = 0;
        for (int k = j; k < B; ++k) sum += l[k * shape.ld + below + i] * inverse[k][j];
        gain[i * B + j] = sum;
      }
    double* column = z + at * ld;
    constexpr int kPiece = 64;  // Columns of the covariance at a time, so that they stay in the cache.
    for (int k = 0; k < count; k += kPiece)
      subtract_columns<B>(column, ld, z + (below + k) * ld, ld, gain + k * B, B, below, shape.rows, std::min(kPiece, count - k));
    for (int j = 0; j < B; ++j) {
      for (int i = j; i < B; ++i) {
        double sum = 0;
        for (int k = 0; k < B; ++k) sum += inverse[k][i] * inverse[k][j];
        for (int k = 0; k < count; ++k) sum -= gain[k * B + i] * column[j * ld + below + k];
        column[j * ld + at + i] = column[i * ld + at + j] = sum;
      }
      for (int i = below; i < shape.rows; ++i) z[i * ld + at + j] = column[j * ld + i];
    }
  }
}

// Calls visit(front, covariance) for these fronts, which include their ancestors. They come parents first.
template <int B, class Visit>
void visit_covariances(Tree& tree, const std::vector<int>& order, Visit visit) {
  std::vector<Pool::Buffer> covariances(tree.fronts.size());
  std::vector<char> is_visited(tree.fronts.size());
  for (int f : order) is_visited[f] = true;
  auto allocate = [&](int f) {
    const int rows = tree.fronts[f].size * B;
    return (covariances[f] = tree.pool.zeros(size_t(padded(rows)) * rows)).data;
  };
  for (int f : order) {
    const Front& front = tree.fronts[f];
    double* z = front.parent < 0 ? allocate(f) : covariances[f].data;
    const long ld = padded(front.size * B);
    invert_front<B>(front, z, ld, tree.scratch(ld * B));
    for (int i = 0; i < front.size; ++i) tree.position[front.entries[i]] = i * B;
    visit(front, FrontCovariance<B>{z, ld, tree.position.data()});
    for (int c : front.children()) {
      if (!is_visited[c]) continue;
      const Front& child = tree.fronts[c];
      double* to = allocate(c);
      const long child_ld = padded(child.size * B);
      for (int j = child.own; j < child.size; ++j)
        for (int i = child.own; i < child.size; ++i)
          for (int k = 0; k < B; ++k)
            copy<B>(z + (tree.position[child.entries[j]] + k) * ld + tree.position[child.entries[i]],
                    to + (j * B + k) * child_ld + i * B);
    }
    tree.pool.release(covariances[f]);
  }
}

}  // namespace se3m
