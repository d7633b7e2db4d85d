// The reverse of RLS: back through the rotations that a replay of each block has noted.
#pragma once

#include "rls/handover.h"

namespace rls {
namespace {

template <class N, class L>
class RlsReverse {
  static constexpr const RlsFields& kFields = kRlsFields;

 public:
  RlsReverse(const Call& call, const Stream<Rls, N, L>& stream, const Blocks& blocks, Arena& arena)
      : state_(stream.state),
        feed_(stream.feed),
        signals_(stream.signals),
        rls_(stream.recursion),
        size_(size_of(call)),
        inputs_(call.inputs),
        outputs_{call.outputs},
        trace_(call, blocks.spacing, true, true, arena),
        careful_(arena.objects<bool>(blocks.spacing)),
        scaled_(call, call.per_weight, arena),
        readings_(call, rls_.levels, arena),
        handover_(call, stream, blocks, arena),
        predictions_bar_(arena.array<N>(outputs_.room(1))),
        targets_(arena.array<N>(size_ * 4)),
        rotations_bar_(arena.objects<RotationBar>(size_)),
        entering_(arena.array<N>(row_start<L>(size_, size_) + 1)),
        rests_(arena.array<N>(packs<L>(size_))),
        sample_bar_(arena.array<N>(packs<L>(size_))),
        factor_bars_(arena.array<Pack>(packs<L>(inputs_))) {}

  void checkpoint(Index block, Mask restarts) {
    handover_.checkpoint(block, restarts, system_of(state_));
  }
  void pass() const { rls_.learn(state_, feed_, signals_); }

  __attribute__((noinline)) void replay(Index block) {
    rls_.levels.measure(feed_);
    rls_.levels.track_level(state_, feed_);
    handover_.begin(block);
    trace_.systems.save(0, system_of(state_));
    rls_.learn_by_samples(state_, feed_, trace_, signals_,
                          [&](Index t, const System<N, L>& after, bool careful) RLS_LAMBDA {
                            careful_[t] = careful;
                            handover_.watch(t, after, careful);
                            if (signals_.horizon.rows)
                              advance(signals_.horizon, after, state_, feed_, t);
                          });
    rls_.conclude(state_, feed_, signals_);
  }

  __attribute__((noinline)) void step(Index t, const Signals<N, L>& signals_bar,
                                      const State<N, L>& bar, RowBar<N>& row_bar) {
    const PerSample<N, L>& per_sample = rls_.per_sample;
    const System<N, L> before = trace_.systems[t];
    const System<N, L> after = trace_.systems[t + 1];
    if (signals_bar.readings.every || signals_bar.readings.queries || signals_bar.horizon.rows) {
      readings_.step(after, feed_, t, signals_bar, system_of(bar), row_bar.query);
    }
    handover_.exchange(t, before, after, bar);

    if (per_sample.per_weight) {
      scaled_.save(0, before);
      per_sample.scaling.apply(state_, scaled_[0], t);
    }
    const System<N, L> met = per_sample.per_weight ? scaled_[0] : before;
    const Pack conversion_bar = reverse_signals(t, signals_bar, bar, row_bar);
    reverse_outputs(met, t, bar, row_bar);
    for (Index b = 0; b < packs<L>(inputs_); ++b) factor_bars_.set(b, Pack{});
    Pack least_bar =
        careful_[t] ? reverse_triangle<true>(met, after.energies, t, conversion_bar, bar, row_bar)
                    : reverse_triangle<false>(met, after.energies, t, conversion_bar, bar, row_bar);
    if (per_sample.per_weight)
      per_sample.scaling.reverse(state_, before, t, bar, factor_bars_, least_bar);
    least_energy_reverse(state_, least_bar, bar);
    for (Index b = 0; b < packs<L>(inputs_); ++b) reverse_level(t, b, bar, row_bar);
    handover_.reverse_sample(t, before, row_bar);
  }

  void finish(const State<N, L>& bar, Mask where) {
    handover_.hand_back(trace_.systems[0], 0, where, bar);
  }

 private:
  // The gradients for a rotation, which each of the row's entries adds to.
  struct RotationBar {
    N residual;
    N step;
    Pack retained;
    Pack keep;
  };

