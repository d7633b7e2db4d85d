// The floors and the rule for silence. See guard.py.
#pragma once

#include "state.h"

namespace rls {
namespace {

enum GuardSetting { kRegularizationFloor, kDefaultShare, kSilentFade };

// What one sample does to the energies that belong to one signal.
template <class R>
struct Forgetting {
  R factor;
  R first;  // Replaces the energy if it is not zero.
  R floor;  // The floor that rounding sets.

  RLS_INLINE R start(R energy) const { return select(value(first) == 0, energy, first); }
  RLS_INLINE R apply(R energy, R regularization_floor, Mask& lifted) const {
    energy = at_least(start(energy) * factor, regularization_floor);
    lifted = value(energy) < value(floor);
    return select(lifted, floor, energy);
  }
};

template <class R>
RLS_INLINE R first_energy(R signal_energy, Mask audible, R power, R share) {
  return only(value(signal_energy) == 0, select(audible, share * power, constant<R>(1)));
}

template <class R>
RLS_INLINE R fade_factor(R faded, Mask silent, R forgetting, R limit) {
  if (!some(silent)) return forgetting;
  return select(silent, at_least(forgetting, limit * reciprocal(faded)), forgetting);
}

// In the reverse passes, `bar` names the gradient of the loss for a variable.

// Takes the gradient for the result of `apply`, and returns that for its `energy`.
RLS_INLINE Pack apply_reverse(const Forgetting<Pack>& rule, Pack energy, Pack regularization_floor,
                              Pack bar, Forgetting<Pack>& rule_bar,
                              Pack& regularization_floor_bar) {
  const Pack start = rule.start(energy), faded = start * rule.factor;
  const Mask lifted = at_least(faded, regularization_floor) < rule.floor;
  rule_bar.floor += only(lifted, bar);
  bar = only(~lifted, bar);
  regularization_floor_bar += only(faded < regularization_floor, bar);
  bar = only(~(faded < regularization_floor), bar);
  rule_bar.factor += bar * start;
  rule_bar.first += only(rule.first != 0, bar * rule.factor);
  return only(rule.first == 0, bar * rule.factor);
}

// Takes the gradients for the factor and the next `faded`, and returns that for `forgetting`.
RLS_INLINE Pack fade_reverse(Pack faded, Mask silent, Pack forgetting, Pack factor, Pack factor_bar,
                             Pack& faded_bar) {
  const Mask held = factor > forgetting;
  faded_bar = only(silent, faded_bar);
  factor_bar += faded_bar * faded;
  faded_bar = faded_bar * factor - only(held, factor_bar * factor / faded);
  return only(~held, factor_bar);
}

}  // namespace
}  // namespace rls
