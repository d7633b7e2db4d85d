// The reverse of one step of the lattice.
#pragma once

#include "lattice.h"
#include "reverse.h"

namespace rls {
namespace {

template <class N>
class LatticeReverse {
  using L = AcrossChannels;

 public:
  LatticeReverse(const Call& call, Arena& arena)
      : taps_(call.taps),
        forward_(arena.array<N>(taps_ + 1)),
        backward_(arena.array<N>(taps_ + 1)),
        predictions_(arena.array<N>(taps_)),
        inverses_(arena.array<Pack>(taps_)),
        conversions_(arena.array<Pack>(taps_ + 1)) {}

  // Turns `state_bar` from the gradient for the next state into that for `before`.
  RLS_INLINE void step(const State& before, const Row<N>& row, const Output<N>& output_bar,
                       const State& state_bar, RowBar<N>& row_bar) {
    const LatticeFields<N> s(before), bar(state_bar);
    const LatticeSample<N, L> sample(s, row, taps_);
    const Pack floor = s.settings[kRegularizationFloor];
    recompute(s, sample, floor);
    const N d = select(row.seen, row.d, predictions_[taps_ - 1]),
            error = d - predictions_[taps_ - 1];

    const Pack cost_bar = bar.residual_energy[0];
    Forgetting<Pack> rule_bar{cost_bar * s.residual_energy[0], Pack{}, Pack{}};
    bar.residual_energy.set(0, cost_bar * sample.rule.factor);
    N d_bar = (output_bar.posterior_error + error * (2 * cost_bar)) * conversions_[taps_];
    N prediction_bar = output_bar.prediction - d_bar;
    if (row.gaps) {  // At a missing row, what the stages will pass to d belongs to the prediction.
      N sum = d_bar;
      for (Index m = 0; m < taps_; ++m) sum = add_product(sum, bar.ladder[m], conj(gain(m)));
      prediction_bar = prediction_bar + only(~row.seen, sum);
    }
    // The gradients for what leaves the stage at hand.
    Pack conversion_bar = inner(output_bar.posterior_error + error * cost_bar, error);
    Pack variance_bar = output_bar.variance, floor_bar{};
    N forward_bar{}, backward_bar{};

    for (Index m = taps_ - 1; m >= 0; --m) {
      const N forward = forward_[m], backward = backward_[m], delayed = s.backward[m];
      const Pack inverse = inverses_[m], next_conversion = conversions_[m + 1];
      const N weighted = conj(backward) * inverse;

      // The ladder and the backward energy.
      const N ladder_bar = bar.ladder[m], error_bar = ladder_bar * conj(gain(m));
      const N gain_bar = add_product(bar.gain[m], ladder_bar, conj(d - predictions_[m]));
      d_bar = d_bar + error_bar, prediction_bar = prediction_bar - error_bar;
      bar.ladder.set(m, add_product(ladder_bar, prediction_bar, conj(backward)));
      variance_bar -=
          (conversion_bar + inner(gain_bar, weighted)) * next_conversion * next_conversion;
      const Pack energy_bar = bar.backward_energy[m];
      const N pulled = gain_bar * (next_conversion * inverse);
      const N own_bar = bar.backward[m] + prediction_bar * conj(s.ladder[m]) + conj(pulled) +
                        conj(weighted) * (2 * variance_bar) +
                        backward * (2 * energy_bar * conversions_[m]);
      conversion_bar = bar.conversion[m] + energy_bar * abs2(backward);
      Forgetting<Pack> waiting_bar{Pack{}, rule_bar.first, rule_bar.floor};
      bar.backward_energy.set(
          m, apply_reverse(sample.backward_rule(splat(m)), s.backward_energy[m], floor,
                           energy_bar - inner(pulled + weighted * variance_bar, weighted),
                           waiting_bar, floor_bar));
      rule_bar = {rule_bar.factor + only(splat(m) < sample.first_waiting, waiting_bar.factor),
                  waiting_bar.first, waiting_bar.floor};

      // The reflection coefficients and the forward energy.
      Mask lifted;
      const Pack old_conversion = s.conversion[m];
      const Pack forward_inverse = 1 / (sample.rule.apply(s.forward_energy[m], floor, lifted) +
                                        old_conversion * abs2(forward));
      const N forward_gain = conj(forward) * (old_conversion * forward_inverse);
      const N kf_bar = bar.forward_reflection[m], kb_bar = bar.backward_reflection[m];
      const N next_backward_bar = add_product(backward_bar, kb_bar, conj(forward_gain));
      const N next_forward_bar = add_product(forward_bar, kf_bar, conj(s.gain[m]));
      const N converted_bar = kb_bar * conj(backward_[m + 1]) * forward_inverse;
      const Pack forward_energy_bar = bar.forward_energy[m] - inner(converted_bar, forward_gain);
      bar.gain.set(m, kf_bar * conj(forward_[m + 1]));
      bar.conversion.set(m,
                         inner(converted_bar, conj(forward)) + forward_energy_bar * abs2(forward));
      bar.forward_energy.set(m, apply_reverse(sample.rule, s.forward_energy[m], floor,
                                              forward_energy_bar, rule_bar, floor_bar));
      bar.forward_reflection.set(m, add_product(kf_bar, -next_forward_bar, conj(delayed)));
      bar.backward_reflection.set(m, add_product(kb_bar, -next_backward_bar, conj(forward)));
      bar.backward.set(
          m, add_product(next_backward_bar, -next_forward_bar, conj(s.forward_reflection[m])));
      forward_bar =
          add_product(next_forward_bar, -next_backward_bar, conj(s.backward_reflection[m])) +
          (conj(converted_bar) + forward * (2 * forward_energy_bar)) * old_conversion;
      backward_bar = own_bar;
    }
    bar.settings.add(kRegularizationFloor, floor_bar);
    row_bar.d = row_bar.d + d_bar;

    const Pack next_bar = bar.signal_energy[0] + kEpsilon * rule_bar.floor;
    const Pack power_bar =
        only(sample.audible, next_bar + s.settings[kDefaultShare] * rule_bar.first);
    bar.signal_energy.set(0, select(sample.audible, next_bar * sample.rule.factor, next_bar));
    Pack faded_bar = bar.faded[0];
    const Pack forgetting_bar = fade_reverse(
        s.faded[0], sample.silent, sample.forgetting, sample.rule.factor,
        rule_bar.factor + only(sample.audible, next_bar * s.signal_energy[0]), faded_bar);
    bar.faded.set(0, faded_bar);
    row_bar.forgetting += only(row.seen | ~sample.silent, forgetting_bar);
    row_bar.x.add(0, forward_bar + backward_bar + sample.x * (2 * power_bar));
  }

 private:
  RLS_INLINE void recompute(const LatticeFields<N>& s, const LatticeSample<N, L>& sample,
                            Pack floor) const {
    Propagation<N, L> signal(sample.x, taps_);
    Pack variance = splat(1);
    forward_.set(0, sample.x), backward_.set(0, sample.x), conversions_.set(0, variance);
    for (Index m = 0; m < taps_; ++m) {
      const Errors<N> e = signal.through(s, m);
      Mask lifted;
      const Pack inverse =
          1 / sample.backward_rule(splat(m)).apply(s.backward_energy[m], floor, lifted);
      variance += inner(e.backward * inverse, e.backward);
      forward_.set(m + 1, e.next_forward), backward_.set(m + 1, e.next_backward);
      predictions_.set(m, signal.predict(s, m, e)), inverses_.set(m, inverse),
          conversions_.set(m + 1, 1 / variance);
    }
  }

  RLS_INLINE N gain(Index m) const {
    return conj(backward_[m]) * (inverses_[m] * conversions_[m + 1]);
  }

  const Index taps_;
  const Array<N> forward_, backward_, predictions_;
  const Array<Pack> inverses_, conversions_;
};

}  // namespace
}  // namespace rls
