// The a priori lattice with error feedback. See lattice.py.
#pragma once

#include "feed.h"
#include "guard.h"

namespace rls {
namespace {

template <class N>
struct LatticeFields {
  using R = RealOf<N>;
  RLS_INLINE explicit LatticeFields(const State& s)
      : forward_reflection(s[kCore]),
        backward_reflection(s[kCore + 1]),
        ladder(s[kCore + 2]),
        backward(s[kCore + 3]),
        gain(s[kCore + 4]),
        conversion(s[kCore + 5]),
        forward_energy(s[kCore + 6]),
        backward_energy(s[kCore + 7]),
        signal_energy(s[kCore + 8]),
        faded(s[kCore + 9]),
        residual_energy(s[kCore + 10]),
        reached(s[kCore + 11]),
        sounding(s[kCore + 12]),
        settings(s[kSettings]) {}

  Array<N> forward_reflection, backward_reflection, ladder, backward, gain;
  Array<R> conversion, forward_energy, backward_energy, signal_energy, faded, residual_energy;
  Array<Pack> reached, sounding;
  Array<R> settings;
};

// What a sample means to all stages alike.
template <class N, class L>
struct LatticeSample {
  using R = RealOf<N>;
  RLS_INLINE LatticeSample(const LatticeFields<N>& s, const Row<N>& row, Index taps)
      : x(L::at(row.x, 0)), power(abs2(x)), audible(value(power) >= kQuietest) {
    sounding = select(audible, splat(taps), at_least(L::at(s.sounding, 0) - 1, Pack{}));
    silent = sounding == 0;
    forgetting = select(silent & ~row.seen, constant<R>(1), row.forgetting);
    const R energy = L::at(s.signal_energy, 0);
    rule.factor =
        fade_factor(L::at(s.faded, 0), silent, forgetting, L::at(s.settings, kSilentFade));
    signal_energy = select(audible, rule.factor * energy + power, energy);
    rule.first = first_energy(energy, audible, power, L::at(s.settings, kDefaultShare));
    rule.floor = signal_energy * constant<R>(kEpsilon);
    reached = L::at(s.reached, 0);
    first_waiting = select(reached > 0, reached, splat(kInfinity));
  }

  RLS_INLINE Forgetting<R> backward_rule(Pack stage) const {
    return {select(stage >= first_waiting, constant<R>(1), rule.factor), rule.first, rule.floor};
  }

  N x;
  R power;
  Mask audible, silent;
  R forgetting, signal_energy;
  Pack sounding, reached, first_waiting;
  Forgetting<R> rule;
};

// The errors that pass through one pack of stages.
template <class N>
struct Errors {
  N forward, next_forward, backward, next_backward;
};

template <class N, class L>
class Propagation {
 public:
  RLS_INLINE Propagation(N x, Index taps) : sum_(x), forward_(x), backward_(x), taps_(taps) {}

  RLS_INLINE Errors<N> through(const LatticeFields<N>& s, Index b) {
    Errors<N> e;
    const N delayed = s.backward[b];
    e.next_forward = L::running(-(s.forward_reflection[b] * delayed), sum_);
    e.forward = L::shift(e.next_forward, forward_);
    e.next_backward = add_product(delayed, -s.backward_reflection[b], e.forward);
    e.backward = L::shift(e.next_backward, backward_);
    if constexpr (L::kWidth > 1) e.backward = trim<L>(e.backward, b, taps_);
    return e;
  }
  // The prediction from the stages up to each of these.
  RLS_INLINE N predict(const LatticeFields<N>& s, Index b, const Errors<N>& e) {
    return L::running(s.ladder[b] * e.backward, prediction);
  }

  N prediction{};

 private:
  N sum_, forward_, backward_;
  Index taps_;
};

// d, or at a missing row the prediction.
template <class L, class N>
RLS_INLINE N lattice_target(const LatticeFields<N>& s, const Row<N>& row, Index taps) {
  if (!row.gaps || !some(~row.seen)) return row.d;
  Propagation<N, L> trial(L::at(row.x, 0), taps);
  for (Index b = 0; b < packs<L>(taps); ++b) trial.predict(s, b, trial.through(s, b));
  return select(row.seen, row.d, trial.prediction);
}

template <class N, class L>
class Lattice {
  using R = RealOf<N>;

 public:
  Lattice(const Call& call, Arena&) : taps_(call.taps) {}

