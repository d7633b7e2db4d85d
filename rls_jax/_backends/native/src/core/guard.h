// The rules for rounding and silence, each beside its reverse. See guard.py.
//
// In a reverse, `bar` names the gradient of the loss for a variable.
#pragma once

#include "runtime/state.h"

namespace rls {
namespace {

// The factor to forget by. A silence fades the past only down to `limit`.
template <class R>
RLS_INLINE R fade(R silent_decay, Mask silent, R forgetting, Pack limit) {
  if (!some(silent)) return forgetting;
  const R least = at_most(without_tangent<R>(limit) * reciprocal(silent_decay), constant<R>(1));
  return select(silent, at_least(forgetting, least), forgetting);
}

// Takes the gradients for the factor and the next `silent_decay`, and returns that for
// `forgetting`.
RLS_INLINE Pack fade_reverse(Pack silent_decay, Mask silent, Pack forgetting, Pack limit,
                             Pack factor_bar, Pack& faded_bar) {
  faded_bar = only(silent, faded_bar);
  if (!some(silent)) return factor_bar;
  const Pack factor = fade(silent_decay, silent, forgetting, limit);
  const Mask held = factor > forgetting;
  const Mask by_limit = held & ~(limit * reciprocal(silent_decay) > 1);
  factor_bar += faded_bar * silent_decay;
  faded_bar = faded_bar * factor - only(by_limit, factor_bar * factor / silent_decay);
  return only(~held, factor_bar);
}

// The least energy that the user allows. It is never zero.
template <class N, class L>
RLS_INLINE RealOf<N> least_energy(const State<N, L>& state) {
  return at_least(state[kGuarded.regularization_floor], constant<RealOf<N>>(kTiny));
}

template <class N, class L>
RLS_INLINE void least_energy_reverse(const State<N, L>& state, Pack least_bar,
                                     const State<N, L>& bar) {
  const Mask given = state[kGuarded.regularization_floor] >= kTiny;
  bar.add(kGuarded.regularization_floor, only(given, least_bar));
}

template <class R>
struct Lifted {
  R energy;
  R keep;  // The share of its coefficients that is kept.
};

// `held` is the energy under the user's floor already.
template <class R>
RLS_INLINE Lifted<R> lift(R held, Pack floor) {
  const Mask low = value(held) < floor;
  if (!some(low)) return {held, constant<R>(1)};
  return {select(low, without_tangent<R>(floor), held),
          select(low, held * without_tangent<R>(1 / floor), constant<R>(1))};
}

// Returns the gradient for `held`.
RLS_INLINE Pack lift_reverse(Pack held, Pack floor, Lifted<Pack> bar) {
  const Mask low = held < floor;
  return some(low) ? select(low, bar.keep / floor, bar.energy) : bar.energy;
}

// The reverse of at_least(decayed, least). Returns the gradient for `decayed`.
RLS_INLINE Pack hold_reverse(Pack decayed, Pack least, Pack held_bar, Pack& least_bar) {
  least_bar += only(decayed < least, held_bar);
  return only(~(decayed < least), held_bar);
}

template <class N>
RLS_INLINE N shrink(N coefficient, RealOf<N> keep, N towards) {
  return select(value(keep) < 1, towards + (coefficient - towards) * keep, coefficient);
}

}  // namespace
}  // namespace rls
