// What a sample does to a lattice before it passes through. See `forget` in _filters/lattice.py.
#pragma once

#include "core/guard.h"
#include "runtime/feed.h"

namespace rls {
namespace {

// The arrays with an element for each stage.
template <class N>
struct Stages {
  template <class L>
  RLS_INLINE explicit Stages(const State<N, L>& state)
      : forward_reflection(state[kLatticeFields.forward_reflection]),
        backward_reflection(state[kLatticeFields.backward_reflection]),
        ladder(state[kLatticeFields.ladder]),
        backward(state[kLatticeFields.backward]),
        gain(state[kLatticeFields.gain]),
        conversion(state[kLatticeFields.conversion]),
        forward_energy(state[kLatticeFields.forward_energy]),
        backward_energy(state[kLatticeFields.backward_energy]) {}

  Array<N> forward_reflection;
  Array<N> backward_reflection;
  Array<N> ladder;
  Array<N> backward;
  Array<N> gain;
  Array<RealOf<N>> conversion;
  Array<RealOf<N>> forward_energy;
  Array<RealOf<N>> backward_energy;
};

// What a sample means to all stages alike.
template <class N, class L>
struct LatticeSample {
  using R = RealOf<N>;
  static constexpr const LatticeFields& kFields = kLatticeFields;

  RLS_INLINE LatticeSample(const State<N, L>& state, const Row<N>& row, Index taps)
      : x(L::at(row.x, 0)), power(abs2(x)), active(value(power) >= kQuietest) {
    hangover = select(active, splat(taps), larger(state.get(kFields.sounding) - 1, Pack{}));
    silent = hangover == 0;
    forgetting = select(silent & ~row.seen, constant<R>(1), row.forgetting);
    factor = fade(state.get(kFields.faded), silent, forgetting, splat(kSilentFade));
    const Pack old = state.get(kFields.signal_energy);
    const Mask leaps = active & (value(factor) * old < value(state[kFields.leap_share] * power));
    restart = (old == 0) | (value(factor) <= kRestart) | leaps;
    energy = select(active, fused(value(factor), old, value(power)), only(~restart, old));
    rounding = only(~silent, value(state[kFields.rounding_share]) * energy);
    reached = state.get(kFields.reached);
    starting = restart | (reached < Real(2 * taps));
    rounding = select(starting, kStartingShare * rounding, rounding);
  }

  // Whether the energies, of which `least` is the least, take more than a product with `factor`.
  RLS_INLINE bool needs_care(const State<N, L>& state, Pack least) const {
    const Pack threshold = larger(rounding, value(least_energy(state)));
    return some(starting | (value(factor) * least < threshold));
  }

  N x;
  R power;
  Mask active;
  Mask silent;
  Mask restart;
  Mask starting;
  R forgetting;
  R factor;
  Pack energy;
  Pack rounding;
  Pack hangover;
  Pack reached;
};

// The rest of the guard's decisions, for a sample that needs care.
template <class N, class L>
struct LatticeCare {
  using R = RealOf<N>;
  static constexpr const LatticeFields& kFields = kLatticeFields;

  RLS_INLINE LatticeCare(const State<N, L>& state, const LatticeSample<N, L>& sample)
      : least(least_energy(state)),
        factor(sample.factor),
        restart(sample.restart),
        renewed(select(sample.active, state[kFields.restart_share] * sample.power, constant<R>(1))),
        floor(sample.rounding),
        first_waiting(select(sample.reached > 0, sample.reached, splat(kInfinity))) {}

  // A stage forgets nothing while it waits for the signal.
  RLS_INLINE Mask is_waiting(Index pack) const {
    return L::offsets() + Real(pack * L::kWidth) >= first_waiting;
  }
  RLS_INLINE R backward_factor(Index pack) const {
    return select(is_waiting(pack), constant<R>(1), factor);
  }

  RLS_INLINE Lifted<R> limit(R decayed) const {
    const Lifted<R> lifted = lift(at_least(select(restart, renewed, decayed), least), floor);
    return {lifted.energy, only(~restart, lifted.keep)};
  }

  R least;
  R factor;
  Mask restart;
  R renewed;  // The δ of a fresh start.
  Pack floor;
  Pack first_waiting;
};

// Brings the stages to where the sample meets them. Returns where an energy was rounding noise.
template <class N, class L>
__attribute__((noinline)) Mask forget_carefully(const State<N, L>& state,
                                                const LatticeCare<N, L> care, Index taps) {
  using R = RealOf<N>;
  const Stages<N> s(state);
  Pack least = splat(kInfinity);
  for (Index b = 0; b < packs<L>(taps); ++b) {
    const R forward = pad<L>(care.factor * s.forward_energy[b], b, taps, kInfinity);
    const R backward = pad<L>(care.backward_factor(b) * s.backward_energy[b], b, taps, kInfinity);
    least = smaller(least, smaller(value(forward), value(backward)));
    s.forward_energy.set(b, forward);
    s.backward_energy.set(b, backward);
  }
  if (!some(care.restart | (least < larger(value(care.least), care.floor)))) return Mask{};

  for (Index b = 0; b < packs<L>(taps); ++b) {
    const Lifted<R> forward = care.limit(s.forward_energy[b]);
    const Lifted<R> backward = care.limit(s.backward_energy[b]);
    s.forward_energy.set(b, forward.energy);
    s.backward_energy.set(b, backward.energy);
    if (!some(smaller(value(forward.keep), value(backward.keep)) < 1)) continue;
    s.forward_reflection.set(b, s.forward_reflection[b] * backward.keep);
    s.backward_reflection.set(b, s.backward_reflection[b] * forward.keep);
    s.ladder.set(b, s.ladder[b] * backward.keep);
    s.gain.set(b, s.gain[b] * backward.keep);
    s.backward.set(b, only(~care.restart, s.backward[b]));
    s.conversion.set(b, select(care.restart, constant<R>(1), s.conversion[b]));
  }
  return ~care.restart & L::any(larger(least, value(care.least)) < care.floor);
}

// The least of a lattice's energies, lane by lane.
template <class N, class L>
RLS_INLINE Pack least_of_energies(const State<N, L>& state, Index taps) {
  const Stages<N> s(state);
  Pack least = splat(kInfinity);
  for (Index b = 0; b < packs<L>(taps); ++b) {
    const Pack both = smaller(value(s.forward_energy[b]), value(s.backward_energy[b]));
    least = smaller(least, pad<L>(both, b, taps, kInfinity));
  }
  return least;
}

}  // namespace
}  // namespace rls
