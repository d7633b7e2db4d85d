// Running a recursion over time. With dual numbers, the same code gives forward derivatives.
#pragma once

#include "runtime/limiter.h"
#include "runtime/restarts.h"

namespace rls {
namespace {

// The samples in a block. Across channels, its six series then fill a first-level cache of 48 kB.
// One channel can afford more, which makes the ends of a wavefront count less.
template <class L>
constexpr Index kBlock = L::kChannels == 1 ? 256 : 128;

// With many outputs or weights for each sample, a block is as long as a second-level cache holds.
template <class L>
Index block_length(const Call& call) {
  constexpr Index kBytes = 1 << 18;
  constexpr Index kLeast = 8;
  const Index size = size_of(call);
  const Index elements = 4 * call.outputs + (call.queries ? size : 0) +
                         (call.every ? call.outputs * size / call.every : 0);
  const Index fitting = kBytes / (elements * L::kChannels * sizeof(Real));
  return lesser(kBlock<L>, parts_of(fitting + 1, kLeast) * kLeast);
}

// A recursion has `learn`, for a whole block, which returns the sum of the guard's masks. This
// writes it for one that has `step`, and calls `read(t)` after each.
template <class Recursion, class N, class L, class Read>
RLS_INLINE Mask learn_by_steps(Recursion& recursion, const State<N, L>& state,
                               const Feed<N, L>& feed, const Signals<N, L>& signals, Read read) {
  Mask guarded{};
  for (Index t = 0; t < feed.count; ++t) {
    const Row<N> row = feed.row(t);
    const Output<N> output = recursion.step(state, row);
    signals.put(t, output);
    read(t);
    guarded += output.guarded & row.seen;
  }
  return guarded;
}

// `counts` is a sum of masks, so it is negative.
RLS_INLINE void write_tally(const Group& group, Mask counts, Mask infinite) {
  for (int lane = 0; lane < group.count; ++lane) {
    std::int32_t* tally = group.start<std::int32_t>(group.call.tally, lane);
    tally[0] = std::int32_t(-counts[lane]);
    tally[1] = infinite[lane] != 0;
  }
}

// Whether any sample weight, or its tangent, may be other than that of no weights.
RLS_INLINE bool has_weights(const Group& group) {
  const Buffer& weights = group.call.in[kSampleWeight];
  if (weights.count != 1 || group.call.in_derivative[kSampleWeight].count) return true;
  for (int lane = 0; lane < group.count; ++lane) {
    if (*group.start<Real>(weights, lane) != 1) return true;
  }
  return false;
}

// One recursion with its state, its input and its output.
template <template <class, class> class Recursion, class N, class L>
struct Stream {
  Stream(const Call& call, Index capacity, Arena& arena)
      : state(call, arena),
        feed(call, capacity, arena),
        signals(call, capacity, arena, call.mode != kCotangent),
        recursion(call, capacity, arena),
        limiter(call, capacity, arena),
        fresh(state_if<N, L>(call.any_restart, call, arena)) {}

  void start(const Group& group) const {
    state.start(group);
    if (fresh) fresh->start_fresh(group);
  }

  // Before a block. Returns where its first row restarts the filter.
  Mask restart(const Group& group, Index time) const {
    const Mask where = restarting<L>(group, time);
    if (some(where)) state.restart(*fresh, where);
    return where;
  }

  __attribute__((noinline)) Mask learn(const Group& group, Index start, Index count) {
    feed.advance(group, state, start, count);
    const Mask guarded = recursion.learn(state, feed, signals);
    limit();
    return guarded;
  }

  RLS_INLINE void limit() const {
    if (signals.limits) limiter.apply(state, feed, signals);
  }

  const State<N, L> state;
  Feed<N, L> feed;
  const Signals<N, L> signals;
  Recursion<N, L> recursion;
  const Limiter<N, L> limiter;
  const std::optional<State<N, L>> fresh;
};

template <template <class, class> class Recursion, class N, class L>
bool run_forward(const Call& call, Index begin, Index end) {
  constexpr Part kPart = kParts<RealOf<N>> == 2 ? kTangents : kValues;
  const Buffer* out = kPart == kTangents ? call.out_derivative : call.out;
  Arena arena;
  const Index block = block_length<L>(call);
  Stream<Recursion, N, L> stream(call, lesser(block, call.length + 1), arena);
  if (!arena.ok()) return false;

  for (Index first = begin; first < end; first += L::kChannels) {
    const Group group{call, first, lesser(L::kChannels, end - first), L::kChannels};
    const bool weighted = has_weights(group);
    Mask infinite{};
    const auto learn = [&](Index start, Index stop) {
      Mask guarded{};
      for (Index count; start < stop; start += count) {
        count = lesser(block, stop - start);
        if (call.every >= kSparseHistory) count = lesser(count, call.every - start % call.every);
        if (start < queried_of(call)) count = lesser(count, queried_of(call) - start);
        count = until_restart(group, start, count);
        stream.restart(group, start);
        guarded += stream.learn(group, start, count);
        infinite |= stream.feed.infinite;
        stream.signals.finish(stream.feed, weighted);
        stream.signals.exchange(scatter, group, out, start, count);
      }
      return guarded;
    };
    stream.start(group);
    const Mask guarded = learn(0, kept_of(call));
    if (past_of(call)) stream.signals.horizon.rotate(stream.state, call.length);
    stream.state.store(group, out, kFirstOfState, kPart);
    if (kPart == kValues) write_tally(group, guarded, infinite);
    learn(kept_of(call), call.length);
  }
  return true;
}

// A run, or its forward derivative, for the call's number type and the schedule's layout.
template <template <class, class> class Recursion>
bool solve_forward(const Call& call, Layout layout, Index begin, Index end) {
  const auto run = [&](auto number) {
    using N = decltype(number);
    return layout == kAcrossTaps ? run_forward<Recursion, N, AcrossTaps>(call, begin, end)
                                 : run_forward<Recursion, N, AcrossChannels>(call, begin, end);
  };
  if (call.mode == kTangent) return call.complex ? run(Complex<Dual>{}) : run(Dual{});
  return call.complex ? run(Complex<Pack>{}) : run(Pack{});
}

}  // namespace
}  // namespace rls
