// Memory from the system. A page fault costs more than factoring a small front does, so all but the smallest graphs
// get huge pages where the system has them, and a few of those are kept for the next graph.
#pragma once
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdlib>
#include <new>
#include <vector>

#include "dense.hpp"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

namespace se3m {

// Hands out spans of whole cache lines, best fit first, and joins those that come back. It owns them all.
class Arena {
 public:
  static constexpr size_t kLine = 64;            // Bytes of a cache line.
  static constexpr size_t kStarter = 112 << 10;  // Bytes that malloc still serves from its heap, and a small graph needs.

  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena() {
    for (const Span& region : regions_) {
      ASAN_UNPOISON_MEMORY_REGION(region.start, region.bytes);
      if (region.bytes == kStarter) std::free(region.start);
      else unmap(region);
    }
  }

  SE3M_ONCE void* take(size_t bytes) {
    auto best = holes_.end();
    for (auto hole = holes_.begin(); hole != holes_.end(); ++hole)
      if (hole->bytes >= bytes && (best == holes_.end() || hole->bytes < best->bytes)) best = hole;
    if (best == holes_.end()) return grow(bytes), take(bytes);
    char* start = best->start;
    best->start += bytes, best->bytes -= bytes;
    if (!best->bytes) holes_.erase(best);
    return start;
  }

  SE3M_ONCE void give_back(void* start, size_t bytes) {
    Span span{static_cast<char*>(start), bytes};
    auto next = std::partition_point(holes_.begin(), holes_.end(), [&](const Span& hole) { return hole.start < span.start; });
    if (next != holes_.end() && span.end() == next->start) span.bytes += next->bytes, next = holes_.erase(next);
    if (next != holes_.begin() && next[-1].end() == span.start) next[-1].bytes += span.bytes;
    else holes_.insert(next, span);
  }

 private:
  struct Span {
    char* start;
    size_t bytes;
    char* end() const { return start + bytes; }
  };

  void grow(size_t bytes) {
    const Span region = bytes <= kStarter && regions_.size() < kStarters
                            ? Span{static_cast<char*>(std::aligned_alloc(kLine, kStarter)), kStarter}
                            : map((std::max(bytes, held_ / kHeldPerGrowth) + kHugePage - 1) / kHugePage * kHugePage);
    if (!region.start) throw std::bad_alloc();
    ASAN_POISON_MEMORY_REGION(region.start, region.bytes);
    regions_.push_back(region), held_ += region.bytes;
    give_back(region.start, region.bytes);
  }

  static Span map(size_t bytes) {
    if (bytes == kHugePage)
      for (auto& kept : kept_)
        if (char* start = kept.exchange(nullptr)) return {start, bytes};
    void* mapped = mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped == MAP_FAILED) return {};
    const size_t before = -uintptr_t(mapped) % kHugePage;  // Only an aligned range can be a huge page.
    const Span region{static_cast<char*>(mapped) + before, bytes};
    if (before) munmap(mapped, before);
    munmap(region.end(), kHugePage - before);
#ifdef MADV_HUGEPAGE
    madvise(region.start, bytes, MADV_HUGEPAGE);
#endif
    return region;
  }
  static void unmap(Span region) {
    if (region.bytes == kHugePage)
      for (auto& kept : kept_)
        if (char* none = nullptr; kept.compare_exchange_strong(none, region.start)) return;
    munmap(region.start, region.bytes);
  }

  static constexpr size_t kHugePage = 2 << 20;  // Bytes.
  static constexpr size_t kStarters = 2;        // So a thousand graphs of a hundred poses do not take a huge page each.
  static constexpr size_t kHeldPerGrowth = 8;   // A large arena grows by an eighth, which keeps its regions few.
  static inline std::atomic<char*> kept_[4];    // All that the process holds once its graphs are gone: 8 MB.
  std::vector<Span> regions_, holes_;           // The holes are in the order of their addresses.
  size_t held_ = 0;                             // Bytes.
};

}  // namespace se3m
