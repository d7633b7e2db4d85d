// Exponentially weighted recursive least squares. See rls.py.
#pragma once

#include <type_traits>

#include "rls/per_sample.h"
#include "rls/rows.h"
#include "rls/wavefront.h"
#include "runtime/forward.h"

namespace rls {
namespace {

// The least cost, its degrees of freedom and the rows, on their way through a block.
template <class N, class L>
struct Sums {
  using R = RealOf<N>;

  RLS_INLINE explicit Sums(const State<N, L>& state)
      : cost(state.get(kRlsFields.residual_energy)),
        degrees(state.get(kRlsFields.degrees)),
        rows(state.get(kRlsFields.rows)) {}

  // Returns whether there had been as many rows as weights.
  RLS_INLINE Mask add(const Feed<N, L>& feed, Index t, R squared_error, Index size) {
    const Mask enough = rows >= Real(size);
    add_beyond_start(feed, t, squared_error, enough);
    rows += only((value(L::at(feed.weight, t)) > 0) & ~enough, splat(1));
    return enough;
  }

  RLS_INLINE void add_beyond_start(const Feed<N, L>& feed, Index t, R squared_error, Mask enough) {
    const R forgetting = L::at(feed.factor, t);
    const Mask counts = value(L::at(feed.weight, t)) > 0;
    cost = fused(forgetting, cost, squared_error);
    degrees = fused(forgetting, degrees, only(counts & enough, constant<R>(1)));
  }

  RLS_INLINE void store(const State<N, L>& state) const {
    state.put(kRlsFields.residual_energy, cost);
    state.put(kRlsFields.degrees, degrees);
    state.put(kRlsFields.rows, rows);
  }

  R cost;
  R degrees;
  Pack rows;
};

// What a sample adds to the least cost.
template <class N, class R>
RLS_INLINE R squared_error(N error, R conversion, R weight) {
  return weight * inner(error, error * conversion);
}

// A row as the limiter sees it.
struct Uncertainty {
  // `probed` is xᵀPx*/λ, which only a row of weight 0 needs.
  RLS_INLINE Uncertainty(Pack variance, Pack probed, Pack forgetting, Pack weight)
      : weight(weight), leverage(forgetting * select(weight > 0, variance - 1, probed)) {}

  // `change` is the prediction less the fallback, squared.
  RLS_INLINE Mask withholds(const Limiter& limiter, Pack change, Pack residual_energy) const {
    const Pack spread = leverage / select(weight > 0, weight, splat(1));
    return Limiter::is_uncertain(leverage) & limiter.is_noise(change, spread, residual_energy);
  }
  RLS_INLINE bool matters() const { return some(Limiter::is_uncertain(leverage)); }

  Pack weight;
  Pack leverage;
};

template <class N, class L>
class Rls {
  using R = RealOf<N>;

 public:
  Rls(const Call& call, Index capacity, Arena& arena, bool followed = false)
      : levels(call, capacity, arena),
        triangle(call, capacity, arena, followed),
        per_sample(call, levels, arena),
        conversions(arena.array<R>(packs<L>(capacity))),
        variances(arena.array<Pack>(packs<L>(capacity))),
        size_(size_of(call)),
        forecasts_(arena.array<R>(packs<L>(capacity))),
        squared_errors_(arena.array<R>(packs<L>(capacity))) {}

  Mask learn(const State<N, L>& state, const Feed<N, L>& feed, const Signals<N, L>& signals) const {
    levels.measure(feed);
    levels.track_level(state, feed);
    // Across channels both ways give the same bits, and one sample alone would go with idle ones.
    if (per_sample.per_weight || feed.elapsing() || (L::kWidth == 1 && feed.count == 1)) {
      for (Index t = 0; t < feed.count; ++t) {
        R spread{};
        const Row<N> row = feed.row(t);
        const bool probed = some(value(row.weight) == 0);
        const RowCarry<N> carry = per_sample.learn(state, row, t, probed ? &spread : nullptr);
        levels.add_spread(t, value(spread));
        if (feed.elapsing())
          L::put(forecasts_, t, feed.forecast_variance(t, spread, constant<R>(1)));
        L::put(signals.prediction, t, carry.prediction);
        L::put(conversions, t, carry.conversion);
      }
    } else {
      triangle.cross(state, feed, levels, signals.prediction, conversions);
    }

    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      const N error = feed.d[b] - signals.prediction[b];
      signals.posterior_error.set(b, error * conversions[b]);
      const R variance = reciprocal(conversions[b]);
      variances.set(b, value(variance));
      signals.variance.set(
          b, feed.elapsing() ? select(feed.seen(b), variance, forecasts_[b]) : variance);
      squared_errors_.set(b, squared_error(error, conversions[b], feed.weight[b]));
    }
    if (limits_prediction(state)) limit_predictions(state, feed, signals);
    return add_up(state, feed);
  }

  RLS_INLINE Uncertainty uncertainty(const Feed<N, L>& feed, Index t) const {
    return {L::at(variances, t), L::at(levels.spreads, levels.place(t)),
            value(L::at(feed.factor, t)), value(L::at(feed.weight, t))};
  }

  const Levels<N, L> levels;
  const std::conditional_t<L::kWidth == 1, Rows<N>, Wavefront<N>> triangle;
  const PerSample<N, L> per_sample;
  const Array<R> conversions;
  const Array<Pack> variances;  // Their reciprocals.

 private:
  RLS_INLINE void limit_predictions(const State<N, L>& state, const Feed<N, L>& feed,
                                    const Signals<N, L>& signals) const {
    Limiter limiter = Limiter::load(state, kRlsFields);
    Pack cost = value(state.get(kRlsFields.residual_energy));
    for (Index t = 0; t < feed.count; ++t) {
      const Pack variance = L::at(variances, t);
      const Pack forgetting = value(L::at(feed.factor, t));
      const Uncertainty row = uncertainty(feed, t);
      if (__builtin_expect(row.matters(), 0)) {
        const N prediction = L::at(signals.prediction, t);
        const N fallback = dot<L>(state[kRlsFields.initial_weights], feed.row(t).x, size_);
        const Mask withheld = row.withholds(limiter, value(abs2(prediction - fallback)), cost);
        L::put(signals.prediction, t, select(withheld, fallback, prediction));
      }
      limiter.track(only(row.weight > 0, value(abs2(L::at(feed.d, t)))), variance, forgetting);
      cost = fused(forgetting, cost, value(L::at(squared_errors_, t)));
    }
    limiter.store(state, kRlsFields);
  }

  // Returns the sum of the guard's masks.
  RLS_INLINE Mask add_up(const State<N, L>& state, const Feed<N, L>& feed) const {
    Sums<N, L> sums(state);
    Mask guarded{};
    if (some(sums.rows < Real(size_)) || levels.any_marks(feed.count)) {
      for (Index t = 0; t < feed.count; ++t) {
        const Mask enough = sums.add(feed, t, L::at(squared_errors_, t), size_);
        const Pack mark = L::at(levels.marks, levels.place(t));
        guarded += mark >= select(enough, splat(levels.kRounded), splat(levels.kUnderflowed));
      }
    } else {
      for (Index t = 0; t < feed.count; ++t) {
        sums.add_beyond_start(feed, t, L::at(squared_errors_, t), ~Mask{});
      }
    }
    sums.store(state);
    return guarded;
  }

  const Index size_;
  const Array<R> forecasts_;  // The variances of missing rows.
  const Array<R> squared_errors_;
};

}  // namespace
}  // namespace rls