  RLS_INLINE System<N, L> system_of(const State<N, L>& state) const {
    return System<N, L>::of(state, size_, outputs_);
  }

  // The reverse of the signals and the sums. Sets `predictions_bar_`, and returns the gradient for
  // the final conversion.
  RLS_INLINE Pack reverse_signals(Index t, const Signals<N, L>& signals_bar, const State<N, L>& bar,
                                  RowBar<N>& row_bar) const {
    const Outputs<L> outputs = outputs_;
    const Row<N> row = feed_.row(t);
    const Pack factor = L::at(feed_.factor, t);
    const Pack conversion = L::at(rls_.conversions, t);
    Pack conversion_bar{};
    Pack factor_bar{};
    Pack weight_bar{};
    for (Index b = 0; b < outputs.packs(); ++b) {
      const Pack cost_bar = outputs.at(bar[kFields.residual_energy], 0, b);
      outputs.put(bar[kFields.residual_energy], 0, b, cost_bar * factor);
      factor_bar = fused(cost_bar, outputs.at(rls_.costs, t, b), factor_bar);

      const N error = outputs.at(feed_.d, t, b) - outputs.at(signals_.prediction, t, b);
      const N posterior_error = error * conversion;
      const N posterior_bar = outputs.at(signals_bar.posterior_error, t, b);
      const Pack scaled_cost_bar = cost_bar * row.weight;
      const N error_bar = posterior_bar * conversion + posterior_error * (2 * scaled_cost_bar);
      conversion_bar += inner(posterior_bar + error * scaled_cost_bar, error);
      weight_bar += cost_bar * inner(error, posterior_error);
      outputs.add(row_bar.d, 0, b, error_bar);

      outputs.put(predictions_bar_, 0, b, outputs.at(signals_bar.prediction, t, b) - error_bar);
    }
    const Pack degrees_bar = bar.get(kFields.degrees);
    bar.put(kFields.degrees, degrees_bar * factor);
    row_bar.forgetting +=
        only(row.seen, outputs.total(factor_bar) + degrees_bar * L::at(rls_.degrees, t));

    // The variance is 1 / (weight · conversion), which may have overflowed.
    const Pack variance_bar = L::at(signals_bar.variance, t);
    const Mask counts = (row.weight > 0) & (variance_bar != 0);
    const Pack scaled_bar = variance_bar / (row.weight * conversion);
    row_bar.weight += outputs.total(weight_bar) - only(counts, scaled_bar / row.weight);
    return outputs.total(conversion_bar) - only(counts, scaled_bar / conversion);
  }

  // The reverse of `turn`, which has left `rest` of the sample.
  static RLS_INLINE void reverse_turn(const Rotation<N>& by, N coefficient, N rest,
                                      N& coefficient_bar, N& sample_bar, RotationBar& by_bar) {
    by_bar.step = add_product(by_bar.step, coefficient_bar, conj(rest));
    sample_bar = add_product(sample_bar, coefficient_bar, conj(by.step));
    by_bar.residual = add_product(by_bar.residual, -sample_bar, conj(coefficient));
    coefficient_bar = add_product(coefficient_bar, -sample_bar, conj(by.residual));
  }

  // The reverse of `turn_steeply`, in the form that cannot cancel.
  static RLS_INLINE void reverse_turn_steeply(const Rotation<N>& by, N coefficient, N sample,
                                              N& coefficient_bar, N& sample_bar,
                                              RotationBar& by_bar) {
    const N new_bar = coefficient_bar;
    by_bar.residual = add_product(by_bar.residual, -sample_bar, conj(coefficient));
    by_bar.step = add_product(by_bar.step, new_bar, conj(sample));
    by_bar.retained = add_inner(by_bar.retained, new_bar, coefficient);
    coefficient_bar = add_product(new_bar * by.retained, -sample_bar, conj(by.residual));
    sample_bar = add_product(sample_bar, new_bar, conj(by.step));
  }

