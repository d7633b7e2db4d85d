// Samples through the triangle with a trace of each, for whatever needs the state between them or
// has several outputs. The rotations are noted, and the right-hand sides then follow them.
#pragma once

#include "rls/scale_per_weight.h"

namespace rls {
namespace {

// What the triangle tells of a sample.
template <class R>
struct Swept {
  R conversion;
  R spread;  // xᵀPx*, if the row has the weight 0.
  bool careful;
};

template <class N, class L>
class PerSample {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

  const Levels<N, L>& levels_;
  const Index size_;
  const Index inputs_;
  const Array<N> samples_;  // Those that go together lie side by side, pack by pack.

 public:
  // Each row waits for the division of the row above. These many samples fill that time.
  static constexpr int kInterleaved = kParts<R> == 1 ? 4 / kParts<N> : 1;

  PerSample(const Call& call, const Levels<N, L>& levels, Arena& arena)
      : levels_(levels),
        size_(size_of(call)),
        inputs_(call.inputs),
        samples_(arena.array<N>(packs<L>(size_) * kInterleaved)),
        per_weight(call.per_weight),
        scaling(call, levels, arena) {}

  // Sets the predictions of a block. Calls `visit(t, crossed, after)` for each sample, where
  // `after` is the system that it left, if the trace has copies.
  template <class Visit>
  RLS_INLINE void learn(const State<N, L>& state, const Feed<N, L>& feed, const Trace<N, L>& trace,
                        const Array<N>& predictions, Visit visit) const {
    Swept<R> swept[kInterleaved];
    for (Index t = 0, count; t < feed.count; t += count) {
      const Index note = trace.whole ? t : 0;
      const Index copy = trace.whole ? t + 1 : 0;
      count = per_weight || t + kInterleaved > feed.count ? 1 : kInterleaved;
      if (per_weight) scaling.apply(state, System<N, L>::of(state, size_, feed.outputs), t);
      const Where where{t, trace.notes.of_sample(note), trace.systems[copy],
                        trace.systems.empty() ? 0 : trace.systems.stride};
      count == 1 ? sweep<1>(state, feed, where, swept)
                 : sweep<kInterleaved>(state, feed, where, swept);
      for (Index k = 0; k < count; ++k) {
        update_outputs(state, feed, where, k, predictions);
        visit(t + k, swept[k], trace.systems[copy + k]);
      }
    }
  }

  RLS_INLINE Limits<R> limits(const State<N, L>& state, Index t, Index i, Index signal) const {
    return per_weight ? scaling.limits(state, t, i, signal) : levels_.limits(t, signal);
  }

  const bool per_weight;
  const ScalePerWeight<N, L> scaling;

 private:
  // The first of the samples that go together, and its places in the trace.
  struct Where {
    Index t;
    Notes<N, L> notes;
    System<N, L> copy;
    Index stride;  // To the next sample's copy. Zero if none are kept.
  };

  template <int Count>
  __attribute__((noinline)) void sweep(const State<N, L>& state, const Feed<N, L>& feed,
                                       const Where where, Swept<R>* swept) const {
    // Copies, which need not be loaded again after each store.
    const Index size = size_;
    const Index inputs = inputs_;
    const bool own_factors = Count == 1 && per_weight;
    const Array<N> samples = samples_;
    const auto system = System<N, L>::of(state, size, feed.outputs);
    const Array<R> factors = from<L>(levels_.factors, levels_.place(where.t, 0));
    const Array<Pack> thresholds = from<L>(levels_.thresholds, levels_.place(where.t, 0));
    const Index pace = levels_.place(1, 0) - levels_.place(0, 0);
    const Array<R> weights = from<L>(feed.weight, where.t);

    R conversions[Count];
    bool probed = false;
    RLS_UNROLL for (int k = 0; k < Count; ++k) {
      const Array<N> x = feed.row(where.t + k).x;
      for (Index b = 0; b < packs<L>(size); ++b) samples.set(b * Count + k, trim<L>(x[b], b, size));
      swept[k] = {conversions[k] = constant<R>(1), R{}, false};
      probed |= feed.elapsing() && some(value(L::at(weights, k)) == 0);
    }

    for (Index i = 0, signal = 0; i < size; ++i, signal = signal + 1 < inputs ? signal + 1 : 0) {
      R energy = L::at(system.energies, i);
      Pack ridge = L::at(system.ridge, i);
      Pack margin = splat(kInfinity);
      Pack retained = splat(1);
      Rotation<N> by[Count];
      R left[Count];
      RLS_UNROLL for (int k = 0; k < Count; ++k) {
        const R factor = own_factors ? limits(state, where.t, i, signal).forgetting
                                     : L::at(factors, k * pace + signal);
        energy = factor * energy;
        ridge = value(factor) * ridge;
        margin = smaller(margin, value(energy) - L::at(thresholds, k * pace + signal));
        left[k] = conversions[k];
        by[k] = rotation(residual_of(samples, Count, k, i), L::at(weights, k), energy, left[k]);
        retained = smaller(retained, value(by[k].retained));
        where.notes.of_sample(k).write(i, by[k], conversions[k], false);
        if (where.stride) note_energy(where, k, i, energy, ridge);
      }
      // An energy that faded to zero has left NaN here.
      if (__builtin_expect(probed || some(~(smaller(margin, retained - kSteep) > 0)), 0)) {
        RLS_UNROLL for (int k = 0; k < Count; ++k) swept[k].conversion = conversions[k];
        sweep_carefully(state, where, Count, i, swept);
        RLS_UNROLL for (int k = 0; k < Count; ++k) conversions[k] = swept[k].conversion;
        continue;
      }
      RLS_UNROLL for (int k = 0; k < Count; ++k) conversions[k] = left[k];
      L::put(system.energies, i, energy);
      L::put(system.ridge, i, ridge);

      const Array<N> coefficients = system.row(i);
      const auto turn_all = [&](auto copies) RLS_LAMBDA {
        const Array<N> copy = where.copy.row(i);
        for (Index b = first_pack<L>(i); b < packs<L>(size); ++b) {
          N coefficient = coefficients[b];
          RLS_UNROLL for (int k = 0; k < Count; ++k) {
            N rest = beyond<L>(samples[b * Count + k], b, i);
            turn(by[k], coefficient, rest);
            samples.set(b * Count + k, rest);
            if (copies) copy.skip(k * where.stride).set(b, coefficient);
          }
          coefficients.set(b, coefficient);
        }
      };
      where.stride ? turn_all(std::true_type{}) : turn_all(std::false_type{});
    }
    RLS_UNROLL for (int k = 0; k < Count; ++k) swept[k].conversion = conversions[k];
  }

