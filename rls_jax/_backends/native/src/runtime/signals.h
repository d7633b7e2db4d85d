// What is reported of a block of samples, or the gradient for it.
#pragma once

#include "runtime/horizon.h"

namespace rls {
namespace {

template <class N>
struct Output {
  N prediction;
  N posterior_error;
  RealOf<N> variance;  // That of the error times the root of the row's weight.
  Mask guarded;
};

// The signals that are read from the state after a sample: the history, and the answer to a query.
template <class N, class L>
class Readings {
  using R = RealOf<N>;

 public:
  Readings(const Call& call, Index capacity, Arena& arena, bool wanted)
      : queries(wanted && call.queries),
        every(wanted ? call.every : 0),
        size_(size_of(call)),
        outputs_{call.outputs},
        prediction(arena.array<N>(queries ? outputs_.room(capacity) : 0)),
        variance(arena.array<R>(queries ? packs<L>(capacity) : 0)),
        history(arena.array<N>(every ? outputs_.room(parts_of(capacity, every) * size_) : 0)),
        shrinkage(arena.array<R>(every ? packs<L>(parts_of(capacity, every)) : 0)),
        vector(arena.array<N>(packs<L>(size_))) {}

  // Whether any are due before a block's last sample.
  RLS_INLINE bool interrupt(const Feed<N, L>& feed) const {
    return queries || (every && every - feed.first % every < feed.count);
  }

  // The block's entry of the history that sample t completes, or else −1.
  RLS_INLINE Index entry(const Feed<N, L>& feed, Index t) const {
    if (every <= 1) return every ? t : -1;
    const Index done = feed.first % every + t + 1;
    return done % every ? -1 : done / every - 1;
  }
  RLS_INLINE Array<N> weights(Index entry, Index output) const {
    return from<L>(history, (entry * outputs_.count + output) * size_);
  }

  // Puts a query into `vector`, with zeros for NaN. Returns where there was one.
  RLS_INLINE Mask load_query(const Feed<N, L>& feed, Index t) const {
    Mask holes{};
    for (Index b = 0; b < packs<L>(size_); ++b) {
      const N q = trim<L>(from<L>(feed.queries, t * size_)[b], b, size_);
      holes |= is_nan(q);
      vector.set(b, only(~is_nan(q), q));
    }
    return L::any(holes);
  }

  // `fill(output, to)` puts the weights into a vector, and `measure()` gives the shrinkage.
  template <class Weights, class Shrinkage>
  RLS_INLINE void keep(const Feed<N, L>& feed, Index t, Weights fill, Shrinkage measure) const {
    const Index number = entry(feed, t);
    if (number < 0) return;
    for (Index output = 0; output < outputs_.count; ++output) {
      // Across taps, what follows the last weight is the next entry's to overwrite.
      const Array<N> to = weights(number, output);
      fill(output, L::kWidth == 1 ? to : vector);
      for (Index b = 0; L::kWidth > 1 && b < packs<L>(size_); ++b) to.set(b, vector[b]);
    }
    L::put(shrinkage, number, without_tangent<R>(measure()));
  }

  // `solve()` may change the query in `vector`. It sets `prediction`, and returns the variance.
  template <class Solve>
  RLS_INLINE void answer(const Feed<N, L>& feed, Index t, Solve solve) const {
    if (!queries) return;
    const Mask holes = load_query(feed, t);
    L::put(variance, t, select(holes, constant<R>(kNan), solve()));
    for (Index b = 0; some(holes) && b < outputs_.packs(); ++b) {
      outputs_.put(prediction, t, b,
                   select(holes, constant<N>(kNan), outputs_.at(prediction, t, b)));
    }
  }

  const bool queries;
  const Index every;

 private:
  const Index size_;
  const Outputs<L> outputs_;

 public:
  const Array<N> prediction;
  const Array<R> variance;
  const Array<N> history;
  const Array<R> shrinkage;
  const Array<N> vector;
};

template <class N, class L>
struct Signals {
  using R = RealOf<N>;

  Signals(const Call& call, Index capacity, Arena& arena, bool reads = true)
      : outputs{call.outputs},
        limits(call.limits),
        apart(limits || past_of(call)),
        prediction(arena.array<N>(outputs.room(capacity))),
        error(arena.array<N>(outputs.room(capacity))),
        posterior_error(arena.array<N>(outputs.room(capacity))),
        variance(arena.array<R>(packs<L>(capacity))),
        uncertainty(arena.array<Pack>(limits ? packs<L>(capacity) : 0)),
        reported(apart ? arena.array<N>(outputs.room(capacity)) : prediction),
        reported_error(apart ? arena.array<N>(outputs.room(capacity)) : error),
        readings(call, capacity, arena, reads),
        horizon(call, capacity, reported, arena) {}