  // The reverse of `update_outputs`. Sets `rotations_bar_`, not yet summed across the lanes.
  __attribute__((noinline)) void reverse_outputs(const System<N, L> met, Index t,
                                                 const State<N, L>& bar, RowBar<N>& row_bar) const {
    const Index size = size_;
    const Outputs<L> outputs = outputs_;
    const Notes<N, L> notes = trace_.notes.of_sample(t);
    const Array<N> initial = state_[kFields.initial_weights];
    const Array<N> sides_bar = bar[kFields.rhs];
    const Array<N> targets = targets_;
    RotationBar* const rotations_bar = rotations_bar_;
    const auto rhs_of = [&](Index i, Index b) RLS_LAMBDA {
      const N rhs = outputs.at(met.rhs, i, b);
      return notes.is_careful(i) ? shrink(rhs, notes.careful(i).keep, outputs.at(initial, i, b))
                                 : rhs;
    };
    outputs.template for_each_bundle<N>([&](auto bundle, Index first) RLS_LAMBDA {
      constexpr int kPacks = decltype(bundle)::value;
      N rests[kPacks];
      RLS_UNROLL for (int b = 0; b < kPacks; ++b) rests[b] = outputs.at(feed_.d, t, first + b);
      for (Index i = 0; i < size; ++i) {
        const N residual = notes.plain(i).residual;
        RLS_UNROLL for (int b = 0; b < kPacks; ++b) {
          targets.set(i * kPacks + b, rests[b]);
          rests[b] = add_product(rests[b], -residual, rhs_of(i, first + b));
        }
      }
      // What a row takes from the target it gives to the prediction, so they have one gradient.
      N rests_bar[kPacks];
      RLS_UNROLL for (int b = 0; b < kPacks; ++b) rests_bar[b] =
          -outputs.at(predictions_bar_, 0, first + b);
      for (Index i = size - 1; i >= 0; --i) {
        const Rotation<N> by = notes.plain(i);
        RotationBar by_bar = first ? rotations_bar[i] : RotationBar{};
        RLS_UNROLL for (int b = 0; b < kPacks; ++b) {
          N rhs_bar = outputs.at(sides_bar, i, first + b);
          reverse_turn_steeply(by, rhs_of(i, first + b), targets[i * kPacks + b], rhs_bar,
                               rests_bar[b], by_bar);
          if (notes.is_careful(i)) {
            const Pack keep = notes.careful(i).keep;
            const N distance =
                outputs.at(met.rhs, i, first + b) - outputs.at(initial, i, first + b);
            by_bar.keep = add_inner(by_bar.keep, rhs_bar, distance);
            outputs.add(bar[kFields.initial_weights], i, first + b, rhs_bar * (1 - keep));
            rhs_bar = rhs_bar * keep;
          }
          outputs.put(sides_bar, i, first + b, rhs_bar);
        }
        rotations_bar[i] = by_bar;
      }
      RLS_UNROLL for (int b = 0; b < kPacks; ++b) {
        outputs.add(row_bar.d, 0, first + b,
                    rests_bar[b] + outputs.at(predictions_bar_, 0, first + b));
      }
    });
  }

  // What was left of the sample as it entered row i.
  RLS_INLINE Array<N> entering(Index i) const {
    return row_of<L>(entering_.skip(kLanes), i, size_);
  }

  RLS_INLINE void find_entering(const System<N, L>& met, Index t, const Notes<N, L>& notes) const {
    const Index size = met.size;
    const Array<N> x = feed_.row(t).x;
    Array<N> above = entering(0);
    for (Index b = first_pack<L>(0); b < packs<L>(size); ++b)
      above.set(b, beyond<L>(trim<L>(x[b], b, size), b, 0));
    for (Index i = 1; i + 1 < size; ++i) {
      const N residual = notes.plain(i - 1).residual;
      const N taken = notes.is_careful(i - 1) ? residual * notes.careful(i - 1).keep : residual;
      const Array<N> coefficients = met.row(i - 1);
      const Array<N> own = entering(i);
      for (Index b = first_pack<L>(i); b < packs<L>(size); ++b) {
        own.set(b, beyond<L>(add_product(above[b], -taken, coefficients[b]), b, i));
      }
      above = own;
    }
  }

