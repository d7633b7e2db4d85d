// The reverse of one step of the lattice, across channels.
#pragma once

#include "lattice/lattice.h"
#include "runtime/reverse.h"

namespace rls {
namespace {

template <class N, class L>
class LatticeReverse {
  static_assert(L::kWidth == 1);
  static constexpr const LatticeFields& kFields = kLatticeFields;
  using Sample = LatticeSample<N, L>;

 public:
  LatticeReverse(const Call& call, Stream<Lattice, N, L>& stream, const Blocks& blocks,
                 Arena& arena)
      : stream_(stream),
        lattice_(stream.recursion),
        steps_(stream.state, blocks.spacing, blocks.channels, arena),
        taps_(call.taps),
        met_(call, arena),
        forward_(arena.array<N>(taps_ + 1)),
        backward_(arena.array<N>(taps_ + 1)),
        predictions_(arena.array<N>(taps_)),
        inverses_(arena.array<Pack>(taps_)),
        conversions_(arena.array<Pack>(taps_ + 1)) {}

  void checkpoint(Index, Mask) const {}
  void pass() const { lattice_.learn(stream_.state, stream_.feed, stream_.signals); }

  __attribute__((noinline)) void replay(Index) const {
    lattice_.begin(stream_.state);
    for (Index t = 0; t < stream_.feed.count; ++t) {
      steps_.save(t, stream_.state);
      stream_.signals.put(t, lattice_.step(stream_.state, stream_.feed.row(t)));
    }
  }

  void finish(const State<N, L>&, Mask) const {}

  __attribute__((noinline)) void step(Index t, const Signals<N, L>& signals_bar,
                                      const State<N, L>& bar, RowBar<N>& row_bar) const {
    State<N, L> before = stream_.state;
    steps_.show(t, before, stream_.state);
    const Output<N> output_bar{signals_bar.prediction[t], signals_bar.posterior_error[t],
                               signals_bar.variance[t], Mask{}};
    const Row<N> row = stream_.feed.row(t);
    const Sample sample(before, row, taps_);
    const Pack cost_bar = bar.get(kFields.residual_energy);
    SampleBar sample_bar;
    sample_bar.factor = cost_bar * before.get(kFields.residual_energy);
    bar.put(kFields.residual_energy, cost_bar * sample.factor);

    const bool careful = sample.needs_care(before, least_of_energies(before, taps_));
    if (careful) {
      std::memcpy(met_.data(), before.data(), before.reals() * sizeof(Real));
      forget_carefully(met_, LatticeCare<N, L>(before, sample), taps_);
    }
    const Stages<N> stages(careful ? met_ : before);
    const Pack factor = careful ? splat(1) : sample.factor;
    recompute(stages, sample.x, factor);
    const Pack factor_bar =
        reverse_adapt(stages, factor, row, output_bar, cost_bar, Stages<N>(bar), row_bar);
    if (careful) {
      reverse_forget(before, sample, bar, sample_bar);
    } else {
      sample_bar.factor += factor_bar;
    }
    reverse_sample(before, row, sample, sample_bar, bar, row_bar);
  }

 private:
  struct SampleBar {
    Pack factor{};
    Pack power{};
  };

  RLS_INLINE void recompute(const Stages<N>& s, N x, Pack factor) const {
    Propagation<N, L> signal(x, taps_);
    Pack variance = splat(1);
    forward_.set(0, x);
    backward_.set(0, x);
    conversions_.set(0, variance);
    for (Index m = 0; m < taps_; ++m) {
      const Errors<N> e = signal.through(s, m);
      const Pack inverse = 1 / (factor * s.backward_energy[m]);
      variance += inner(e.backward * inverse, e.backward);
      forward_.set(m + 1, e.next_forward);
      backward_.set(m + 1, e.next_backward);
      predictions_.set(m, signal.predict(s, m, e));
      inverses_.set(m, inverse);
      conversions_.set(m + 1, 1 / variance);
    }
  }

  RLS_INLINE N gain(Index m) const {
    return conj(backward_[m]) * (inverses_[m] * conversions_[m + 1]);
  }

