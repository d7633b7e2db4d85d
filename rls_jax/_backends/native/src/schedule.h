// Choosing what the lanes hold, and spreading the channels over XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>

#include "call.h"
#include "xla/ffi/api/ffi.h"

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace rls {

// Tasks of up to `each` channels, none of which crosses a multiple of `span`.
struct Schedule {
  Plan plan;
  Index span, each, tasks;
  double cycles;
};

inline Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

// Rough cycles per sample, for one register of channels or for one channel across taps.
inline double cycles_per_sample(const Call& call, Layout layout, int lanes) {
  const double n = double(call.taps * call.inputs), width = layout == kAcrossTaps ? lanes : 1;
  const double packs = double(divide_up(Index(n), Index(width))), across = layout == kAcrossTaps;
  // A factor for a register of channels soon outgrows the caches.
  const double triangle = n * packs / 2 * (n * packs > 16000 ? 8 : 3.5);
  switch (call.kind) {
    case kRls:
      return triangle + 16 * packs + across * (120 + 10 * n);
    case kKalman:
      return triangle * (1 + n / 3) + 6 * n * n + across * (120 + 4 * n * n);
    case kLattice:
      return packs * (across ? 50 : 28) + across * 80;
    default:
      return 5 * packs + 20 + across * 30;
  }
}

// How many channels in a row share x and the hyperparameters.
inline Index sharing_span(const Call& call) {
  Index span = 1;
  for (int axis = call.rank - 1; axis >= 0; span *= call.shape[axis--]) {
    for (int slot : {kX, kForgetting, kSettings}) {
      if (call.in[slot].strides[axis] != 0) return span;
    }
  }
  return span;
}

// The plan never depends on the number of samples, so that chunks round as the whole does.
inline Schedule make_schedule(const Call& call, Index channels, int lanes, Index threads) {
  const Index groups = divide_up(channels, lanes), span = sharing_span(call);
  const double wide = cycles_per_sample(call, kAcrossChannels, lanes);
  const double narrow = cycles_per_sample(call, kAcrossTaps, lanes);
  const bool across_taps = call.mode != kCotangent && narrow * divide_up(channels, threads) <
                                                          wide * divide_up(groups, threads);
  Schedule schedule{{across_taps ? kAcrossTaps : kAcrossChannels, false},
                    channels,
                    0,
                    0,
                    call.length * (across_taps ? narrow * channels : wide * groups)};
  // A few tasks for each thread even out the load, and each sets up its memory only once.
  const Index tasks = call.mode == kCotangent ? threads : 4 * threads;
  schedule.each = across_taps ? divide_up(channels, tasks) : divide_up(groups, tasks) * lanes;

  const Index pieces = divide_up(threads, channels / span),
              piece = divide_up(divide_up(span, pieces), lanes) * lanes;
  const double apart = std::min(narrow * divide_up(span, pieces), wide * (piece / lanes));
  if (call.kind == kRls && call.mode == kRun && span > 1 && 1.5 * narrow < apart) {
    schedule.plan.shared_input = true, schedule.span = span, schedule.each = piece;
  }
  schedule.tasks = channels / schedule.span * divide_up(schedule.span, schedule.each);
  return schedule;
}

// Subnormal numbers count as zero, as they do in XLA's own code. They are also very slow.
class FlushSubnormals {
#if defined(__x86_64__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushSubnormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  std::uint64_t saved_;

 public:
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#endif
};

// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
inline bool run_tasks(const Call& call, const Schedule& schedule, Solve* solve,
                      xla::ffi::ThreadPool& pool, Index threads) {
  struct Progress {
    std::atomic<Index> next{0};
    Index done = 0;
    bool ok = true;
    std::mutex mutex;
    std::condition_variable finished;
  };
  const auto progress = std::make_shared<Progress>();
  const auto work = [progress, schedule, solve, call = &call] {
    [[maybe_unused]] const FlushSubnormals flush;
    const Index per_span = divide_up(schedule.span, schedule.each);
    for (Index task; (task = progress->next++) < schedule.tasks;) {
      const Index start = task / per_span * schedule.span,
                  begin = start + task % per_span * schedule.each;
      const bool ok = solve(*call, schedule.plan, begin,
                            std::min(begin + schedule.each, start + schedule.span));
      const std::lock_guard<std::mutex> lock(progress->mutex);
      progress->ok &= ok;
      if (++progress->done == schedule.tasks) progress->finished.notify_all();
    }
  };
  constexpr double kWorthAThread = 1e5;
  const double worth =
      std::min(double(std::min(threads, schedule.tasks)), schedule.cycles / kWorthAThread);
  for (Index helper = 2; helper <= worth; ++helper) pool.Schedule([work] { work(); });
  work();
  std::unique_lock<std::mutex> lock(progress->mutex);
  progress->finished.wait(lock, [&] { return progress->done == schedule.tasks; });
  return progress->ok;
}

}  // namespace rls
