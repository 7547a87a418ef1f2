// Multifrontal Cholesky over a Tree, for B x B blocks and R right-hand sides. The pose system and
// the two linear systems of the chordal start all use it, on one structure.
#pragma once
#include "tree.hpp"

namespace se3m {

// The sizes of a front's two buffers, with their leading dimensions.
template <int B, int R = 1>
struct Shape {
  int own, rest, rows;  // Scalar columns of the panel, of the update, and both.
  long ld, update_ld;
  explicit Shape(const Front& front)
      : own(front.own * B), rest((front.size - front.own) * B), rows(own + rest), ld(padded(rows + R)),
        update_ld(padded(rest + R)) {}
};

// Adds blocks, addressed by variable, into the front that is being assembled.
template <int B, int R>
struct Assembly {
  Shape<B, R> shape;
  double *panel, *update, *scale;
  const int* position;

  // The address that row 0 of the front would have in this column.
  double* column(int at, long& ld) const {
    if (at < shape.own) return ld = shape.ld, panel + at * ld;
    return ld = shape.update_ld, update + (at - shape.own) * ld - shape.own;
  }
  double* uncancelled(int at) const {
    return at < shape.own ? scale + at : update + shape.rest * shape.update_ld + (at - shape.own);
  }
  bool before(int a, int b) const { return position[a] <= position[b]; }
  // H(a, b) += block, where a is not after b. Row-major H(a, b) is column-major H(b, a).
  void add(int a, int b, const double* block) const {
    long ld;
    double* to = column(position[a], ld) + position[b];
    for (int j = 0; j < B; ++j)
      for (int i = 0; i < B; ++i) to[j * ld + i] += block[j * B + i];
    if (a == b)
      for (int i = 0; i < B; ++i) uncancelled(position[a])[i] += block[i * B + i];
  }
  // b(a) += values[B][R]
  void add_rhs(int a, const double* values) const {
    long ld;
    double* to = column(position[a], ld) + shape.rows;
    for (int j = 0; j < B; ++j)
      for (int r = 0; r < R; ++r) to[j * ld + r] += values[j * R + r];
  }
  void add_child(const Front& child) const {
    const Shape<B, R> from(child);
    const int count = child.size - child.own;
    const int* variables = child.entries.data() + child.own;
    const long source_ld = from.update_ld;
    for (int j = 0; j < count; ++j) {
      const int at = position[variables[j]];
      const double* source = child.update.data + j * B * source_ld;
      long ld;
      double* to = column(at, ld);
      for (int i = j; i < count; ++i) {
        const int row = position[variables[i]];
        if (row >= at) {
          for (int c = 0; c < B; ++c) add_run<B>(to + c * ld + row, source + c * source_ld + i * B);
        } else {  // A cached child may list its separator in an older order.
          long other_ld;
          double* other = column(row, other_ld) + at;
          for (int r = 0; r < B; ++r)
            for (int c = 0; c < B; ++c) other[r * other_ld + c] += source[c * source_ld + i * B + r];
        }
      }
      for (int c = 0; c < B; ++c) add_run<R>(to + c * ld + shape.rows, source + c * source_ld + from.rest);
      add_run<B>(uncancelled(at), child.update.data + from.rest * source_ld + j * B);
    }
  }
  template <int N>
  static void add_run(double* __restrict to, const double* __restrict from) {
    for (int i = 0; i < N; ++i) to[i] += from[i];
  }
};

// Factors the fronts in `order`. fill(front, assembly) adds a front's own factors. With `cache`
// each front keeps its update, so that its parent can be factored again without it.
template <int B, int R, class Fill>
void factor_fronts(Tree& tree, const std::vector<int>& order, bool cache, Fill fill) {
  std::vector<double> scale;
  vectorised([&] {
    for (int f : order) {
      Front& front = tree.fronts[f];
      const Shape<B, R> shape(front);
      tree.pool.release(front.panel), tree.pool.release(front.update);
      front.panel = tree.pool.zeros(shape.ld * shape.own);
      front.update = tree.pool.zeros(shape.update_ld * (shape.rest + 1));
      front.solved = -1;
      scale.assign(shape.own, 0.0);
      for (int i = 0; i < front.size; ++i) tree.position[front.entries[i]] = i * B;
      double *panel = front.panel.data, *update = front.update.data;
      const Assembly<B, R> assembly{shape, panel, update, scale.data(), tree.position.data()};
      fill(front, assembly);
      for (int child : front.children()) {
        assembly.add_child(tree.fronts[child]);
        if (!cache) tree.pool.release(tree.fronts[child].update);
      }
      for_height(shape.rows + R, [&](auto width) {
        factor_panel<width(), B>(panel, shape.ld, shape.rows + R, shape.own, scale.data());
      });
      for_height(shape.rest + R, [&](auto width) {
        const double* below = panel + shape.own;
        subtract_product<width(), B>(update, shape.update_ld, below, shape.ld, below, shape.ld, shape.rest + R,
                                     shape.rest, shape.own, true);
      });
    }
  });
}

// Solves for a front's variables, given its separator's. x holds [variable][R][B].
template <int B, int R>
inline void solve_front(const Front& front, double* x, std::vector<double>& work) {
  const Shape<B, R> shape(front);
  if (work.size() < size_t(shape.rows)) work.resize(shape.rows);
  double* local = work.data();
  for (int r = 0; r < R; ++r) {
    for (int i = front.own; i < front.size; ++i) std::copy_n(x + (size_t(front.entries[i]) * R + r) * B, B, local + i * B);
    for (int i = front.own - 1; i >= 0; --i) {
      const double* block = front.panel.data + i * B * shape.ld;
      const int at = i * B, below = at + B;
      double value[B];
      for (int c = 0; c < B; ++c)
        value[c] = block[c * shape.ld + shape.rows + r] - dot(block + c * shape.ld + below, local + below, shape.rows - below);
      for (int c = B - 1; c >= 0; --c) {
        for (int k = c + 1; k < B; ++k) value[c] -= block[c * shape.ld + at + k] * value[k];
        value[c] *= block[c * shape.ld + at + c];
      }
      std::copy_n(value, B, local + at);
      std::copy_n(value, B, x + (size_t(front.entries[i]) * R + r) * B);
    }
  }
}

template <int B, int R>
void solve_fronts(const Tree& tree, const std::vector<int>& children_first, double* x) {
  std::vector<double> work;
  vectorised([&] {
    for (auto f = children_first.rbegin(); f != children_first.rend(); ++f) solve_front<B, R>(tree.fronts[*f], x, work);
  });
}

// Gives factored fronts a new right-hand side, and uses `b` up.
template <int B>
void replace_rhs(Tree& tree, const std::vector<int>& children_first, double* b) {
  std::vector<double> work;
  vectorised([&] {
    for (int f : children_first) {
      Front& front = tree.fronts[f];
      const Shape<B> shape(front);
      if (work.size() < size_t(shape.rows)) work.resize(shape.rows);
      double* __restrict local = work.data();
      for (int i = 0; i < front.size; ++i) std::copy_n(b + size_t(front.entries[i]) * B, B, local + i * B);
      for (int at = 0; at < shape.own; at += B) {
        double* block = front.panel.data + at * shape.ld;
        double y[B];
        for (int c = 0; c < B; ++c) {
          y[c] = local[at + c];
          for (int k = 0; k < c; ++k) y[c] -= block[k * shape.ld + at + c] * y[k];
          block[c * shape.ld + shape.rows] = y[c] *= std::max(block[c * shape.ld + at + c], 0.0);
        }
        for (int i = at + B; i < shape.rows; ++i) {
          double sum = local[i];
          for (int c = 0; c < B; ++c) sum -= block[c * shape.ld + i] * y[c];
          local[i] = sum;
        }
      }
      for (int i = front.own; i < front.size; ++i) std::copy_n(local + i * B, B, b + size_t(front.entries[i]) * B);
    }
  });
}

// b^T H^-1 b: the decrease in cost that the linear system promises.
template <int B>
double promised_decrease(const Tree& tree, const std::vector<int>& fronts) {
  double sum = 0;
  for (int f : fronts) {
    const Shape<B> shape(tree.fronts[f]);
    const double* y = tree.fronts[f].panel.data + shape.rows;
    for (int j = 0; j < shape.own; ++j) sum += y[j * shape.ld] * y[j * shape.ld];
  }
  return sum;
}

}  // namespace se3m
