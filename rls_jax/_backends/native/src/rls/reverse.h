// The reverse of one step of RLS.
#pragma once

#include "rls/rls.h"
#include "runtime/reverse.h"

namespace rls {
namespace {

template <class N, class L>
class RlsReverse {
  static constexpr const RlsFields& kFields = kRlsFields;

 public:
  RlsReverse(const Call& call, const Rls<N, L>& forward, Arena& arena)
      : levels_(forward.levels),
        per_sample_(forward.per_sample),
        scaled_(call, arena),
        size_(size_of(call)),
        inputs_(call.inputs),
        sample_bar_(arena.array<N>(packs<L>(size_))),
        factor_bars_(arena.array<Pack>(packs<L>(inputs_))) {}

  void begin(const State<N, L>&, const Feed<N, L>& feed) const { levels_.measure(feed); }

  __attribute__((noinline)) void replay(const State<N, L>& state, const Feed<N, L>& feed,
                                        Index t) const {
    const Row<N> row = feed.row(t);
    levels_.track_level(state, feed, t, t + 1);
    if (t + 1 == feed.count) return;  // No step starts from the state after it.
    const RowCarry<N> carry = per_sample_.learn(state, row, t);
    Sums<N, L> sums(state);
    const N error = row.d - carry.prediction;
    sums.add(feed, t, squared_error(error, carry.conversion, row.weight), size_);
    sums.store(state);
    if (!limits_prediction(state)) return;
    Limiter limiter = Limiter::load(state, kFields);
    limiter.track(only(row.weight > 0, abs2(row.d)), 1 / carry.conversion, L::at(feed.factor, t));
    limiter.store(state, kFields);
  }

  // Turns `bar` from the gradient for the next state into that for `before`.
  __attribute__((noinline)) void step(const State<N, L>& before, const Feed<N, L>& feed, Index t,
                                      Output<N> output_bar, const State<N, L>& bar,
                                      RowBar<N>& row_bar) const {
    const Row<N> row = feed.row(t);
    if (per_sample_.per_weight) {
      scaled_.copy_from(before);
      per_sample_.scaling.apply(scaled_, t);
    }
    const State<N, L>& met = per_sample_.per_weight ? scaled_ : before;
    Pack spread{};
    const RowCarry<N> carry =
        per_sample_.take_notes(met, row, t, some(row.weight == 0) ? &spread : nullptr);
    const Uncertainty uncertainty(1 / carry.conversion, spread, L::at(feed.factor, t), row.weight);
    if (uncertainty.matters() && limits_prediction(before)) {
      reverse_limiter(before, row, uncertainty, carry.prediction, output_bar.prediction, bar,
                      row_bar);
    }
    RowCarry<N> carry_bar = reverse_outputs(before, row, carry, output_bar, bar, row_bar);

    clear(factor_bars_);
    clear(sample_bar_);
    Pack least_bar{};
    Index signal = 0;
    for (Index i = size_ - 1; i >= 0; --i) {
      signal = (signal ? signal : inputs_) - 1;
      const Lifted<Pack> lifted_bar = reverse_row(met, row, i, carry_bar, bar, row_bar);
      reverse_limit(before, t, i, signal, lifted_bar, bar, least_bar);
    }
    if (per_sample_.per_weight)
      per_sample_.scaling.reverse(before, t, bar, factor_bars_, least_bar);
    least_energy_reverse(before, least_bar, bar);
    row_bar.d = row_bar.d + carry_bar.target;
    for (Index b = 0; b < packs<L>(size_); ++b) row_bar.x.add(b, sample_bar_[b]);
    for (Index b = 0; b < packs<L>(inputs_); ++b) reverse_level(before, feed, t, b, bar, row_bar);
  }

 private:
  // Where the prediction was withheld, its gradient goes to the fallback.
  __attribute__((noinline)) void reverse_limiter(const State<N, L>& before, const Row<N>& row,
                                                 const Uncertainty& uncertainty, N prediction,
                                                 N& prediction_bar, const State<N, L>& bar,
                                                 RowBar<N>& row_bar) const {
    const Array<N> initial = before[kFields.initial_weights];
    const Pack change = abs2(prediction - dot<L>(initial, row.x, size_));
    const Mask withheld = uncertainty.withholds(Limiter::load(before, kFields), change,
                                                before.get(kFields.residual_energy));
    const N fallback_bar = only(withheld, prediction_bar);
    prediction_bar = only(~withheld, prediction_bar);
    for (Index b = 0; b < packs<L>(size_); ++b) {
      bar[kFields.initial_weights].add(b, fallback_bar * conj(trim<L>(row.x[b], b, size_)));
      row_bar.x.add(b, fallback_bar * conj(initial[b]));
    }
  }