  // Returns the gradient for the factor.
  RLS_INLINE Pack reverse_adapt(const Stages<N>& s, Pack factor, const Row<N>& row,
                                const Output<N>& output_bar, Pack cost_bar, const Stages<N>& bar,
                                RowBar<N>& row_bar) const {
    const N d = select(row.seen, row.d, predictions_[taps_ - 1]);
    const N error = d - predictions_[taps_ - 1];
    N d_bar = (output_bar.posterior_error + error * (2 * cost_bar)) * conversions_[taps_];
    N prediction_bar = output_bar.prediction - d_bar;
    if (some(~row.seen)) {  // There, what the stages will pass to d belongs to the prediction.
      N sum = d_bar;
      for (Index m = 0; m < taps_; ++m) sum = add_product(sum, bar.ladder[m], conj(gain(m)));
      prediction_bar = prediction_bar + only(~row.seen, sum);
    }
    // The gradients for what leaves the stage at hand.
    Pack conversion_bar = inner(output_bar.posterior_error + error * cost_bar, error);
    Pack variance_bar = output_bar.variance;
    N forward_bar{};
    N backward_bar{};
    Pack factor_bar{};

    for (Index m = taps_ - 1; m >= 0; --m) {
      const N forward = forward_[m];
      const N backward = backward_[m];
      const Pack inverse = inverses_[m];
      const Pack next_conversion = conversions_[m + 1];
      const N weighted = conj(backward) * inverse;

      // The ladder and the backward energy.
      const N ladder_bar = bar.ladder[m];
      const N error_bar = ladder_bar * conj(gain(m));
      const N gain_bar = add_product(bar.gain[m], ladder_bar, conj(d - predictions_[m]));
      d_bar = d_bar + error_bar;
      prediction_bar = prediction_bar - error_bar;
      bar.ladder.set(m, add_product(ladder_bar, prediction_bar, conj(backward)));
      variance_bar -=
          (conversion_bar + inner(gain_bar, weighted)) * next_conversion * next_conversion;
      const Pack energy_bar = bar.backward_energy[m];
      const N pulled = gain_bar * (next_conversion * inverse);
      const N own_bar = bar.backward[m] + prediction_bar * conj(s.ladder[m]) + conj(pulled) +
                        conj(weighted) * (2 * variance_bar) +
                        backward * (2 * energy_bar * conversions_[m]);
      conversion_bar = bar.conversion[m] + energy_bar * abs2(backward);
      const Pack past_backward_bar = energy_bar - inner(pulled + weighted * variance_bar, weighted);
      bar.backward_energy.set(m, past_backward_bar * factor);

      // The reflection coefficients and the forward energy.
      const Pack old_conversion = s.conversion[m];
      const Pack forward_inverse =
          1 / (factor * s.forward_energy[m] + old_conversion * abs2(forward));
      const N forward_gain = conj(forward) * (old_conversion * forward_inverse);
      const N kf_bar = bar.forward_reflection[m];
      const N kb_bar = bar.backward_reflection[m];
      const N next_backward_bar = add_product(backward_bar, kb_bar, conj(forward_gain));
      const N next_forward_bar = add_product(forward_bar, kf_bar, conj(s.gain[m]));
      const N converted_bar = kb_bar * conj(backward_[m + 1]) * forward_inverse;
      const Pack past_forward_bar = bar.forward_energy[m] - inner(converted_bar, forward_gain);
      bar.gain.set(m, kf_bar * conj(forward_[m + 1]));
      bar.conversion.set(m, inner(converted_bar, conj(forward)) + past_forward_bar * abs2(forward));
      bar.forward_energy.set(m, past_forward_bar * factor);
      bar.forward_reflection.set(m, add_product(kf_bar, -next_forward_bar, conj(s.backward[m])));
      bar.backward_reflection.set(m, add_product(kb_bar, -next_backward_bar, conj(forward)));
      bar.backward.set(
          m, add_product(next_backward_bar, -next_forward_bar, conj(s.forward_reflection[m])));
      forward_bar =
          add_product(next_forward_bar, -next_backward_bar, conj(s.backward_reflection[m])) +
          (conj(converted_bar) + forward * (2 * past_forward_bar)) * old_conversion;
      backward_bar = own_bar;
      factor_bar +=
          past_forward_bar * s.forward_energy[m] + past_backward_bar * s.backward_energy[m];
    }
    row_bar.d.add(0, d_bar);
    row_bar.x.add(0, forward_bar + backward_bar);
    return factor_bar;
  }