  RLS_INLINE void put(Index t, const Output<N>& output) const {
    L::put(prediction, t, output.prediction);
    L::put(posterior_error, t, output.posterior_error);
    L::put(variance, t, output.variance);
    if (limits) L::put(uncertainty, t, value(output.variance));
  }

  // From what a recursion gives to what is reported. See `Recursion.step`.
  __attribute__((noinline)) void finish(const Feed<N, L>& feed, bool weighted) const {
    for (Index b = 0; b < packs<L>(feed.count * outputs.count); ++b) {
      error.set(b, feed.d[b] - prediction[b]);
    }
    for (Index b = 0; apart && b < packs<L>(feed.count * outputs.count); ++b) {
      reported_error.set(b, feed.d[b] - reported[b]);
    }
    for (Index b = 0; (weighted || feed.gaps) && b < packs<L>(feed.count); ++b) {
      const R given = variance[b];
      R own = weighted ? unweighted(given, feed.weight[b]) : given;
      if (feed.gaps) {
        const Mask forecast = feed.elapsing() ? feed.whole(b) : Mask{};
        own = select(feed.seen(b), own, select(forecast, given, constant<R>(kNan)));
      }
      variance.set(b, own);
    }
    for (Index t = 0; feed.gaps && t < feed.count; ++t) blank(t, feed.row(t));
  }

  static RLS_INLINE R unweighted(R variance, R weight) {
    return select(value(weight) > 0, variance * reciprocal(weight), constant<R>(kInfinity));
  }

  RLS_INLINE void blank(Index t, const Row<N>& row) const {
    for (Index b = 0; b < outputs.packs(); ++b) {
      const auto unless = [&](Mask known, const Array<N>& signal) RLS_LAMBDA {
        outputs.put(signal, t, b, select(known, outputs.at(signal, t, b), constant<N>(kNan)));
      };
      unless(row.whole, reported);
      unless(row.seen, error);
      unless(row.seen, posterior_error);
      if (apart) unless(row.seen, reported_error);
    }
  }

  // `move` is `gather` or `scatter`. Of dual numbers, it moves the tangents.
  template <class Move>
  __attribute__((noinline)) void exchange(Move move, const Group& group, const Buffer* buffers,
                                          Index start, Index count) const {
    const auto move_one = [&](Signal signal, const auto& array) {
      const Index before = count_of(group.call, signal, start);
      const Index elements = count_of(group.call, signal, start + count) - before;
      if (elements) move(group, buffers[signal], before, elements, target(array, kParts<R> - 1));
    };
    move_one(kPrediction, reported);
    move_one(kError, reported_error);
    move_one(kExactError, error);
    move_one(kPosteriorError, posterior_error);
    move_one(kVariance, variance);
    move_one(kQueryPrediction, readings.prediction);
    move_one(kQueryVariance, readings.variance);
    move_one(kHistory, readings.history);
    move_one(kShrinkage, readings.shrinkage);
  }

  // For gradients: whether the weights after sample t have one, and that for an output's.
  RLS_INLINE bool has_weights_bar(const Feed<N, L>& feed, Index t) const {
    return horizon.rows || readings.entry(feed, t) >= 0;
  }
  void load_weights_bar(const Feed<N, L>& feed, Index t, Index output, Index size,
                        const Array<N>& to) const {
    const Index entry = readings.entry(feed, t);
    for (Index b = 0; b < packs<L>(size); ++b) {
      const N kept = entry < 0 ? N{} : readings.weights(entry, output)[b];
      const N later = horizon.rows ? from<L>(horizon.weights_bar, output * size)[b] : N{};
      to.set(b, trim<L>(kept + later, b, size));
    }
  }

  const Outputs<L> outputs;
  const bool limits;
  const bool apart;           // Whether what is reported differs from the next two.
  const Array<N> prediction;  // These two are those of the newest weights.
  const Array<N> error;
  const Array<N> posterior_error;
  const Array<R> variance;
  const Array<Pack> uncertainty;  // The same for the limiter, with a weight of 1 in place of 0.
  const Array<N> reported;
  const Array<N> reported_error;
  const Readings<N, L> readings;
  const Horizon<N, L> horizon;
};

}  // namespace
}  // namespace rls
