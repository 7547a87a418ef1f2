// The fronts' buffers. Small ones are recycled by size class, newest first, so that they are still in the cache.
#pragma once
#include <cstring>

#include "arena.hpp"

namespace se3m {

// Owns every buffer that it has handed out.
class Pool {
 public:
  // Doubles, aligned to a cache line.
  struct Buffer {
    double* data = nullptr;
    size_t lines = 0;
  };

  SE3M_ONCE Buffer zeros(size_t count) {
    const Buffer buffer = take(count);
    std::memset(buffer.data, 0, (count + kOverrun) * sizeof(double));
    return buffer;
  }

  // A square matrix of which only the lower triangle is used, and one more column.
  SE3M_ONCE Buffer lower_zeros(size_t ld, size_t columns) {
    if (columns < kLargeSquare) return zeros(ld * (columns + 1));
    const Buffer buffer = take(ld * (columns + 1));
    for (size_t j = 0; j < columns; ++j) {
      const size_t first = j - std::min(j, kAboveDiagonal);
      std::fill_n(buffer.data + j * ld + first, ld - first, 0.0);
    }
    std::fill_n(buffer.data + columns * ld, ld + kOverrun, 0.0);
    return buffer;
  }

  void release(Buffer& buffer) {
    if (!buffer.data) return;
    if (buffer.lines > kMostSmall) arena_.give_back(buffer.data, buffer.lines * Arena::kLine);
    else std::memcpy(buffer.data, &spare_[buffer.lines], sizeof(double*)), spare_[buffer.lines] = buffer.data;
    ASAN_POISON_MEMORY_REGION(buffer.data, buffer.lines * Arena::kLine);
    buffer.data = nullptr;
  }

 private:
  Buffer take(size_t count) {
    const size_t bytes = (count + kOverrun) * sizeof(double);
    Buffer buffer{nullptr, bytes / Arena::kLine + 1};
    if (buffer.lines > kMostSmall) {
      buffer.data = static_cast<double*>(arena_.take(buffer.lines * Arena::kLine));
    } else {
      const size_t step = size_t(1) << std::max(0, 61 - __builtin_clzll(buffer.lines));  // Four classes to an octave.
      buffer.lines = (buffer.lines + step - 1) & ~(step - 1);
      buffer.data = small(buffer.lines);
    }
    ASAN_UNPOISON_MEMORY_REGION(buffer.data, bytes);
    return buffer;
  }

  double* small(size_t lines) {
    if (double* spare = spare_[lines]) {
      ASAN_UNPOISON_MEMORY_REGION(spare, sizeof(double*));
      return std::memcpy(&spare_[lines], spare, sizeof(double*)), spare;
    }
    const size_t bytes = lines * Arena::kLine;
    if (bytes > left_) next_ = static_cast<char*>(arena_.take(Arena::kStarter)), left_ = Arena::kStarter;
    left_ -= bytes;
    return reinterpret_cast<double*>((next_ += bytes) - bytes);
  }

  static constexpr size_t kOverrun = 8;         // A kernel may read one vector past the last column,
  static constexpr size_t kAboveDiagonal = 12;  // and a tile of six columns reaches so many rows above the diagonal.
  static constexpr size_t kLargeSquare = 64;    // Columns. With fewer, one memset is quicker than one for each.
  // Cache lines. Each class keeps what its busiest moment needed, so larger buffers share the arena instead.
  static constexpr size_t kMostSmall = 256;
  Arena arena_;
  double* spare_[kMostSmall + 1] = {};  // By lines: a list, linked through the start of each buffer.
  char* next_ = nullptr;                // Small buffers are carved from here, which has so many bytes left.
  size_t left_ = 0;
};

}  // namespace se3m
