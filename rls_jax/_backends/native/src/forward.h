// Running a recursion over time. With dual numbers, the same code gives forward derivatives.
#pragma once

#include "feed.h"

namespace rls {
namespace {

constexpr Index kBlock = 128;

// The four signals of a block of samples, on their way out.
template <class N, class L>
class Signals {
  using R = RealOf<N>;
  static constexpr int kTangent = kParts<R> - 1;

 public:
  Signals(Index capacity, Arena& arena)
      : prediction(arena.array<N>(packs<L>(capacity))),
        error(arena.array<N>(packs<L>(capacity))),
        posterior_error(arena.array<N>(packs<L>(capacity))),
        variance(arena.array<R>(packs<L>(capacity))) {}

  RLS_INLINE void put(Index t, const Row<N>& row, Output<N> output) const {
    N difference = row.d - output.prediction;
    if (row.gaps) {
      const N nan = constant<N>(kNan);
      output.prediction = select(row.whole, output.prediction, nan);
      difference = select(row.seen, difference, nan);
      output.posterior_error = select(row.seen, output.posterior_error, nan);
      output.variance = select(row.seen, output.variance, constant<R>(kNan));
    }
    L::put(prediction, t, output.prediction), L::put(error, t, difference);
    L::put(posterior_error, t, output.posterior_error), L::put(variance, t, output.variance);
  }

  template <bool Store>
  void exchange(const Group& group, const Buffer* buffers, Index start, Index count) const {
    transfer<Store>(group, buffers[kPrediction], start, count, target(prediction, kTangent));
    transfer<Store>(group, buffers[kError], start, count, target(error, kTangent));
    transfer<Store>(group, buffers[kPosteriorError], start, count,
                    target(posterior_error, kTangent));
    transfer<Store>(group, buffers[kVariance], start, count, target(variance, kTangent));
  }

  const Array<N> prediction, error, posterior_error;
  const Array<R> variance;
};

// `counts` is a sum of masks, so it is negative.
RLS_INLINE void write_tally(const Group& group, Mask counts, Mask infinite) {
  for (Index lane = 0; lane < group.count; ++lane) {
    auto* tally =
        reinterpret_cast<std::int32_t*>(address(group.call, group.call.tally, group.first + lane));
    tally[0] = std::int32_t(-counts[lane]), tally[1] = infinite[lane] != 0;
  }
}

// One recursion with its state and input. The only place where its step is compiled.
template <template <class, class> class Recursion, class N, class L>
struct Stream {
  Stream(const Call& call, Index capacity, Arena& arena)
      : state(call, kParts<RealOf<N>>, L::kWidth, arena),
        feed(call, capacity, arena),
        signals(capacity, arena),
        recursion(call, arena) {}

  // Learns from samples [from, to) of the feed's block. Returns the sum of the guard's masks.
  __attribute__((noinline)) Mask learn(Index from, Index to) {
    Mask guarded{};
    for (Index t = from; t < to; ++t) {
      const Row<N> row = feed.row(t);
      const Output<N> output = recursion.step(state, row);
      signals.put(t, row, output);
      guarded += output.guarded & row.seen;
    }
    return guarded;
  }

  const State state;
  Feed<N, L> feed;
  const Signals<N, L> signals;
  Recursion<N, L> recursion;
};

template <template <class, class> class Recursion, class N, class L>
bool run_forward(const Call& call, Index begin, Index end) {
  constexpr int kTangent = kParts<RealOf<N>> - 1;
  const Buffer* out = kTangent ? call.out_derivative : call.out;
  Arena arena;
  Stream<Recursion, N, L> stream(call, lesser(kBlock, call.length + 1), arena);
  if (!arena.ok()) return false;

  for (Index first = begin; first < end; first += L::kChannels) {
    const Group group{call, first, lesser(L::kChannels, end - first), L::kChannels};
    Mask guarded{}, infinite{};
    stream.state.load(group);
    for (Index start = 0; start < call.length; start += kBlock) {
      const Index count = lesser(kBlock, call.length - start);
      stream.feed.advance(group, stream.state, start, count);
      guarded += stream.learn(0, count), infinite |= stream.feed.infinite;
      stream.signals.template exchange<true>(group, out, start, count);
    }
    stream.state.template exchange<true>(group, out, kLine, kTangent);
    if (!kTangent) write_tally(group, guarded, infinite);
  }
  return true;
}

}  // namespace
}  // namespace rls