  // The reverse of `PerSample::cross`. Returns the gradient for the least energy.
  template <bool Careful>
  __attribute__((noinline)) Pack reverse_triangle(const System<N, L> met, const Array<Pack> updated,
                                                  Index t, Pack conversion_bar,
                                                  const State<N, L>& bar,
                                                  RowBar<N>& row_bar) const {
    const Index size = size_;
    const Index inputs = inputs_;
    const bool single = outputs_.count == 1;
    const bool per_weight = rls_.per_sample.per_weight;
    const Notes<N, L> notes = trace_.notes.of_sample(t);
    const System<N, L> system_bar = system_of(bar);
    const Array<N> samples_bar = sample_bar_;
    const Array<Pack> factor_bars = factor_bars_;
    const Array<Pack> factors = from<L>(rls_.levels.factors, rls_.levels.place(t, 0));
    const Pack row_weight = L::at(feed_.weight, t);
    // With no steep row, what each row leaves of the sample can be summed up again from below.
    const Array<N> rests = rests_;
    if (Careful) find_entering(met, t, notes);
    for (Index b = 0; L::kWidth > 1 && b < packs<L>(size); ++b) {
      samples_bar.set(b, N{});
      rests.set(b, N{});
    }

    Pack least_bar{};
    Pack row_weight_bar{};
    for (Index i = size - 1, signal = inputs - 1; i >= 0;
         --i, signal = (signal ? signal : inputs) - 1) {
      const Rotation<N> by = notes.plain(i);
      const Array<N> coefficients = met.row(i);
      const Array<N> coefficients_bar = system_bar.row(i);
      // Across taps, one output fills all lanes, and must count once in the sum over them.
      const Mask counts = L::kWidth > 1 && single ? is_lane_of<L>(0) : ~Mask{};
      const RotationBar& begun = rotations_bar_[i];
      RotationBar by_bar{only(counts, begun.residual), only(counts, begun.step),
                         only(counts, begun.retained), only(counts, begun.keep)};
      const Pack keep = Careful && notes.is_careful(i) ? notes.careful(i).keep : splat(1);
      // The column that the row below has just finished comes last.
      for (Index b = packs<L>(size) - 1; b >= first_pack<L>(i); --b) {
        const N coefficient = coefficients[b];
        N coefficient_bar = coefficients_bar[b];
        N sample_bar = samples_bar[b];
        if constexpr (Careful) {
          reverse_turn_steeply(by, coefficient * keep, entering(i)[b], coefficient_bar, sample_bar,
                               by_bar);
          by_bar.keep = add_inner(by_bar.keep, coefficient_bar, coefficient);
          coefficient_bar = coefficient_bar * keep;
        } else {
          const N rest = rests[b];
          reverse_turn(by, coefficient, rest, coefficient_bar, sample_bar, by_bar);
          rests.set(b, add_product(rest, by.residual, coefficient));
        }
        coefficients_bar.set(b, coefficient_bar);
        samples_bar.set(b, sample_bar);
      }
      const N step_bar = L::total(by_bar.step);

      // The rotation itself. `taken` is 1 − retained, without the subtraction.
      const Pack conversion = notes.conversion(i);
      const Pack inverse = 1 / L::at(updated, i);
      const Pack weight = row_weight * conversion;
      const Pack taken = inner(conj(by.step), by.residual);
      const Pack energy_bar = L::at(system_bar.energies, i);
      const Pack retained_bar = L::total(by_bar.retained) + conversion_bar * conversion;
      const Pack along_step = inner(step_bar, by.step);
      const Pack total_bar = energy_bar - (retained_bar * by.retained + along_step) * inverse;
      const N pulled = conj(step_bar) - by.residual * retained_bar;
      const Pack weight_bar = inner(by.residual * energy_bar, by.residual) +
                              inner(pulled * by.retained, by.residual) * inverse;
      const N residual_bar = L::total(by_bar.residual) + conj(step_bar) * (weight * inverse) +
                             by.residual * weight * (2 * total_bar);
      row_weight_bar += weight_bar * conversion;
      conversion_bar = conversion_bar * by.retained + weight_bar * row_weight;
      const Index pack = i / L::kWidth;
      samples_bar.set(pack, select(is_lane_of<L>(i), residual_bar, samples_bar[pack]));
      if (!Careful) rests.set(pack, select(is_lane_of<L>(i), by.residual, rests[pack]));

      const Pack met_bar = energy_bar + (retained_bar * taken - along_step) * inverse;
      const Pack energy = L::at(met.energies, i);
      if ((Careful && notes.is_careful(i)) || per_weight) {
        least_bar += reverse_limit(energy, t, i, signal, {met_bar, L::total(by_bar.keep)}, bar);
      } else {
        L::put(system_bar.energies, i, met_bar * L::at(factors, signal));
        add_at<L>(factor_bars, signal, met_bar * energy);
      }
    }
    row_bar.weight += row_weight_bar;
    for (Index b = 0; b < packs<L>(size); ++b) row_bar.x.add(b, samples_bar[b]);
    return least_bar;
  }

