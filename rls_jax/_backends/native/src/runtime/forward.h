// Running a recursion over time. With dual numbers, the same code gives forward derivatives.
#pragma once

#include "runtime/feed.h"

namespace rls {
namespace {

// The samples in a block. Across channels, its six series then fill a first-level cache of 48 kB.
// One channel can afford more, which makes the ends of a wavefront count less.
template <class L>
constexpr Index kBlock = L::kChannels == 1 ? 256 : 128;

template <class N>
struct Output {
  N prediction;
  N posterior_error;
  RealOf<N> variance;  // That of the error times the root of the row's weight.
  Mask guarded;
};

// The four signals of a block of samples.
template <class N, class L>
struct Signals {
  using R = RealOf<N>;

  Signals(Index capacity, Arena& arena)
      : prediction(arena.array<N>(packs<L>(capacity))),
        error(arena.array<N>(packs<L>(capacity))),
        posterior_error(arena.array<N>(packs<L>(capacity))),
        variance(arena.array<R>(packs<L>(capacity))) {}

  RLS_INLINE void put(Index t, const Output<N>& output) const {
    L::put(prediction, t, output.prediction);
    L::put(posterior_error, t, output.posterior_error);
    L::put(variance, t, output.variance);
  }

  // From what a recursion gives to what is reported. See `Recursion.step`.
  void finish(const Feed<N, L>& feed, bool weighted) const {
    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      error.set(b, feed.d[b] - prediction[b]);
      const R given = variance[b];
      if (weighted) variance.set(b, unweighted(given, feed.weight[b]));
      if (feed.gaps) blank(b, feed.whole(b), feed.seen(b));
      if (feed.elapsing())
        variance.set(b, select(feed.whole(b) & ~feed.seen(b), given, variance[b]));
    }
  }

  static RLS_INLINE R unweighted(R variance, R weight) {
    return select(value(weight) > 0, variance * reciprocal(weight), constant<R>(kInfinity));
  }

  RLS_INLINE void blank(Index b, Mask whole, Mask seen) const {
    prediction.set(b, select(whole, prediction[b], constant<N>(kNan)));
    error.set(b, select(seen, error[b], constant<N>(kNan)));
    posterior_error.set(b, select(seen, posterior_error[b], constant<N>(kNan)));
    variance.set(b, select(seen, variance[b], constant<R>(kNan)));
  }

  // `move` is `gather` or `scatter`. Of dual numbers, it moves the tangents.
  template <class Move>
  void exchange(Move move, const Group& group, const Buffer* buffers, Index start,
                Index count) const {
    constexpr int kPart = kParts<R> - 1;
    move(group, buffers[kPrediction], start, count, target(prediction, kPart));
    move(group, buffers[kError], start, count, target(error, kPart));
    move(group, buffers[kPosteriorError], start, count, target(posterior_error, kPart));
    move(group, buffers[kVariance], start, count, target(variance, kPart));
  }

  const Array<N> prediction;
  const Array<N> error;
  const Array<N> posterior_error;
  const Array<R> variance;
};

// A recursion has `learn`, for a whole block, which returns the sum of the guard's masks. This
// writes it for one that has `step`.
template <class Recursion, class N, class L>
RLS_INLINE Mask learn_by_steps(Recursion& recursion, const State<N, L>& state,
                               const Feed<N, L>& feed, const Signals<N, L>& signals) {
  Mask guarded{};
  for (Index t = 0; t < feed.count; ++t) {
    const Row<N> row = feed.row(t);
    const Output<N> output = recursion.step(state, row);
    signals.put(t, output);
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
  template <class... Options>
  Stream(const Call& call, Index capacity, Arena& arena, Options... options)
      : state(call, arena),
        feed(call, capacity, arena),
        signals(capacity, arena),
        recursion(call, capacity, arena, options...) {}

  __attribute__((noinline)) Mask learn(const Group& group, Index start, Index count) {
    feed.advance(group, state, start, count);
    return recursion.learn(state, feed, signals);
  }

  const State<N, L> state;
  Feed<N, L> feed;
  const Signals<N, L> signals;
  Recursion<N, L> recursion;
};

template <template <class, class> class Recursion, class N, class L>
bool run_forward(const Call& call, Index begin, Index end) {
  constexpr Part kPart = kParts<RealOf<N>> == 2 ? kTangents : kValues;
  const Buffer* out = kPart == kTangents ? call.out_derivative : call.out;
  Arena arena;
  Stream<Recursion, N, L> stream(call, lesser(kBlock<L>, call.length + 1), arena);
  if (!arena.ok()) return false;

  for (Index first = begin; first < end; first += L::kChannels) {
    const Group group{call, first, lesser(L::kChannels, end - first), L::kChannels};
    const bool weighted = has_weights(group);
    Mask infinite{};
    const auto learn = [&](Index start, Index stop) {
      Mask guarded{};
      for (; start < stop; start += kBlock<L>) {
        const Index count = lesser(kBlock<L>, stop - start);
        guarded += stream.learn(group, start, count);
        infinite |= stream.feed.infinite;
        stream.signals.finish(stream.feed, weighted);
        stream.signals.exchange(scatter, group, out, start, count);
      }
      return guarded;
    };
    stream.state.start(group);
    const Mask guarded = learn(0, kept_of(call));
    stream.state.store(group, out, kFirstOfState, kPart);
    if (kPart == kValues) write_tally(group, guarded, infinite);
    learn(kept_of(call), call.length);
  }
  return true;
}

// A run, or its forward derivative, for the call's number type and the plan's layout.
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
