// Withholding a prediction that would be mostly noise. See limiter.py, for the constants too.
#pragma once

#include "runtime/state.h"

namespace rls {
namespace {

constexpr Real kLeastSpread = 9;
constexpr Real kPeakDeviations = 3;
constexpr Real kSignificantDeviations = 6;
constexpr Real kExactFit = 100;

template <class N, class L>
RLS_INLINE bool limits_prediction(const State<N, L>& state) {
  return some(value(state[kGuarded.limits_prediction]) > 0);
}

struct Limiter {
  template <class N, class L, class Fields>
  static RLS_INLINE Limiter load(const State<N, L>& state, const Fields& fields) {
    return {state.get(fields.redundancy), state.get(fields.peak)};
  }

  template <class N, class L, class Fields>
  RLS_INLINE void store(const State<N, L>& state, const Fields& fields) const {
    state.put(fields.redundancy, redundancy);
    state.put(fields.peak, peak);
  }

  // Only then can a prediction be withheld. `leverage` is xᵀPx* times the row's weight.
  static RLS_INLINE Mask is_uncertain(Pack leverage) { return leverage > kLeastSpread; }

  // `change` is the prediction less the fallback, squared.
  RLS_INLINE Mask is_noise(Pack change, Pack spread, Pack residual_energy) const {
    const Pack rows = larger(redundancy, splat(2));
    const Pack widening = 1 + 6 / rows;
    const Pack variance = residual_energy / rows * spread * (widening * widening);
    const Mask harmless = kPeakDeviations * kPeakDeviations * variance <= peak;
    const Mask significant = kSignificantDeviations * kSignificantDeviations * variance <= change;
    return ~((redundancy > 2) & (harmless | significant));
  }

  // `power` is that of d, or zero if the row does not count.
  RLS_INLINE void track(Pack power, Pack variance, Pack forgetting) {
    redundancy =
        fused(forgetting, redundancy, only((power > 0) & (variance < kExactFit), splat(1)));
    peak = larger(peak, power);
  }

  // After a row of this leverage and weight. See `limiter.track_reach`.
  RLS_INLINE Pack reach(Pack leverage, Pack weight, Pack residual_energy, Pack input_energy,
                        Pack old) const {
    const Pack share = redundancy / (redundancy + 6);
    const Pack harmless = weight * peak * redundancy * (share * share) /
                          (kPeakDeviations * kPeakDeviations * residual_energy + kTiny);
    const Pack most =
        smaller(larger(only(redundancy > 2, harmless), splat(kLeastSpread)), splat(1 / kEpsilon));
    const Pack found = smaller(input_energy / weight * most, splat(1 / kTiny));
    return only(leverage <= most, select(leverage < kExactFit - 1, found, old));
  }

  Pack redundancy;
  Pack peak;
};

}  // namespace
}  // namespace rls