  // The reverse of `limit`. Returns the gradient for the least energy.
  __attribute__((noinline)) Pack reverse_limit(Pack energy, Index t, Index i, Index signal,
                                               Lifted<Pack> lifted_bar,
                                               const State<N, L>& bar) const {
    const PerSample<N, L>& per_sample = rls_.per_sample;
    const Limits<Pack> limits = per_sample.limits(state_, t, i, signal);
    const Pack decayed = limits.forgetting * energy;
    const Pack least = least_energy(state_);
    Pack held_bar = lifted_bar.energy;
    Pack energy_bar{};
    Pack least_bar{};
    if (some(decayed < larger(limits.hold, limits.floor))) {
      const Pack allowed = at_least(decayed, least);
      const Pack held = least_held(energy, limits.hold);
      held_bar = lift_reverse(at_least(allowed, held), limits.floor, lifted_bar);
      energy_bar = only((allowed < held) & (energy <= limits.hold), held_bar);
      held_bar = only(~(allowed < held), held_bar);
    }
    const Pack faded_bar = hold_reverse(decayed, least, held_bar, least_bar);
    L::put(bar[kFields.energies], i, fused(faded_bar, limits.forgetting, energy_bar));
    if (per_sample.per_weight) {
      per_sample.scaling.reverse_limits(state_, t, i, faded_bar * energy, bar, factor_bars_);
    } else {
      add_at<L>(factor_bars_, signal, faded_bar * energy);
    }
    return least_bar;
  }

  // The reverse of `LevelUpdate`, for a pack of signals.
  RLS_INLINE void reverse_level(Index t, Index b, const State<N, L>& bar,
                                RowBar<N>& row_bar) const {
    const Level<Pack>& level = rls_.levels.before(t, b);
    const InputPower<Pack> input = rls_.levels.input_power(feed_, t, b);
    const Mask live = within<L>(b, inputs_);
    Pack faded_bar = bar[kFields.faded][b];
    Pack forgetting_bar =
        fade_reverse(level.faded, ~input.active, input.forgetting, fade_limit(input.others_active),
                     only(level.energy != 0, factor_bars_[b]), faded_bar);
    bar[kFields.faded].set(b, only(live, faded_bar));
    forgetting_bar = only(feed_.row(t).seen & live, forgetting_bar);
    if (rls_.per_sample.per_weight) {
      bar[kFields.per_signal].add(b, forgetting_bar);
    } else {
      row_bar.forgetting += L::total(forgetting_bar);
    }
  }

  const State<N, L>& state_;
  const Feed<N, L>& feed_;
  const Signals<N, L>& signals_;
  const Rls<N, L>& rls_;
  const Index size_;
  const Index inputs_;
  const Outputs<L> outputs_;
  const Trace<N, L> trace_;
  bool* const careful_;  // Whether any row needed care, for each sample.
  const Systems<N, L> scaled_;
  const ReadingsReverse<N, L> readings_;
  Handover<N, L> handover_;
  const Array<N> predictions_bar_;
  const Array<N> targets_;  // What was left of a bundle of them as they entered each row.
  RotationBar* const rotations_bar_;
  const Array<N> entering_;
  const Array<N> rests_;
  const Array<N> sample_bar_;
  const Array<Pack> factor_bars_;  // For each signal's factor.
};

}  // namespace
}  // namespace rls
