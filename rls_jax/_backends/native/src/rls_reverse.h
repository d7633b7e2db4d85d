// The reverse of one step of RLS.
#pragma once

#include "reverse.h"
#include "rls.h"

namespace rls {
namespace {

template <class N>
class RlsReverse {
  using L = AcrossChannels;
  using Forward = Rls<N, L>;

 public:
  RlsReverse(const Call& call, Arena& arena)
      : forward_(call, arena),
        size_(forward_.size),
        residuals_(arena.array<N>(size_)),
        gain_(arena.array<N>(size_)),
        gain_bar_(arena.array<N>(size_)),
        partial_gains_(arena.array<N>(size_ * (size_ - 1) / 2)),
        inverses_(arena.array<Pack>(size_)),
        conversions_(arena.array<Pack>(size_)),
        rule_bars_(arena.array<Pack>(3 * call.inputs)),
        wants_x_(call.in_derivative[kX].count || call.in_derivative[kLine].count) {}

  // Turns `bar` from the gradient for the next state into that for `before`.
  RLS_INLINE void step(const State& before, const Row<N>& row, const Output<N>& output_bar,
                       const State& bar, RowBar<N>& row_bar) {
    const Array<N> weights = before[kWeights], weights_bar = bar[kWeights];
    forward_.template listen<false>(before, row);
    const Pack conversion = recompute(before, row);
    const N error = only(row.seen, row.d - dot<L>(weights, row.x, size_));
    const N posterior_error = error * conversion;

    const Pack forgetting = select(row.seen, row.forgetting, splat(1));
    const Pack cost_bar = Array<Pack>(bar[Forward::kResidualEnergy])[0];
    for (int slot : {Forward::kResidualEnergy, Forward::kDegrees}) {
      const Array<Pack> sum = before[slot], sum_bar = bar[slot];
      row_bar.forgetting += only(row.seen, sum_bar[0] * sum[0]);
      sum_bar.set(0, sum_bar[0] * forgetting);
    }
    N posterior_bar = output_bar.posterior_error + error * cost_bar;
    for (Index i = 0; i < size_; ++i) {
      posterior_bar = add_product(posterior_bar, weights_bar[i], conj(gain_[i]));
      gain_bar_.set(i, weights_bar[i] * conj(posterior_error));
    }
    const N error_bar = posterior_bar * conversion + posterior_error * cost_bar;
    const N prediction_bar = output_bar.prediction - error_bar;
    row_bar.d = row_bar.d + error_bar;
    for (Index i = 0; i < size_; ++i) {
      weights_bar.add(i, prediction_bar * conj(row.x[i]));
      if (wants_x_) row_bar.x.add(i, prediction_bar * conj(weights[i]));
    }
    reverse_columns(before, row,
                    output_bar.variance - inner(posterior_bar, posterior_error) * conversion, bar,
                    row_bar);
    reverse_signals(before, row, bar, row_bar);
  }

 private:
  // The step's intermediate values. Returns the last conversion factor.
  RLS_INLINE Pack recompute(const State& before, const Row<N>& row) const {
    const Array<N> factor = before[kFactor], gain = gain_, x = row.x;
    const Array<Pack> energies = before[kEnergies];
    const Pack floor = Array<Pack>(before[kSettings])[kRegularizationFloor];
    Pack variance = splat(1);
    Array<N> partial = partial_gains_;
    for (Index j = 0; j < size_; partial = from<L>(partial, j++)) {
      const Array<N> entries = column<L>(factor, j);
      N residual = x[j];
      for (Index i = 0; i < j; ++i) residual = add_product(residual, x[i], entries[kPanel * i]);
      residual = only(row.seen, residual);
      Mask lifted;
      const Pack inverse = 1 / forward_.rule(j).apply(energies[j], floor, lifted);
      const N weighted = conj(residual) * inverse;
      residuals_.set(j, residual), inverses_.set(j, inverse), conversions_.set(j, 1 / variance);
      variance += inner(conj(residual), weighted);
      for (Index i = 0; i < j; ++i) {
        const N sum = gain[i];
        partial.set(i, sum), gain.set(i, add_product(sum, weighted, entries[kPanel * i]));
      }
      gain.set(j, weighted);
    }
    return 1 / variance;
  }

