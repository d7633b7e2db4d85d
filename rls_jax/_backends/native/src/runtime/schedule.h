// Choosing what the lanes hold, and cutting the channels into tasks.
#pragma once

#include "runtime/call.h"

namespace rls {

// Tasks of up to `each` channels.
struct Schedule {
  Layout layout;
  Index channels;
  Index each;
  Index tasks;
  double cycles;
};

inline Index divide_up(Index a, Index b) { return (a + b - 1) / b; }

// The cycles that a sample takes, for one register of channels or for one channel across taps.
// They are counts of operations, checked against timings on Zen 4. Only their ratios matter, and
// only to within a half.
struct Cost {
  double per_sample;  // The guard, the outputs and the sums across lanes.
  double per_weight;  // What each row of a triangle does alone, such as a division.
  double per_pack;    // What is done for a register of weights.
  double per_entry;   // The same for a register of a triangle's entries.
};

inline bool goes_by_samples(const Call& call) { return call.outputs > 1 || reads_densely(call); }

inline Cost cost_of(const Call& call, Layout layout) {
  const bool across_taps = layout == kAcrossTaps;
  const double size = double(size_of(call));
  if (call.kind == kRls && call.mode == kCotangent) {
    // Three passes. Across taps, each row also waits for its sums across the lanes.
    return across_taps ? Cost{300, 200, 0, 20} : Cost{300, 120, 0, 20};
  }
  switch (call.kind) {
    case kRidge:
      // A factorization, and three solutions whose rows wait for each other across taps.
      return across_taps ? Cost{100, 150 + 2 * size, 0, 9 + size / 2}
                         : Cost{100, 40, 0, 9 + size / 3};
    case kRls:
      if (goes_by_samples(call)) return across_taps ? Cost{80, 25, 0, 4} : Cost{100, 40, 0, 4};
      // Across taps, a pack of rows shares one wavefront, which shifts a register for each row.
      return across_taps ? Cost{40, 4, 30, 3} : Cost{100, 15, 0, 3};
    case kKalman:
      // The time update sweeps the triangle size / 3 times, with a division for each pair of rows.
      return across_taps ? Cost{120, 10 * size, 0, 3.5 + size} : Cost{0, 6 * size, 0, 3.5 + size};
    case kLattice:
      // Across taps, three prefix sums come on top of a stage's two divisions.
      return across_taps ? Cost{80, 0, 50, 0} : Cost{0, 0, 28, 0};
    default:
      return across_taps ? Cost{50, 0, 5, 0} : Cost{20, 0, 5, 0};
  }
}

inline double cycles_per_sample(const Call& call, Layout layout, int lanes) {
  const Cost cost = cost_of(call, layout);
  const double size = double(size_of(call));
  const double packs = double(divide_up(size_of(call), layout == kAcrossTaps ? lanes : 1));
  const double entries = size * packs / 2;
  // That many registers of 64 bytes fill half of a second-level cache. Beyond it, memory is the
  // limit.
  constexpr double kCachedEntries = 8192;
  const double per_entry = cost.per_entry * (entries > kCachedEntries ? 2 : 1);
  const double outputs =
      3 * size * (divide_up(call.outputs, layout == kAcrossTaps ? lanes : 1) - 1);
  return outputs + cost.per_sample + cost.per_weight * size + cost.per_pack * packs +
         per_entry * entries;
}

// The layout sets the order of sums, and so the rounding. It depends neither on the number of
// samples nor on that of the threads, which only decide how the channels are cut.
inline Schedule make_schedule(const Call& call, Index channels, int lanes, Index threads) {
  // Any machine has two cores, and one register of channels can use only one of them.
  constexpr Index kSureCores = 2;
  const Index groups = divide_up(channels, lanes);
  const double wide = cycles_per_sample(call, kAcrossChannels, lanes);
  const double narrow = cycles_per_sample(call, kAcrossTaps, lanes);
  const bool has_narrow = call.mode != kCotangent || call.kind != kLattice;
  const bool across_taps =
      has_narrow && narrow * divide_up(channels, kSureCores) < wide * divide_up(groups, kSureCores);

  Schedule schedule{};
  schedule.layout = across_taps ? kAcrossTaps : kAcrossChannels;
  schedule.channels = channels;
  // Moving a state in and out costs as much as some samples do, which counts in a policy's loop.
  constexpr Index kSamplesPerState = 8;
  const Index samples = call.length + kSamplesPerState;
  schedule.cycles = samples * (across_taps ? narrow * channels : wide * groups);
  // A few tasks for each thread even out the load. But each sets up its memory anew.
  const bool brief = call.mode == kCotangent || call.length < 8 * kSamplesPerState;
  const Index tasks = brief ? threads : 4 * threads;
  schedule.each = across_taps ? divide_up(channels, tasks) : divide_up(groups, tasks) * lanes;
  schedule.tasks = divide_up(channels, schedule.each);
  return schedule;
}

// For a sliding window, a task is one register of periods.
inline Schedule make_window_schedule(const Call& call, Index channels, int lanes) {
  // Each window adds a few rows to a factor, and substitutes twice.
  constexpr double kCyclesPerEntry = 10;
  const Index jobs = channels * call.cuts.periods;
  const double entries = double(call.out[kFitWeights].count) * (call.inputs + 1) * channels;
  return {{}, jobs, lanes, divide_up(jobs, lanes), kCyclesPerEntry * entries / lanes};
}

}  // namespace rls
