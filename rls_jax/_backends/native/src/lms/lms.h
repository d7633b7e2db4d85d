// The stochastic gradient filters. See lms.py.
#pragma once

#include "core/guard.h"
#include "runtime/forward.h"

namespace rls {
namespace {

template <class N, class L>
class Lms {
  using R = RealOf<N>;
  static constexpr const NlmsFields& kFields = kNlmsFields;

 public:
  Lms(const Call& call, Index, Arena&)
      : size_(size_of(call)), normalized_(call.kind == kNlms), per_weight_(call.per_weight) {}

  Mask learn(const State<N, L>& state, const Feed<N, L>& feed, const Signals<N, L>& signals) {
    tracks_hits_ = normalized_ && some(value(state[kFields.peak_share]) > 0);
    const auto weights = [&](Index, Array<N> to) { copy<L>(to, state[kFields.weights], size_); };
    return learn_by_steps(*this, state, feed, signals, [&](Index t) RLS_LAMBDA {
      signals.readings.keep(feed, t, weights, [] { return Pack{}; });
      if (signals.horizon.rows) signals.horizon.advance(state, feed, t, state[kFields.weights]);
    });
  }

  RLS_INLINE Output<N> step(const State<N, L>& state, const Row<N>& row) const {
    const Array<N> weights = state[kFields.weights];
    const R one = constant<R>(1);
    const R power = row.weight * squared_norm(row.x);
    const R weighted_power = per_weight_ ? row.weight * paced_norm(state, row.x) : power;
    R step = state[kFields.step_size];
    if (normalized_) step = normalize(state, step, power, weighted_power);

    const N prediction = dot<L>(weights, row.x, size_);
    const N error = only(row.seen, row.d - prediction);
    if (tracks_hits_) track_hits(state, row.d, error, value(power) >= kQuietest);
    const N change = error * (step * row.weight);
    for (Index b = 0; b < packs<L>(size_); ++b) {
      const N direction = conj(trim<L>(row.x[b], b, size_));
      const N paced = per_weight_ ? direction * state[kFields.per_weight][b] : direction;
      weights.set(b, add_product(weights[b], paced, change));
    }
    return {prediction, error * (one - step * weighted_power), one, Mask{}};
  }

 private:
  RLS_INLINE R squared_norm(const Array<N>& x) const {
    // Two sums that take turns, since each addition waits four cycles for the one before.
    R older{};
    R newer{};
    for (Index b = 0; b < packs<L>(size_); ++b) {
      const N a = trim<L>(x[b], b, size_);
      const R sum = add_inner(older, a, a);
      older = newer;
      newer = sum;
    }
    return L::total(older + newer);
  }

  RLS_INLINE R paced_norm(const State<N, L>& state, const Array<N>& x) const {
    R sum{};
    for (Index b = 0; b < packs<L>(size_); ++b) {
      sum = fused(state[kFields.per_weight][b], abs2(trim<L>(x[b], b, size_)), sum);
    }
    return L::total(sum);
  }

  // Returns the step of NLMS.
  RLS_INLINE R normalize(const State<N, L>& state, R step_size, R power, R weighted_power) const {
    const R one = constant<R>(1);
    const R exposure = distrust(state, power);
    const R old = state.get(kFields.peak);
    const R following = at_least(state[kFields.peak_decay] * old, power);
    const R peak = select(value(power) >= kQuietest, following, old);
    const R total = state[kFields.regularization] + state[kFields.peak_share] * peak + power;
    const R inverse = reciprocal(select(value(total) < kQuietest, one, total));
    const R step = step_size * inverse;
    const R rate = at_most(step * weighted_power * constant<R>(Real(1) / size_), one);
    state.put(kFields.peak, peak);
    state.put(kFields.exposure, exposure + rate * (inverse - exposure));
    return step;
  }

  RLS_INLINE void track_hits(const State<N, L>& state, N d, N error, Mask active) const {
    const Pack hit = only(value(abs2(d)) > 2 * value(abs2(error)), splat(1));
    const Pack rate = state.get(kFields.hit_rate);
    state.put(kFields.hit_rate, select(active, rate + (hit - rate) * (1 / kHitMemory), rate));
  }

  // Shrinks poor weights that were fitted to far weaker input. Returns their exposure.
  RLS_INLINE R distrust(const State<N, L>& state, R power) const {
    const R exposure = state.get(kFields.exposure);
    const R most = state[kFields.most_exposure];
    Mask loud = value(exposure) * value(power) > value(most);
    if (!some(loud)) return exposure;
    loud &= ~(state.get(kFields.hit_rate) > kTrustedHitRate);
    const R keep = select(loud, most * reciprocal(power) * reciprocal(exposure), constant<R>(1));
    const Array<N> weights = state[kFields.weights];
    for (Index b = 0; b < packs<L>(size_); ++b) {
      weights.set(b, shrink(weights[b], keep, state[kFields.initial_weights][b]));
    }
    return exposure * keep * keep;
  }

  const Index size_;
  const bool normalized_;
  const bool per_weight_;
  bool tracks_hits_ = false;  // Only the default δ needs them.
};

}  // namespace
}  // namespace rls
