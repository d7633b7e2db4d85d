// Exponentially weighted recursive least squares. See rls.py.
#pragma once

#include <type_traits>

#include "rls/per_sample.h"
#include "rls/readings.h"
#include "rls/rows.h"
#include "rls/wavefront.h"
#include "runtime/forward.h"

namespace rls {
namespace {

// What a sample adds to the least cost.
template <class N, class R>
RLS_INLINE R squared_error(N error, R conversion, R weight) {
  return weight * inner(error, error * conversion);
}

template <class N, class L>
class Rls {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

  const Index inputs_;
  const Index size_;
  const Outputs<L> outputs_;
  const bool noted_;

 public:
  Rls(const Call& call, Index capacity, Arena& arena)
      : inputs_(call.inputs),
        size_(size_of(call)),
        outputs_{call.outputs},
        noted_(call.mode == kCotangent || call.every),
        levels(call, capacity, arena),
        triangle(call, capacity, arena),
        per_sample(call, levels, arena),
        conversions(arena.array<R>(packs<L>(capacity))),
        costs(arena.array<R>(noted_ ? outputs_.room(capacity + 1) : 0)),
        degrees(arena.array<R>(noted_ ? packs<L>(capacity + 1) : 0)),
        trace_(call, per_sample.kInterleaved, false,
               past_of(call) || (call.mode != kCotangent && reads_densely(call)), arena),
        forecasts_(arena.array<R>(packs<L>(capacity))),
        squared_errors_(arena.array<R>(outputs_.room(capacity))) {}

  Mask learn(const State<N, L>& state, const Feed<N, L>& feed, const Signals<N, L>& signals) const {
    const Readings<N, L>& readings = signals.readings;
    const Horizon<N, L>& horizon = signals.horizon;
    const bool interrupted = readings.interrupt(feed);
    const bool has_queries = kHasQueries<N> && horizon.queries_all(feed);
    levels.measure(feed);
    levels.track_level(state, feed);
    // Across channels both ways give the same bits, and one sample alone would go with idle ones.
    if (per_sample.per_weight || feed.elapsing() || outputs_.count > 1 || interrupted ||
        (horizon.rows && !has_queries) || (L::kWidth == 1 && feed.count == 1)) {
      learn_by_samples(state, feed, trace_, signals,
                       [&](Index t, const System<N, L>& after, bool) RLS_LAMBDA {
                         if (interrupted) read(after, inputs_, feed, levels, t, readings);
                         if (horizon.rows) advance(horizon, after, state, feed, t);
                       });
    } else if (has_queries) {
      triangle.template rotate_in<kHasQueries<N>>(state, feed, levels, signals.prediction,
                                                  conversions);
      horizon.advance(state, feed, triangle.answers);
    } else {
      triangle.template rotate_in<false>(state, feed, levels, signals.prediction, conversions);
    }
    if (!interrupted && readings.every) {
      read(System<N, L>::of(state, size_, outputs_), inputs_, feed, levels, feed.count - 1,
           readings);
    }
    const Mask guarded = conclude(state, feed, signals);
    // That too few rows determine nothing is no matter of precision.
    for (Index t = 0; readings.every && t < feed.count; ++t) {
      const Mask few = value(L::at(degrees, t + 1)) == 0;
      const Index entry = some(few) ? readings.entry(feed, t) : -1;
      if (entry < 0) continue;
      L::put(readings.shrinkage, entry,
             select(few, constant<R>(kNan), L::at(readings.shrinkage, entry)));
    }
    return guarded;
  }

  // Calls `visit(t, after, careful)` for each sample. See `PerSample::learn`.
  template <class Visit>
  RLS_INLINE void learn_by_samples(const State<N, L>& state, const Feed<N, L>& feed,
                                   const Trace<N, L>& trace, const Signals<N, L>& signals,
                                   Visit visit) const {
    const auto note = [&](Index t, const Swept<R>& swept, const System<N, L>& after) RLS_LAMBDA {
      L::put(conversions, t, swept.conversion);
      if (swept.careful) levels.add_spread(t, value(swept.spread));
      if (feed.elapsing())
        L::put(forecasts_, t, feed.forecast_variance(t, swept.spread, constant<R>(1)));
      visit(t, after, swept.careful);
    };
    per_sample.learn(state, feed, trace, signals.prediction, note);
  }

