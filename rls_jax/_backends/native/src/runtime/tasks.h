// Running tasks on XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>

#include "runtime/schedule.h"
#include "xla/ffi/api/ffi.h"

#ifdef __x86_64__
#include <xmmintrin.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

namespace rls {

// A large result is fresh memory at every call, and a page fault for each 4 kB of it costs more
// than filtering that much. NumPy gives the same advice for its arrays, from the same size.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHugePage = 2 << 20;
  if (bytes < 2 * kHugePage) return;
  const auto start = reinterpret_cast<std::uintptr_t>(data);
  const std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  const std::uintptr_t last = (start + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

// Subnormal numbers count as zero, as they do in XLA's own code. They are also very slow.
class FlushSubnormals {
#if defined(__x86_64__)
  static constexpr unsigned kFlushResults = 1 << 15;
  static constexpr unsigned kFlushOperands = 1 << 6;
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushSubnormals() { _mm_setcsr(saved_ | kFlushResults | kFlushOperands); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  static constexpr std::uint64_t kFlush = 1 << 24;
  std::uint64_t saved_;

 public:
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | kFlush));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#endif
};

// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
template <class Task>
bool run_tasks(const Task& run, Index tasks, double cycles, xla::ffi::ThreadPool& pool,
               Index threads) {
  struct Progress {
    std::atomic<Index> next{0};
    Index done = 0;
    bool ok = true;
    std::mutex mutex;
    std::condition_variable finished;
  };
  const auto progress = std::make_shared<Progress>();
  const auto work = [progress, tasks, run = &run] {
    [[maybe_unused]] const FlushSubnormals flush;
    for (Index task = progress->next++; task < tasks; task = progress->next++) {
      const bool ok = (*run)(task);
      const std::lock_guard<std::mutex> lock(progress->mutex);
      progress->ok &= ok;
      if (++progress->done == tasks) progress->finished.notify_all();
    }
  };
  // Waking a thread takes some 30 µs.
  constexpr double kCyclesWorthAThread = 1e5;
  const double worth = std::min(double(std::min(threads, tasks)), cycles / kCyclesWorthAThread);
  for (Index helper = 2; helper <= worth; ++helper) pool.Schedule([work] { work(); });
  work();
  std::unique_lock<std::mutex> lock(progress->mutex);
  progress->finished.wait(lock, [&] { return progress->done == tasks; });
  return progress->ok;
}

}  // namespace rls
