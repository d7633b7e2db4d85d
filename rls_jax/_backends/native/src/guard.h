// The rules for rounding, silence and onsets, each beside its reverse. See guard.py.
//
// In a reverse, `bar` names the gradient of the loss for a variable.
#pragma once

#include "state.h"

namespace rls {
namespace {

// The factor to forget by. A silence fades the past only down to `limit`.
template <class R>
RLS_INLINE R fade(R faded, Mask silent, R forgetting, R limit) {
  if (!some(silent)) return forgetting;
  const R least = at_most(limit * reciprocal(faded), constant<R>(1));
  return select(silent, at_least(forgetting, least), forgetting);
}

// Takes the gradients for the factor and the next `faded`, and returns that for `forgetting`.
RLS_INLINE Pack fade_reverse(Pack faded, Mask silent, Pack forgetting, Pack limit, Pack factor_bar,
                             Pack& faded_bar) {
  faded_bar = only(silent, faded_bar);
  if (!some(silent)) return factor_bar;
  const Pack factor = fade(faded, silent, forgetting, limit);
  const Mask held = factor > forgetting;
  const Mask by_limit = held & ~(limit * reciprocal(faded) > 1);
  factor_bar += faded_bar * faded;
  faded_bar = faded_bar * factor - only(by_limit, factor_bar * factor / faded);
  return only(~held, factor_bar);
}

template <class R>
struct Onset {
  R allowed;
  R excess;
  R ceiling;
};

template <class R>
RLS_INLINE Onset<R> onset(R ceiling, R energy, Mask audible, R growth, R headroom) {
  const R allowed = growth * ceiling;
  const R raised = at_least(allowed, energy);
  const R following = at_most(raised, headroom * energy);
  return {allowed, only(audible, raised - allowed), select(audible, following, ceiling)};
}

// Turns `bar.ceiling` into the gradient for the old ceiling, and returns that for the energy.
RLS_INLINE Pack onset_reverse(Pack ceiling, Pack energy, Mask audible, Pack growth, Pack headroom,
                              Onset<Pack>& bar) {
  const Pack allowed = growth * ceiling;
  const Mask exceeds = audible & (allowed < energy);
  const Mask capped = audible & (allowed > headroom * energy);
  const Pack excess_bar = only(exceeds, bar.excess);
  const Pack energy_bar = only(exceeds, bar.ceiling) + only(capped, headroom * bar.ceiling);
  const Pack allowed_bar = bar.allowed + only(audible & ~exceeds & ~capped, bar.ceiling);
  bar.ceiling = growth * (allowed_bar - excess_bar) + only(~audible, bar.ceiling);
  return energy_bar + excess_bar;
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
RLS_INLINE Lifted<R> lift(R held, R floor) {
  const Mask low = value(held) < value(floor);
  if (!some(low)) return {held, constant<R>(1)};
  return {select(low, floor, held), select(low, held * reciprocal(floor), constant<R>(1))};
}

// The reverse of lift(at_least(faded, least), floor). Returns the gradient for `faded`.
RLS_INLINE Pack lift_reverse(Pack faded, Pack least, Pack floor, Lifted<Pack> bar, Pack& least_bar,
                             Pack& floor_bar) {
  const Pack held = at_least(faded, least);
  const Mask low = held < floor;
  Pack held_bar = bar.energy;
  if (some(low)) {
    const Pack scaled = bar.keep / floor;
    floor_bar += only(low, bar.energy - scaled * (held / floor));
    held_bar = select(low, scaled, held_bar);
  }
  least_bar += only(faded < least, held_bar);
  return only(~(faded < least), held_bar);
}

template <class N>
RLS_INLINE N shrink(N coefficient, RealOf<N> keep, N towards) {
  return select(value(keep) < 1, towards + (coefficient - towards) * keep, coefficient);
}

}  // namespace
}  // namespace rls