  // The reverse of `forget_carefully`.
  __attribute__((noinline)) void reverse_forget(const State<N, L>& before, const Sample& sample,
                                                const State<N, L>& state_bar,
                                                SampleBar& sample_bar) const {
    const LatticeCare<N, L> care(before, sample);
    const Stages<N> s(before);
    const Stages<N> bar(state_bar);
    Pack least_bar{};
    Pack renewed_bar{};
    // Each returns the gradient for what it takes last.
    const auto reverse_shrink = [&](const Array<N>& values, const Array<N>& bars, Index m,
                                    Pack keep) RLS_LAMBDA {
      const Pack keep_bar = inner(bars[m], values[m]);
      bars.set(m, bars[m] * keep);
      return only(~care.restart, keep_bar);
    };
    const auto reverse_limit = [&](Lifted<Pack> lifted_bar, Pack decayed) RLS_LAMBDA {
      const Pack start = select(care.restart, care.renewed, decayed);
      const Pack held_bar = lift_reverse(at_least(start, care.least), care.floor, lifted_bar);
      const Pack start_bar = hold_reverse(start, care.least, held_bar, least_bar);
      renewed_bar += only(care.restart, start_bar);
      return only(~care.restart, start_bar);
    };

    for (Index m = 0; m < taps_; ++m) {
      const Pack forward = care.factor * s.forward_energy[m];
      const Pack backward = care.backward_factor(m) * s.backward_energy[m];
      const Pack forward_keep = care.limit(forward).keep;
      const Pack backward_keep = care.limit(backward).keep;
      const Pack forward_keep_bar =
          reverse_shrink(s.backward_reflection, bar.backward_reflection, m, forward_keep);
      const Pack backward_keep_bar =
          reverse_shrink(s.forward_reflection, bar.forward_reflection, m, backward_keep) +
          reverse_shrink(s.ladder, bar.ladder, m, backward_keep) +
          reverse_shrink(s.gain, bar.gain, m, backward_keep);
      const Pack forward_bar = reverse_limit({bar.forward_energy[m], forward_keep_bar}, forward);
      const Pack backward_bar =
          reverse_limit({bar.backward_energy[m], backward_keep_bar}, backward);
      sample_bar.factor += forward_bar * s.forward_energy[m];
      sample_bar.factor += only(~care.is_waiting(m), backward_bar * s.backward_energy[m]);
      bar.forward_energy.set(m, forward_bar * care.factor);
      bar.backward_energy.set(m, backward_bar * care.backward_factor(m));
      bar.backward.set(m, only(~care.restart, bar.backward[m]));
      bar.conversion.set(m, only(~care.restart, bar.conversion[m]));
    }

    least_energy_reverse(before, least_bar, state_bar);
    sample_bar.power = only(sample.active, renewed_bar) * before[kFields.restart_share];
  }

  RLS_INLINE void reverse_sample(const State<N, L>& before, const Row<N>& row, const Sample& sample,
                                 const SampleBar& sample_bar, const State<N, L>& bar,
                                 RowBar<N>& row_bar) const {
    Pack faded_bar = bar.get(kFields.faded);
    const Pack forgetting_bar =
        fade_reverse(before.get(kFields.faded), sample.silent, sample.forgetting,
                     splat(kSilentFade), sample_bar.factor, faded_bar);
    bar.put(kFields.faded, faded_bar);
    row_bar.forgetting += only(row.seen | ~sample.silent, forgetting_bar);
    row_bar.x.add(0, sample.x * (2 * sample_bar.power));
  }

  const Stream<Lattice, N, L>& stream_;
  Lattice<N, L>& lattice_;
  const Snapshots<N, L> steps_;
  const Index taps_;
  const State<N, L> met_;  // The state as a sample that needs care meets it.
  const Array<N> forward_;
  const Array<N> backward_;
  const Array<N> predictions_;
  const Array<Pack> inverses_;
  const Array<Pack> conversions_;
};

}  // namespace
}  // namespace rls
