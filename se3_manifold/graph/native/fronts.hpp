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
    for (int j = 0; j < B; ++j) add_run<B>(to + j * ld, block + j * B);
    if (a != b) return;
    double* diagonal = uncancelled(position[a]);
    for (int i = 0; i < B; ++i) diagonal[i] += block[i * B + i];
  }
  void add_diagonal(int a, int axis, double value) const {
    long ld;
    const int at = position[a] + axis;
    column(at, ld)[at] += value, *uncancelled(at) += value;
  }
  // b(a) += values[B][R]
  void add_rhs(int a, const double* values) const {
    long ld;
    double* to = column(position[a], ld) + shape.rows;
    for (int j = 0; j < B; ++j) add_run<R>(to + j * ld, values + j * R);
  }
  SE3M_ONCE void add_child(const Front& child) const {
    const Shape<B, R> from(child);
    const int count = child.size - child.own;
    const int* variables = child.entries.data() + child.own;
    const long source_ld = from.update_ld;
    const int* const position = this->position;  // Not read again after each vector that is written.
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
};

template <class Item>
inline void prefetch(const Item& item) {
  for (size_t at = 0; at < sizeof item; at += Arena::kLine) __builtin_prefetch(reinterpret_cast<const char*>(&item) + at);
}

// Makes room for a front that is to be assembled, and gives its variables their positions.
template <int B, int R>
SE3M_ONCE Assembly<B, R> open_front(Tree& tree, Front& front) {
  const Shape<B, R> shape(front);
  tree.pool.release(front.panel), tree.pool.release(front.update);
  front.panel = tree.pool.zeros(shape.ld * shape.own + shape.own);
  front.update = tree.pool.lower_zeros(shape.update_ld, shape.rest);
  front.solved = -1;
  for (int i = 0; i < front.size; ++i) tree.position[front.entries[i]] = i * B;
  return {shape, front.panel.data, front.update.data, front.panel.data + shape.ld * shape.own, tree.position.data()};
}

// Factors the fronts of the last rebuild. fill(front, assembly) adds a front's own factors. With `cache`
// each front keeps its update, so that its parent can be factored again without it.
// Returns b^T H^-1 b over these fronts: the decrease in cost that the linear system promises.
template <int B, int R, class Factors, class Fill>
double factor_fronts(Tree& tree, const Factors& factors, bool cache, Fill fill) {
  double promise = 0;
  for (size_t k = 0; k < tree.top.size(); ++k) {
    Front& front = tree.fronts[tree.top[k]];
    if (k + 1 < tree.top.size())  // The tree takes the factors out of their order, so the processor cannot foresee them.
      for (int id : tree.fronts[tree.top[k + 1]].factors()) prefetch(factors[id]);
    const Assembly<B, R> assembly = open_front<B, R>(tree, front);
    const Shape<B, R>& shape = assembly.shape;
    fill(front, assembly);
    for (int child : front.children()) {
      assembly.add_child(tree.fronts[child]);
      if (!cache) tree.pool.release(tree.fronts[child].update);
    }
    factor_panel(assembly.panel, shape.ld, shape.rows + R, shape.own, assembly.scale);
    subtract_square(assembly.update, shape.update_ld, assembly.panel + shape.own, shape.ld, shape.rest + R,
                    shape.rest, shape.own);
    for (int j = 0; j < shape.own; ++j) promise += std::pow(assembly.panel[j * shape.ld + shape.rows], 2);
  }
  return promise;
}

// Back-substitutes a panel's own rows of `x`, given the rest. After the last row, `x` must hold -1 for the wanted
// right-hand side, and zeros for the others and for three more rows, which cancel what is read beyond a column.
template <int W, int B, int R>
inline void back_substitute(const double* panel, Shape<B, R> shape, double* x) {
  using Vector = typename Lanes<W>::Vector;
  for (int at = shape.own - B; at >= 0; at -= B) {
    const double* block = panel + at * shape.ld;
    Vector sums[B] = {};
    for (int i = at + B; i < shape.rows + R; i += W)
      for (int c = 0; c < B; ++c) sums[c] -= *(const Vector*)(block + c * shape.ld + i) * *(const Vector*)(x + i);
    double value[B];
    for (int c = B - 1; c >= 0; --c) {
      value[c] = sums[c][0] + sums[c][1];
      if constexpr (W == 4) value[c] += sums[c][2] + sums[c][3];
      for (int k = B - 1; k > c; --k) value[c] -= block[c * shape.ld + at + k] * value[k];
      x[at + c] = value[c] *= block[c * shape.ld + at + c];
    }
  }
}

// Solves for a front's variables, given its separator's. x holds [variable][R][B].
template <int B, int R>
SE3M_ONCE void solve_front(const Front& front, double* x, Tree& tree) {
  const Shape<B, R> shape(front);
  double* local = tree.scratch(shape.rows + R + 4);
  const int* variables = front.entries.data();
  for (int r = 0; r < R; ++r) {
    for (int i = front.own; i < front.size; ++i) copy<B>(x + (size_t(variables[i]) * R + r) * B, local + i * B);
    for (int k = 0; k < R + 3; ++k) local[shape.rows + k] = k == r ? -1 : 0;
    for_width([&](auto width) { back_substitute<width()>(front.panel.data, shape, local); });
    for (int i = 0; i < front.own; ++i) copy<B>(local + i * B, x + (size_t(variables[i]) * R + r) * B);
  }
}

template <int B, int R>
void solve_fronts(Tree& tree, const std::vector<int>& children_first, double* x) {
  for (auto f = children_first.rbegin(); f != children_first.rend(); ++f) solve_front<B, R>(tree.fronts[*f], x, tree);
}

// Puts L^-1 b into a panel's right-hand side, leaves in `b` what passes to the separator, and returns its squared norm.
// It overwrites up to a vector past the end of `b`.
template <int W, int B>
inline double forward_substitute(double* panel, Shape<B> shape, double* b) {
  using Vector = typename Lanes<W>::Vector;
  double squares = 0;
  for (int at = 0; at < shape.own; at += B) {
    double *block = panel + at * shape.ld, y[B];
    for (int c = 0; c < B; ++c) {
      y[c] = b[at + c];
      for (int k = 0; k < c; ++k) y[c] -= block[k * shape.ld + at + c] * y[k];
      y[c] *= std::max(block[c * shape.ld + at + c], 0.0);
    }
    for (int i = at + B; i < shape.rows; i += W) {
      Vector rest = *(const Vector*)(b + i);
      for (int c = 0; c < B; ++c) rest -= *(const Vector*)(block + c * shape.ld + i) * y[c];
      *(Vector*)(b + i) = rest;
    }
    for (int c = 0; c < B; ++c) block[c * shape.ld + shape.rows] = y[c], squares += y[c] * y[c];
  }
  return squares;
}

// Gives the factored fronts of the last rebuild a new right-hand side, and uses `b` up. Returns as `factor_fronts` does.
template <int B>
SE3M_ONCE double replace_rhs(Tree& tree, double* b) {
  double promise = 0;
  for (int f : tree.top) {
    const Front& front = tree.fronts[f];
    const Shape<B> shape(front);
    double* local = tree.scratch(shape.rows + 4);
    for (int i = 0; i < front.size; ++i) copy<B>(b + size_t(front.entries[i]) * B, local + i * B);
    for_width([&](auto width) { promise += forward_substitute<width()>(front.panel.data, shape, local); });
    for (int i = front.own; i < front.size; ++i) copy<B>(local + i * B, b + size_t(front.entries[i]) * B);
  }
  return promise;
}

}  // namespace se3m