  // The reverse of the signals and the sums. Returns the gradient for the final carry.
  RLS_INLINE RowCarry<N> reverse_outputs(const State<N, L>& before, const Row<N>& row,
                                         const RowCarry<N>& carry, const Output<N>& output_bar,
                                         const State<N, L>& bar, RowBar<N>& row_bar) const {
    const Pack cost_bar = only(row.seen, bar.get(kFields.residual_energy));
    for (Field<kReal> sum : {kFields.residual_energy, kFields.degrees}) {
      row_bar.forgetting += only(row.seen, bar.get(sum) * before.get(sum));
      bar.put(sum, bar.get(sum) * select(row.seen, row.forgetting, splat(1)));
    }
    const N error = row.d - carry.prediction;
    const N posterior_error = error * carry.conversion;
    const Pack scaled_cost_bar = cost_bar * row.weight;
    const N error_bar =
        output_bar.posterior_error * carry.conversion + posterior_error * (2 * scaled_cost_bar);
    Pack conversion_bar = inner(output_bar.posterior_error + error * scaled_cost_bar, error);
    row_bar.weight += cost_bar * inner(error, posterior_error);
    row_bar.d = row_bar.d + error_bar;

    // The variance is 1 / (weight · conversion).
    const Mask counts = row.weight > 0;
    const Pack pull = output_bar.variance / (row.weight * carry.conversion);
    conversion_bar -= only(counts, pull / carry.conversion);
    row_bar.weight -= only(counts, pull / row.weight);
    return {N{}, output_bar.prediction - error_bar, conversion_bar};
  }

  // The gradients for a rotation, which each of the row's entries adds to.
  struct RotationBar {
    N residual{};
    N step{};
    Pack retained{};
  };

  // The reverse of `turn_steeply`, in the form that cannot cancel.
  static RLS_INLINE void reverse_turn(const Rotation<N>& by, N coefficient, N sample,
                                      N& coefficient_bar, N& sample_bar, RotationBar& by_bar) {
    const N new_bar = coefficient_bar;
    by_bar.residual = add_product(by_bar.residual, -sample_bar, conj(coefficient));
    by_bar.step = add_product(by_bar.step, new_bar, conj(sample));
    by_bar.retained = add_inner(by_bar.retained, new_bar, coefficient);
    coefficient_bar = add_product(new_bar * by.retained, -sample_bar, conj(by.residual));
    sample_bar = add_product(sample_bar, new_bar, conj(by.step));
  }

  // Returns the gradient for the energy that the sample met, and for the share kept.
  RLS_INLINE Lifted<Pack> reverse_row(const State<N, L>& before, const Row<N>& row, Index i,
                                      RowCarry<N>& carry_bar, const State<N, L>& bar,
                                      RowBar<N>& row_bar) const {
    const RowCarry<N> carry = per_sample_.visits[i].carry;
    const Rotation<N> by = per_sample_.visits[i].by;
    const Array<N> coefficients = row_of<L>(before[kFields.triangle], i, size_);
    const Array<N> coefficients_bar = row_of<L>(bar[kFields.triangle], i, size_);
    const Array<N> samples = per_sample_.entering(i);
    const Array<N> samples_bar = sample_bar_;
    RotationBar by_bar;
    Pack keep_bar{};
    const bool shrunk = some(by.keep < 1);
    const auto reverse_all = [&](auto shrinks) RLS_LAMBDA {
      for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b) {
        const N coefficient = shrinks ? coefficients[b] * by.keep : coefficients[b];
        N coefficient_bar = coefficients_bar[b];
        N sample_bar = samples_bar[b];
        reverse_turn(by, coefficient, samples[b], coefficient_bar, sample_bar, by_bar);
        if (shrinks) keep_bar = add_inner(keep_bar, coefficient_bar, coefficients[b]);
        coefficients_bar.set(b, shrinks ? coefficient_bar * by.keep : coefficient_bar);
        samples_bar.set(b, sample_bar);
      }
    };
    if (shrunk) {
      reverse_all(std::true_type{});
    } else {
      reverse_all(std::false_type{});
    }
    by_bar = {L::total(by_bar.residual), L::total(by_bar.step), L::total(by_bar.retained)};