  RLS_INLINE Output<N> step(const State& state, const Row<N>& row) {
    const LatticeFields<N> s(state);
    const Index taps = taps_;
    const LatticeSample<N, L> sample(s, row, taps);
    const N d = lattice_target<L>(s, row, taps);
    const R floor = L::at(s.settings, kRegularizationFloor), one = constant<R>(1);
    Propagation<N, L> signal(sample.x, taps);
    R variance = one;
    Mask lifted{};
    // Most samples find the start long past and no floor set, and can skip looking for either.
    if (some((value(sample.rule.first) != 0) | (sample.reached < Real(taps)) |
             (value(floor) != 0))) {
      adapt(s, d, signal, variance, lifted, [&](Index b, R& forward, R& backward) RLS_LAMBDA {
        Mask first, second;
        forward = sample.rule.apply(forward, floor, first);
        backward =
            sample.backward_rule(L::offsets() + Real(b * L::kWidth)).apply(backward, floor, second);
        return first | second;
      });
    } else {
      adapt(s, d, signal, variance, lifted, [&](Index b, R& forward, R& backward) RLS_LAMBDA {
        forward = forward * sample.rule.factor, backward = backward * sample.rule.factor;
        const Pack least =
            select(value(forward) < value(backward), value(forward), value(backward));
        forward = at_least(forward, sample.rule.floor),
        backward = at_least(backward, sample.rule.floor);
        return least < value(sample.rule.floor);
      });
    }

    const N error = d - signal.prediction, posterior_error = error * reciprocal(variance);
    L::put(s.residual_energy, 0,
           sample.rule.factor * L::at(s.residual_energy, 0) + inner(error, posterior_error));
    L::put(s.signal_energy, 0, sample.signal_energy);
    L::put(s.faded, 0, select(sample.silent, L::at(s.faded, 0) * sample.rule.factor, one));
    L::put(s.sounding, 0, sample.sounding);
    const Mask full = sample.reached >= Real(taps), started = (sample.reached > 0) | sample.audible;
    L::put(s.reached, 0, sample.reached + only(started & ~full, splat(1)));
    const Mask guarded = (L::any(lifted) & full) | (~sample.audible & is_nonzero(sample.x));
    return {signal.prediction, posterior_error, variance, guarded};
  }

 private:
  // What a pack's ladder update needs.
  struct Rung {
    N backward, weighted, error;
    R energy, variance;
  };

  template <class Forget>
  RLS_INLINE void adapt(const LatticeFields<N>& s, N d, Propagation<N, L>& signal, R& variance,
                        Mask& lifted, Forget forget) const {
    const Index taps = taps_, count = packs<L>(taps);
    R earlier = constant<R>(1);
    const auto reflect = [&](Index b, const Errors<N>& e) RLS_LAMBDA -> Rung {
      R forward_energy = s.forward_energy[b], backward_energy = s.backward_energy[b];
      const Mask raised = forget(b, forward_energy, backward_energy);
      lifted |= L::kWidth > 1 ? trim<L>(raised, b, taps) : raised;
      const N converted = conj(e.forward) * s.conversion[b];
      forward_energy = forward_energy + inner(converted, conj(e.forward));
      const N forward_gain = converted * reciprocal(forward_energy);
      s.forward_energy.set(b, forward_energy), s.backward.set(b, e.backward);
      s.forward_reflection.set(b, add_product(s.forward_reflection[b], s.gain[b], e.next_forward));
      s.backward_reflection.set(
          b, add_product(s.backward_reflection[b], forward_gain, e.next_backward));
      const N weighted = conj(e.backward) * reciprocal(backward_energy);
      return {e.backward, weighted, d - signal.predict(s, b, e), backward_energy,
              L::running(inner(conj(e.backward), weighted), variance)};
    };
    const auto climb = [&](Index b, const Rung& rung) RLS_LAMBDA {
      const R next_conversion = reciprocal(rung.variance);
      const R conversion = L::shift(next_conversion, earlier);
      const N gain = rung.weighted * next_conversion;
      s.ladder.set(b, add_product(s.ladder[b], gain, rung.error));
      s.gain.set(b, gain), s.conversion.set(b, conversion);
      s.backward_energy.set(b, rung.energy + conversion * abs2(rung.backward));
    };
    if constexpr (L::kWidth == 1) {
      for (Index b = 0; b < count; ++b) climb(b, reflect(b, signal.through(s, b)));
      return;
    }
    // Across taps, a pack's work is one long chain of prefix sums and divisions. Working on three
    // packs at a time, each a part further on, keeps the processor busy.
    Errors<N> errors = signal.through(s, 0);
    Rung rung{};
    for (Index b = 0; b < count; ++b) {
      const Errors<N> ready = errors;
      const Rung before = rung;
      if (b + 1 < count) errors = signal.through(s, b + 1);
      rung = reflect(b, ready);
      if (b > 0) climb(b - 1, before);
    }
    climb(count - 1, rung);
  }

  const Index taps_;
};

}  // namespace
}  // namespace rls