  // From a block's predictions and conversions to its signals and sums. Returns the guard's count.
  __attribute__((noinline)) Mask conclude(const State<N, L>& state, const Feed<N, L>& feed,
                                          const Signals<N, L>& signals) const {
    Mask weightless{};
    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      const R variance = reciprocal(conversions[b]);
      if (signals.limits) signals.uncertainty.set(b, value(variance));
      weightless |= value(feed.weight[b]) == 0;
      signals.variance.set(
          b, feed.elapsing() ? select(feed.seen(b), variance, forecasts_[b]) : variance);
      if (outputs_.count > 1) continue;
      const N error = feed.d[b] - signals.prediction[b];
      signals.posterior_error.set(b, error * conversions[b]);
      squared_errors_.set(b, squared_error(error, conversions[b], feed.weight[b]));
    }
    for (Index t = 0; outputs_.count > 1 && t < feed.count; ++t) {
      const R conversion = L::at(conversions, t);
      for (Index b = 0; b < outputs_.packs(); ++b) {
        const N error = outputs_.at(feed.d, t, b) - outputs_.at(signals.prediction, t, b);
        outputs_.put(signals.posterior_error, t, b, error * conversion);
        outputs_.put(squared_errors_, t, b,
                     squared_error(error, conversion, L::at(feed.weight, t)));
      }
    }
    for (Index t = 0; signals.limits && some(weightless) && t < feed.count; ++t) {
      const Mask probed = value(L::at(feed.weight, t)) == 0;
      // A missing row has not forgotten by its factor.
      const Pack spread = L::at(levels.spreads, levels.place(t)) * value(L::at(feed.factor, t)) /
                          value(feed.row(t).forgetting);
      L::put(signals.uncertainty, t, select(probed, 1 + spread, L::at(signals.uncertainty, t)));
    }
    for (Index b = 1; b < outputs_.packs(); ++b) add_up<false>(state, feed, b);
    return add_up<true>(state, feed, 0);
  }

  const Levels<N, L> levels;
  const std::conditional_t<L::kWidth == 1, Rows<N>, Wavefront<N>> triangle;
  const PerSample<N, L> per_sample;
  const Array<R> conversions;
  // These two are kept only for a history or a reverse pass. The sums are those before each
  // sample, and after the last.
  const Array<R> costs;
  const Array<R> degrees;

 private:
  // The cost of a pack of outputs. With `Counts` also the rows, whose chain of multiply-adds runs
  // beside that one. Returns the sum of the guard's masks.
  template <bool Counts>
  RLS_INLINE Mask add_up(const State<N, L>& state, const Feed<N, L>& feed, Index b) const {
    const Outputs<L> outputs = outputs_;
    const bool noted = noted_;
    R cost = outputs.at(state[kFields.residual_energy], 0, b);
    R sum = state.get(kFields.degrees);
    Pack rows = state.get(kFields.rows);
    Mask guarded{};
    const bool marked = Counts && (some(rows < Real(size_)) || levels.any_marks(feed.count));
    for (Index t = 0;; ++t) {
      if (noted) outputs.put(costs, t, b, cost);
      if (noted && Counts) L::put(degrees, t, sum);
      if (t == feed.count) break;
      Mask counts = value(L::at(feed.weight, t)) > 0;
      if (marked) {
        const Mask enough = rows >= Real(size_);
        const Pack mark = L::at(levels.marks, levels.place(t));
        guarded += mark >= select(enough, splat(levels.kRounded), splat(levels.kUnderflowed));
        rows += only(counts & ~enough, splat(1));
        counts &= enough;
      }
      cost = fused(L::at(feed.factor, t), cost, outputs.at(squared_errors_, t, b));
      sum = fused(L::at(feed.factor, t), sum, only(counts, constant<R>(1)));
    }
    outputs.put(state[kFields.residual_energy], 0, b, cost);
    if (Counts) state.put(kFields.degrees, sum);
    if (Counts) state.put(kFields.rows, rows);
    return guarded;
  }

  const Trace<N, L> trace_;
  const Array<R> forecasts_;  // The variances of missing rows.
  const Array<R> squared_errors_;
};

}  // namespace
}  // namespace rls
