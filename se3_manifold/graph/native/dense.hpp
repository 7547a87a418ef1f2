// Dense kernels on column-major panels whose height is padded to whole vectors. They write whole
// vectors, so the padding and the upper triangle hold rubbish that nothing may use.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>

namespace se3m {

// The instruction set is chosen at run time, so one build runs on every machine of its architecture.
#if defined(__x86_64__)
inline const bool kHasAvx2 = (__builtin_cpu_init(), __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"));
inline const bool kHasAvx512 = kHasAvx2 && __builtin_cpu_supports("avx512f");
constexpr bool kMayHaveAvx512 = true;
#define SE3M_AVX2 __attribute__((target("avx2,fma"), flatten, noinline))
#define SE3M_AVX512 __attribute__((target("avx512f,fma"), flatten, noinline))
#else
constexpr bool kHasAvx2 = false, kHasAvx512 = false, kMayHaveAvx512 = false;
#define SE3M_AVX2
#define SE3M_AVX512
#endif

// A function that is compiled once, and not again into each caller. Work that is `vectorised` is compiled for each
// instruction set with all that it calls, so it should be small, and stand in such a function.
#define SE3M_ONCE __attribute__((noinline, noclone))

template <class Work> SE3M_AVX2 void with_avx2(Work& work) { work(); }
template <class Work> SE3M_AVX512 void with_avx512(Work& work) { work(); }
template <class Work>
inline void vectorised(Work work) {
  if (kHasAvx2) with_avx2(work);
  else work();
}

// Panels at least this high are padded for, and worked with, eight-wide vectors.
constexpr int kTallPanel = 40;
inline int padded(int rows) { return rows >= kTallPanel ? (rows + 7) & ~7 : (rows + 3) & ~3; }

// Calls work(width), vectorised, with vectors of up to four. One that is wider than the registers is kept in memory.
template <class Work>
inline void for_width(Work work) {
  auto four = [&] { work(std::integral_constant<int, 4>()); };
  if (kHasAvx2) with_avx2(four);
  else work(std::integral_constant<int, 2>());
}

// The same with the widest vectors that a panel of this height is padded for.
template <class Work>
inline void for_height(int rows, Work work) {
  auto wide = [&] { work(std::integral_constant<int, 8>()); };
  if constexpr (kMayHaveAvx512)
    if (kHasAvx512 && rows >= kTallPanel) return with_avx512(wide);
  for_width(work);
}

// The variance given to a direction that nothing observes.
constexpr double kUnobservedVariance = 1e6;
// A pivot this far below the entries that it was cancelled from is rounding error.
constexpr double kPivotTolerance = 1e-14;

// A pivot below this is zero, whatever it was cancelled from: its reciprocal would overflow.
constexpr double kSmallestPivot = 1e-290;
// Products go in pieces of so many columns and rows, which stay in the second-level cache.
constexpr int kPieceDepth = 96, kPieceRows = 256;

// W doubles as one SIMD vector, which may be unaligned.
template <int W>
struct Lanes {
  typedef double Vector __attribute__((vector_size(W * 8), aligned(8), may_alias));
};

// c[V vectors, C columns] -= a[.., depth] b[C, depth]^T
template <int W, int V, int C>
inline void subtract_tile(double* c, long ldc, const double* a, long lda, const double* b, long ldb, int depth) {
  using Vector = typename Lanes<W>::Vector;
  Vector sum[C][V];
#pragma GCC unroll 6
  for (int j = 0; j < C; ++j)
#pragma GCC unroll 4
    for (int v = 0; v < V; ++v) sum[j][v] = *(const Vector*)(c + j * ldc + v * W);
  for (int k = 0; k < depth; ++k, a += lda, b += ldb)
#pragma GCC unroll 6
    for (int j = 0; j < C; ++j)
#pragma GCC unroll 4
      for (int v = 0; v < V; ++v) sum[j][v] -= *(const Vector*)(a + v * W) * b[j];
#pragma GCC unroll 6
  for (int j = 0; j < C; ++j)
#pragma GCC unroll 4
    for (int v = 0; v < V; ++v) *(Vector*)(c + j * ldc + v * W) = sum[j][v];
}

template <int W, int C>
inline void subtract_tiles(double* c, long ldc, const double* a, long lda, const double* b, long ldb, int first, int rows,
                           int depth) {
  int i = first & ~(W - 1);
  if constexpr (W == 8)
    for (; i + 3 * W < rows; i += 4 * W) subtract_tile<W, 4, C>(c + i, ldc, a + i, lda, b, ldb, depth);
  for (; i + W < rows; i += 2 * W) subtract_tile<W, 2, C>(c + i, ldc, a + i, lda, b, ldb, depth);
  if (i < rows) subtract_tile<W, 1, C>(c + i, ldc, a + i, lda, b, ldb, depth);
}

// c[first..rows, C columns] -= a[.., depth] b[C, depth]^T
template <int C>
SE3M_ONCE void subtract_columns(double* c, long ldc, const double* a, long lda, const double* b, long ldb, int first,
                                int rows, int depth) {
  for_height(rows, [=](auto width) { subtract_tiles<width(), C>(c, ldc, a, lda, b, ldb, first, rows, depth); });
}

// Calls work(j, count) on columns [j, j + count) until `end` is covered, taking as many of `columns` as a tile can.
template <class Work>
inline void for_tiles(int end, int columns, Work work) {
  int j = 0;
  for (; j < end && j + 6 <= columns; j += 6) work(j, std::integral_constant<int, 6>());
  if (j < end && j + 3 <= columns) work(j, std::integral_constant<int, 3>()), j += 3;
  if (j < end && j + 2 <= columns) work(j, std::integral_constant<int, 2>()), j += 2;
  if (j < end) work(j, std::integral_constant<int, 1>());
}

// The lower triangle of c[rows, columns] -= a a^T, in pieces that stay in the cache.
SE3M_ONCE inline void subtract_square(double* c, long ldc, const double* a, long lda, int rows, int columns, int depth) {
  for (int k = 0; k < depth; k += kPieceDepth)
    for (int top = 0; top < rows; top += kPieceRows) {
      const int deep = std::min(kPieceDepth, depth - k), bottom = std::min(rows, top + kPieceRows);
      for_tiles(std::min(columns, bottom), columns, [&](int j, auto count) {
        subtract_columns<count()>(c + j * ldc, ldc, a + k * lda, lda, a + j + k * lda, lda, std::max(top, j), bottom, deep);
      });
    }
}

// Factors columns [j, j + C), from which the earlier ones have been subtracted. The diagonal keeps the reciprocal of
// the pivot's root. A direction without information is held: its column becomes zero, and its diagonal minus the
// standard deviation that the marginals give it.
template <int W, int C>
inline void factor_columns(double* panel, long ld, int rows, int j, const double* scale) {
  using Vector = typename Lanes<W>::Vector;
  double* column = panel + j * ld;
  // Square-root free, which keeps the roots off the chain of dependent operations.
  double ratio[C][C], rest[C][C], reciprocal[C];
#pragma GCC unroll 6
  for (int c = 0; c < C; ++c) {
#pragma GCC unroll 6
    for (int r = c; r < C; ++r) {
      rest[r][c] = column[c * ld + j + r];
      for (int k = 0; k < c; ++k) rest[r][c] -= rest[r][k] * ratio[c][k];
    }
    const double inverse = rest[c][c] > kPivotTolerance * scale[j + c] + kSmallestPivot ? 1 / rest[c][c] : 0;
    for (int r = c + 1; r < C; ++r) ratio[r][c] = rest[r][c] * inverse;
    reciprocal[c] = std::sqrt(inverse);
  }
  for (int i = j & ~(W - 1); i < rows; i += W) {
    Vector x[C];
#pragma GCC unroll 6
    for (int c = 0; c < C; ++c) {
      x[c] = *(const Vector*)(column + c * ld + i);
      for (int k = 0; k < c; ++k) x[c] -= x[k] * ratio[c][k];
      *(Vector*)(column + c * ld + i) = x[c] * reciprocal[c];
    }
  }
  for (int c = 0; c < C; ++c) column[c * ld + j + c] = reciprocal[c] > 0 ? reciprocal[c] : -std::sqrt(kUnobservedVariance);
}

SE3M_ONCE inline void factor_panel(double* panel, long ld, int rows, int columns, const double* scale) {
  for_tiles(columns, columns, [&](int j, auto count) {
    constexpr int C = count();
    for (int k = 0; k < j; k += kPieceDepth)
      subtract_columns<C>(panel + j * ld, ld, panel + k * ld, ld, panel + j + k * ld, ld, j, rows, std::min(kPieceDepth, j - k));
    for_height(rows, [=](auto width) { factor_columns<width(), C>(panel, ld, rows, j, scale); });
  });
}

// Unlike std::copy_n, it never becomes a call.
template <int N>
inline void copy(const double* from, double* to) { std::memcpy(to, from, N * sizeof(double)); }

// to[0..N) += from[0..N), in the widest vectors that fit.
template <int N>
inline void add_run(double* to, const double* from) {
  constexpr int W = N >= 4 ? 4 : 2;
  if constexpr (N == 1) *to += *from;
  else *(typename Lanes<W>::Vector*)to += *(const typename Lanes<W>::Vector*)from;
  if constexpr (N > W) add_run<N - W>(to + W, from + W);
}

inline double dot(const double* a, const double* b, int n) {
  using Vector = Lanes<4>::Vector;
  Vector sums = {};
  int i = 0;
  for (; i + 4 <= n; i += 4) sums += *(const Vector*)(a + i) * *(const Vector*)(b + i);
  double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

}  // namespace se3m