  static RLS_INLINE N residual_of(const Array<N>& samples, Index count, Index k, Index i) {
    return L::at(samples.skip((i / L::kWidth * count + k) * kLanes), i % L::kWidth);
  }

  static RLS_INLINE void note_energy(const Where& where, Index k, Index i, R energy, Pack ridge) {
    L::put(where.copy.energies.skip(k * where.stride), i, energy);
    L::put(where.copy.ridge.skip(k * where.stride), i, ridge);
  }

  __attribute__((noinline)) void sweep_carefully(const State<N, L>& state, const Where& where,
                                                 Index count, Index i, Swept<R>* swept) const {
    const Array<N> coefficients = row_of<L>(state[kFields.triangle], i, size_);
    R energy = L::at(state[kFields.energies], i);
    Pack ridge = L::at(state[kFields.ridge], i);
    for (Index k = 0; k < count; ++k) {
      const Index t = where.t + k;
      Mask rounded;
      const Lifted<R> lifted =
          limit(energy, limits(state, t, i, i % inputs_), least_energy(state), ridge, rounded);
      const N residual = residual_of(samples_, count, k, i);
      const R entering = swept[k].conversion;
      const Rotation<N> by = careful_rotation(residual, L::at(levels_.weights, levels_.place(t)),
                                              lifted, energy, swept[k].conversion);
      swept[k].spread = swept[k].spread + spread_term(residual, lifted.energy);
      swept[k].careful = true;
      where.notes.of_sample(k).write(i, by, entering, true);
      if (where.stride) note_energy(where, k, i, energy, ridge);
      levels_.mark_rounded(t, rounded);
      for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b) {
        N coefficient = coefficients[b];
        N rest = beyond<L>(samples_[b * count + k], b, i);
        turn_carefully(by, coefficient, rest);
        samples_.set(b * count + k, rest);
        coefficients.set(b, coefficient);
        if (where.stride) where.copy.row(i).skip(k * where.stride).set(b, coefficient);
      }
    }
    L::put(state[kFields.energies], i, energy);
    L::put(state[kFields.ridge], i, ridge);
  }

  __attribute__((noinline)) void update_outputs(const State<N, L>& state, const Feed<N, L>& feed,
                                                const Where& where, Index k,
                                                const Array<N> predictions) const {
    const Index size = size_;
    const Index t = where.t + k;
    const Outputs<L> outputs = feed.outputs;
    const Notes<N, L> notes = where.notes.of_sample(k);
    const Array<N> sides = state[kFields.rhs];
    const Array<N> initial = state[kFields.initial_weights];
    const bool copies = where.stride;
    const Array<N> copy = where.copy.rhs.skip(k * where.stride);
    outputs.template for_each_bundle<N>([&](auto bundle, Index first) RLS_LAMBDA {
      constexpr int kPacks = decltype(bundle)::value;
      RowCarry<N> carries[kPacks];
      RLS_UNROLL for (int b = 0; b < kPacks; ++b)
          carries[b] = {outputs.at(feed.d, t, first + b), N{}, R{}};
      for (Index i = 0; i < size; ++i) {
        const bool careful = notes.is_careful(i);
        const Rotation<N> by = notes.plain(i);
        RLS_UNROLL for (int b = 0; b < kPacks; ++b) {
          N rhs = outputs.at(sides, i, first + b);
          if (careful) {
            update_rhs_carefully(notes.careful(i), outputs.at(initial, i, first + b), rhs,
                                 carries[b]);
          } else {
            update_rhs(by, rhs, carries[b]);
          }
          outputs.put(sides, i, first + b, rhs);
          if (copies) outputs.put(copy, i, first + b, rhs);
        }
      }
      RLS_UNROLL for (int b = 0; b < kPacks; ++b)
          outputs.put(predictions, t, first + b, carries[b].prediction);
    });
  }
};

}  // namespace
}  // namespace rls
