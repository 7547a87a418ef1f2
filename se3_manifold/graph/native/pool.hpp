// Recycles buffers by size class, newest first: fresh pages cost more than a small front does.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>
#include <unordered_map>
#include <vector>

namespace se3m {

// Owns every buffer that it has handed out. There are eight size classes to each power of two.
class Pool {
 public:
  // Zeroed doubles, aligned to a cache line.
  struct Buffer {
    double* data = nullptr;
    int size_class = 0;
  };
  Pool() = default;
  Pool(const Pool&) = delete;
  ~Pool() {
    for (const auto& block : blocks_) std::free(block.second);
  }
  Buffer zeros(size_t count) {
    count += 8;  // A kernel may read one vector past the last column.
    const int shift = std::max(3, 61 - __builtin_clzll(count));
    Buffer buffer{nullptr, shift * 8 + int(count >> shift)};
    const size_t size = size_of(buffer.size_class);
    if (size > kSmall) peak_ = std::max(peak_, in_use_ += size);
    std::vector<double*>& spare = spare_[buffer.size_class];
    if (spare.empty()) buffer.data = size > kSmall ? large(size) : carve(size);
    else buffer.data = spare.back(), spare.pop_back();
    std::memset(buffer.data, 0, count * sizeof(double));
    return buffer;
  }
  void release(Buffer& buffer) {
    if (!buffer.data) return;
    if (size_of(buffer.size_class) > kSmall) in_use_ -= size_of(buffer.size_class);
    spare_[buffer.size_class].push_back(buffer.data);
    buffer.data = nullptr;
  }

 private:
  static size_t size_of(int size_class) { return size_t(size_class % 8 + 1) << (size_class / 8); }

  double* carve(size_t size) {
    if (size > left_) next_ = block(kBlock), left_ = kBlock;
    left_ -= size;
    return (next_ += size) - size;
  }
  // Each class has its own busiest moment. Were no spares freed, a long run would hold the sum of them all.
  double* large(size_t size) {
    for (int size_class = kClasses - 1; size_class >= 0; --size_class) {
      std::vector<double*>& spare = spare_[size_class];
      while (!spare.empty() && size_of(size_class) > kSmall && held_ + size > peak_ + peak_ / kPeakPerSpare) {
        std::free(blocks_.extract(spare.back()).mapped()), spare.pop_back();
        held_ -= size_of(size_class);
      }
    }
    held_ += size;
    return block(size);
  }
  // Aligned by hand, since glibc's posix_memalign leaves holes that it cannot fill again.
  double* block(size_t size) {
    void* raw = std::malloc(size * sizeof(double) + kLineMask);
    if (!raw) throw std::bad_alloc();
    return blocks_.emplace(reinterpret_cast<double*>((uintptr_t(raw) + kLineMask) & ~kLineMask), raw).first->first;
  }
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kBlock = 0;  // One allocation a buffer, so that the sanitizer sees overruns.
#else
  static constexpr size_t kBlock = 15000;  // Doubles. Small buffers are carved from blocks just under malloc's mmap threshold.
#endif
  static constexpr size_t kSmall = kBlock / 4;  // So at most a quarter of a block is wasted.
  static constexpr size_t kPeakPerSpare = 4;    // Spares may hold a quarter as much as the peak in use.
  static constexpr uintptr_t kLineMask = 63;    // A cache line is 64 bytes.
  static constexpr int kClasses = 384;          // Enough for 2^50 doubles.
  std::vector<double*> spare_[kClasses];
  std::unordered_map<double*, void*> blocks_;
  double* next_ = nullptr;
  size_t left_ = 0;
  size_t in_use_ = 0, peak_ = 0, held_ = 0;  // Of the large buffers, which have a block each.
};

}  // namespace se3m