  RLS_INLINE void reverse_columns(const State& before, const Row<N>& row, Pack variance_bar,
                                  const State& bar, RowBar<N>& row_bar) const {
    const Array<N> factor = before[kFactor], factor_bar = bar[kFactor];
    const Array<N> gain_bar = gain_bar_, x = row.x, x_bar = row_bar.x;
    const Array<Pack> energies = before[kEnergies], energies_bar = bar[kEnergies];
    const Pack floor = Array<Pack>(before[kSettings])[kRegularizationFloor];
    Pack floor_bar{};
    clear(rule_bars_);
    for (Index j = size_ - 1, k = forward_.inputs - 1; j >= 0;
         --j, k = (k ? k : forward_.inputs) - 1) {
      const Array<N> entries = column<L>(factor, j), entries_bar = column<L>(factor_bar, j);
      const Array<N> partial = from<L>(partial_gains_, j * (j - 1) / 2);
      const N residual = residuals_[j];
      const Pack inverse = inverses_[j], conversion = conversions_[j];
      const N step = residual * conversion, scaled = residual * inverse;
      N weighted_bar = gain_bar[j], step_bar{};
      for (Index i = 0; i < j; ++i) {
        const N sum_bar = gain_bar[i], entry_bar = entries_bar[kPanel * i];
        weighted_bar = add_product(weighted_bar, sum_bar, conj(entries[kPanel * i]));
        step_bar = add_product(step_bar, -entry_bar, conj(partial[i]));
        entries_bar.set(kPanel * i, add_product(entry_bar, sum_bar, scaled));
        gain_bar.set(i, add_product(sum_bar, -entry_bar, conj(step)));
      }

      const Pack energy_bar = only(row.seen, energies_bar[j]);
      const N residual_bar =
          only(row.seen, step_bar * conversion + conj(weighted_bar) * inverse +
                             scaled * (2 * variance_bar) + step * (2 * energy_bar));
      const Pack prior_bar =
          energy_bar - inner(scaled * variance_bar + conj(weighted_bar) * inverse, scaled);
      variance_bar -= inner(step_bar * conversion + step * energy_bar, step);
      for (Index i = 0; i < j; ++i) {
        entries_bar.set(kPanel * i, add_product(entries_bar[kPanel * i], residual_bar, conj(x[i])));
        if (wants_x_) x_bar.set(i, add_product(x_bar[i], residual_bar, conj(entries[kPanel * i])));
      }
      x_bar.add(j, residual_bar);

      Forgetting<Pack> rule_bar = rule_bar_of(k);
      const Pack old_bar = apply_reverse(forward_.rule(j), energies[j], floor,
                                         only(row.seen, prior_bar), rule_bar, floor_bar);
      energies_bar.set(j, select(row.seen, old_bar, energies_bar[j]));
      rule_bars_.set(3 * k, rule_bar.factor), rule_bars_.set(3 * k + 1, rule_bar.first);
      rule_bars_.set(3 * k + 2, rule_bar.floor);
    }
    Array<Pack>(bar[kSettings]).add(kRegularizationFloor, floor_bar);
  }

  // The reverse of `listen`.
  RLS_INLINE void reverse_signals(const State& before, const Row<N>& row, const State& bar,
                                  RowBar<N>& row_bar) const {
    const Array<Pack> energies = before[Forward::kSignalEnergy],
                      energies_bar = bar[Forward::kSignalEnergy];
    const Array<Pack> fades = before[Forward::kFaded], fades_bar = bar[Forward::kFaded];
    const Pack share = Array<Pack>(before[kSettings])[kDefaultShare];
    for (Index k = 0; k < forward_.inputs; ++k) {
      const Forgetting<Pack> rule_bar = rule_bar_of(k);
      const Mask audible = forward_.power[k] >= kQuietest, heard = audible & row.seen;
      Pack faded_bar = only(row.seen, fades_bar[k]);
      row_bar.forgetting += fade_reverse(fades[k], forward_.is_silent(audible), row.forgetting,
                                         forward_.rule(k).factor, rule_bar.factor, faded_bar);
      fades_bar.set(k, select(row.seen, faded_bar, fades_bar[k]));
      const Pack next_bar = energies_bar[k] + kEpsilon * rule_bar.floor;
      row_bar.forgetting += only(heard, next_bar * energies[k]);
      energies_bar.set(k, select(heard, next_bar * row.forgetting, next_bar));
      const Pack power_bar = only(heard, next_bar / Real(forward_.taps) + share * rule_bar.first);
      for (Index j = k; wants_x_ && j < size_; j += forward_.inputs) {
        row_bar.x.add(j, row.x[j] * (2 * power_bar));
      }
    }
  }

  RLS_INLINE Forgetting<Pack> rule_bar_of(Index k) const {
    return {rule_bars_[3 * k], rule_bars_[3 * k + 1], rule_bars_[3 * k + 2]};
  }

  Forward forward_;
  const Index size_;
  const Array<N> residuals_, gain_, gain_bar_;
  const Array<N> partial_gains_;  // The gain before each column was added to it.
  const Array<Pack> inverses_, conversions_, rule_bars_;
  const bool wants_x_;
};

}  // namespace
}  // namespace rls
