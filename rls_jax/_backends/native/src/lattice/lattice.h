// The a priori lattice with error feedback. See lattice.py.
#pragma once

#include "lattice/guard.h"
#include "runtime/forward.h"

namespace rls {
namespace {

// The errors that pass through one pack of stages.
template <class N>
struct Errors {
  N forward;
  N next_forward;
  N backward;
  N next_backward;
};

template <class N, class L>
class Propagation {
 public:
  RLS_INLINE Propagation(N x, Index taps) : sum_(x), forward_(x), backward_(x), taps_(taps) {}

  RLS_INLINE Errors<N> through(const Stages<N>& s, Index b) {
    Errors<N> e;
    const N delayed = s.backward[b];
    e.next_forward = running_product(-s.forward_reflection[b], delayed, sum_);
    e.forward = L::shift(e.next_forward, forward_);
    e.next_backward = add_product(delayed, -s.backward_reflection[b], e.forward);
    e.backward = trim<L>(L::shift(e.next_backward, backward_), b, taps_);
    return e;
  }
  // The prediction from the stages up to each of these.
  RLS_INLINE N predict(const Stages<N>& s, Index b, const Errors<N>& e) {
    return running_product(s.ladder[b], e.backward, prediction);
  }

  N prediction{};

 private:
  static RLS_INLINE N running_product(N a, N b, N& sum) {
    if (L::kWidth > 1) return L::running(a * b, sum);
    sum = add_product(sum, a, b);
    return sum;
  }

  N sum_;
  N forward_;
  N backward_;
  Index taps_;
};

template <class N, class L>
class Lattice {
  using R = RealOf<N>;
  static constexpr const LatticeFields& kFields = kLatticeFields;

 public:
  Lattice(const Call& call, Index, Arena&) : taps_(call.taps) {}

  Mask learn(const State<N, L>& state, const Feed<N, L>& feed, const Signals<N, L>& signals) {
    begin(state);
    return learn_by_steps(*this, state, feed, signals, [](Index) {});
  }

  // Before steps on a state that the last one did not leave.
  RLS_INLINE void begin(const State<N, L>& state) { least_ = least_of_energies(state, taps_); }

  RLS_INLINE Output<N> step(const State<N, L>& state, const Row<N>& row) {
    const LatticeSample<N, L> sample(state, row, taps_);
    const R one = constant<R>(1);
    R factor = sample.factor;
    Pack ridge = value(factor) * state.get(kFields.ridge);
    Pack reached = sample.reached;
    Mask guarded = ~sample.active & is_nonzero(sample.x);
    if (sample.needs_care(state, least_)) {
      const LatticeCare<N, L> care(state, sample);
      const Mask rounded = forget_carefully(state, care, taps_);
      factor = one;
      ridge = only(~care.restart, select(rounded, sample.rounding, ridge));
      guarded |= rounded & ~sample.starting;
      reached = only(~care.restart, reached);
      reached = smaller(reached + only((reached > 0) | sample.active, splat(1)), splat(2 * taps_));
    }
    const R silent_decay = state.get(kFields.faded) * sample.factor;
    state.put(kFields.ridge, ridge);
    state.put(kFields.signal_energy, sample.energy);
    state.put(kFields.faded, select(sample.silent, silent_decay, one));
    state.put(kFields.reached, reached);
    state.put(kFields.sounding, sample.hangover);

    const Stages<N> stages(state);
    const N d = target_of(stages, row);
    Propagation<N, L> signal(sample.x, taps_);
    const R variance = adapt(stages, d, factor, signal);
    const N error = d - signal.prediction;
    const N posterior_error = error * reciprocal(variance);
    const R cost = sample.factor * state.get(kFields.residual_energy);
    state.put(kFields.residual_energy, add_inner(cost, error, posterior_error));
    return {signal.prediction, posterior_error, variance, guarded};
  }

 private:
  // What a pack's ladder update needs.
  struct LadderTerms {
    N backward;
    N weighted;
    N error;
    R energy;
    R variance;
  };

  // d, or at a missing row the prediction.
  RLS_INLINE N target_of(const Stages<N>& s, const Row<N>& row) const {
    if (!some(~row.seen)) return row.d;
    Propagation<N, L> trial(L::at(row.x, 0), taps_);
    for (Index b = 0; b < packs<L>(taps_); ++b) trial.predict(s, b, trial.through(s, b));
    return select(row.seen, row.d, trial.prediction);
  }

  // Returns the variance.
  RLS_INLINE R adapt(const Stages<N>& s, N d, R factor, Propagation<N, L>& signal) {
    const Index taps = taps_;
    const Index count = packs<L>(taps);
    R variance = constant<R>(1);
    R earlier = variance;
    Pack least_forward = splat(kInfinity);
    Pack least_backward = least_forward;

    const auto reflect = [&](Index b, const Errors<N>& e) RLS_LAMBDA -> LadderTerms {
      // Padding with infinite energies learns nothing, and is never the least.
      const R past_forward = pad<L>(factor * s.forward_energy[b], b, taps, kInfinity);
      const R past_backward = pad<L>(factor * s.backward_energy[b], b, taps, kInfinity);
      const N converted = e.forward * s.conversion[b];
      const R forward_energy = add_inner(past_forward, converted, e.forward);
      const N forward_gain = conj(converted) * reciprocal(forward_energy);
      least_forward = smaller(least_forward, value(forward_energy));
      s.forward_energy.set(b, forward_energy);
      s.backward.set(b, e.backward);
      s.forward_reflection.set(b, add_product(s.forward_reflection[b], s.gain[b], e.next_forward));
      s.backward_reflection.set(
          b, add_product(s.backward_reflection[b], forward_gain, e.next_backward));
      const N weighted = conj(e.backward) * reciprocal(past_backward);
      return {e.backward, weighted, d - signal.predict(s, b, e), past_backward,
              L::running(inner(conj(e.backward), weighted), variance)};
    };
    const auto update_ladder = [&](Index b, const LadderTerms& terms) RLS_LAMBDA {
      const R next_conversion = reciprocal(terms.variance);
      const R conversion = L::shift(next_conversion, earlier);
      const N gain = terms.weighted * next_conversion;
      const R backward_energy =
          add_inner(terms.energy, terms.backward * conversion, terms.backward);
      least_backward = smaller(least_backward, value(backward_energy));
      s.ladder.set(b, add_product(s.ladder[b], gain, terms.error));
      s.gain.set(b, gain);
      s.conversion.set(b, conversion);
      s.backward_energy.set(b, backward_energy);
    };

    if constexpr (L::kWidth == 1) {
      for (Index b = 0; b < count; ++b) update_ladder(b, reflect(b, signal.through(s, b)));
    } else {
      // Across taps, a pack's work is one long chain of prefix sums and divisions. Working on three
      // packs at a time, each a part further on, keeps the processor busy.
      Errors<N> errors = signal.through(s, 0);
      LadderTerms terms{};
      for (Index b = 0; b < count; ++b) {
        const Errors<N> ready = errors;
        const LadderTerms before = terms;
        if (b + 1 < count) errors = signal.through(s, b + 1);
        terms = reflect(b, ready);
        if (b > 0) update_ladder(b - 1, before);
      }
      update_ladder(count - 1, terms);
    }
    least_ = smaller(least_forward, least_backward);
    return variance;
  }

  const Index taps_;
  Pack least_;
};

}  // namespace
}  // namespace rls