    const N initial = L::at(before[kFields.initial_weights], i);
    const N old_rhs = L::at(before[kFields.rhs], i);
    const N rhs = shrink(old_rhs, by.keep, initial);
    N rhs_bar = L::at(bar[kFields.rhs], i);
    reverse_turn(by, rhs, carry.target, rhs_bar, carry_bar.target, by_bar);
    rhs_bar = add_product(rhs_bar, carry_bar.prediction, conj(by.residual));
    by_bar.residual = add_product(by_bar.residual, carry_bar.prediction, conj(rhs));
    L::put(bar[kFields.rhs], i, rhs_bar * by.keep);
    if (shrunk) {
      add_at<L>(bar[kFields.initial_weights], i, rhs_bar * (1 - by.keep));
      keep_bar = add_inner(L::total(keep_bar), rhs_bar, old_rhs - initial);
    }

    // The rotation itself. `taken` is 1 − retained, without the subtraction.
    const Pack inverse = 1 / per_sample_.visits[i].energy;
    const Pack weight = row.weight * carry.conversion;
    const N scaled = by.residual * inverse;
    const Pack taken = inner(conj(by.step), by.residual);
    const Pack energy_bar = L::at(bar[kFields.energies], i);
    const Pack retained_bar = by_bar.retained + carry_bar.conversion * carry.conversion;
    const Pack along_step = inner(by_bar.step, by.step);
    const Pack total_bar = energy_bar - (retained_bar * by.retained + along_step) * inverse;
    const N pulled = conj(by_bar.step) - by.residual * retained_bar;
    const Pack weight_bar =
        inner(by.residual * energy_bar, by.residual) + inner(pulled * by.retained, scaled);
    const N residual_bar = by_bar.residual + conj(by_bar.step) * (weight * inverse) +
                           by.residual * weight * (2 * total_bar);
    row_bar.weight += weight_bar * carry.conversion;
    carry_bar.conversion = carry_bar.conversion * by.retained + weight_bar * row.weight;
    const Index pack = i / L::kWidth;
    samples_bar.set(pack, select(per_sample_.is_lane_of(i), residual_bar, samples_bar[pack]));
    return {energy_bar + (retained_bar * taken - along_step) * inverse, keep_bar};
  }

  RLS_INLINE void reverse_limit(const State<N, L>& before, Index t, Index i, Index signal,
                                Lifted<Pack> lifted_bar, const State<N, L>& bar,
                                Pack& least_bar) const {
    const Limits<Pack> limits = per_sample_.limits(before, t, i, signal);
    const Pack energy = L::at(before[kFields.energies], i);
    const Pack faded = limits.forgetting * energy;
    const Pack least = least_energy(before);
    Pack held_bar = lifted_bar.energy;
    Pack energy_bar{};
    if (some(faded < larger(limits.hold, limits.floor))) {
      const Pack allowed = at_least(faded, least);
      const Pack held = least_held(energy, limits.hold);
      held_bar = lift_reverse(at_least(allowed, held), limits.floor, lifted_bar);
      energy_bar = only((allowed < held) & (energy <= limits.hold), held_bar);
      held_bar = only(~(allowed < held), held_bar);
    }
    const Pack faded_bar = hold_reverse(faded, least, held_bar, least_bar);
    L::put(bar[kFields.energies], i, fused(faded_bar, limits.forgetting, energy_bar));
    if (per_sample_.per_weight) {
      per_sample_.scaling.reverse_limits(before, t, i, faded_bar * energy, bar, factor_bars_);
    } else {
      add_at<L>(factor_bars_, signal, faded_bar * energy);
    }
  }

  // The reverse of `LevelUpdate`, for a pack of signals.
  RLS_INLINE void reverse_level(const State<N, L>& before, const Feed<N, L>& feed, Index t, Index b,
                                const State<N, L>& bar, RowBar<N>& row_bar) const {
    const Row<N> row = feed.row(t);
    const Level<Pack> level = levels_.level_of(before, b);
    const InputPower<Pack> input = levels_.input_power(feed, t, b);
    const Mask live = within<L>(b, inputs_);
    Pack faded_bar = bar[kFields.faded][b];
    Pack forgetting_bar =
        fade_reverse(level.faded, ~input.audible, input.forgetting, fade_limit(input.alone),
                     only(level.energy != 0, factor_bars_[b]), faded_bar);
    bar[kFields.faded].set(b, only(live, faded_bar));
    forgetting_bar = only(row.seen & live, forgetting_bar);
    if (per_sample_.per_weight) {
      bar[kFields.per_signal].add(b, forgetting_bar);
    } else {
      row_bar.forgetting += L::total(forgetting_bar);
    }
  }

  const Levels<N, L>& levels_;
  const PerSample<N, L>& per_sample_;
  const State<N, L> scaled_;
  const Index size_;
  const Index inputs_;
  const Array<N> sample_bar_;
  const Array<Pack> factor_bars_;  // For each signal's factor.
};

}  // namespace
}  // namespace rls
