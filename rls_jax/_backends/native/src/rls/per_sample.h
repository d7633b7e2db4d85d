// Samples through the triangle one at a time, for whatever needs the state between them or has
// several outputs. The rotations are noted, and the right-hand sides then follow them.
#pragma once

#include "rls/scale_per_weight.h"

namespace rls {
namespace {

// What some samples did at each row.
template <class N, class L>
class Notes {
  using R = RealOf<N>;
  // A note's parts lie side by side, as real elements.
  enum {
    kResidual,
    kStep = kResidual + kParts<N>,
    kRetained = kStep + kParts<N>,
    kConversion = kRetained + kParts<R>,
    kKeep = kConversion + kParts<R>,
    kEach = kKeep + kParts<R>
  };

 public:
  Notes(Index samples, Index size, Arena& arena)
      : size_(size),
        data_(arena.objects<Real>(samples * size * kEach * L::kChannels)),
        careful_(arena.objects<bool>(samples * size)) {}

  RLS_INLINE Notes of_sample(Index t) const {
    Notes later = *this;
    later.data_ += t * size_ * kEach * L::kChannels;
    later.careful_ += t * size_;
    return later;
  }

  // `conversion` is what the rows above have left of the sample's weight.
  RLS_INLINE void write(Index i, const Rotation<N>& by, R conversion, bool careful) const {
    L::put(part<N>(i, kResidual), 0, by.residual);
    L::put(part<N>(i, kStep), 0, by.step);
    L::put(part<R>(i, kRetained), 0, by.retained);
    L::put(part<R>(i, kConversion), 0, conversion);
    if (careful) L::put(part<R>(i, kKeep), 0, by.keep);
    careful_[i] = careful;
  }

  RLS_INLINE bool is_careful(Index i) const { return __builtin_expect(careful_[i], 0); }
  RLS_INLINE R conversion(Index i) const { return L::at(part<R>(i, kConversion), 0); }
  RLS_INLINE Rotation<N> plain(Index i) const {
    return {L::at(part<N>(i, kResidual), 0), L::at(part<N>(i, kStep), 0),
            L::at(part<R>(i, kRetained), 0), constant<R>(1)};
  }
  RLS_INLINE Rotation<N> careful(Index i) const {
    Rotation<N> by = plain(i);
    by.keep = L::at(part<R>(i, kKeep), 0);
    return by;
  }

 private:
  template <class T>
  RLS_INLINE Array<T> part(Index i, int first) const {
    return Planes{data_ + (i * kEach + first) * L::kChannels, L::kChannels};
  }

  Index size_;
  Real* data_;
  bool* careful_;
};

template <class N, class L>
class PerSample {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

  const Levels<N, L>& levels_;
  const Index size_;
  const Index inputs_;
  const Array<N> sample_;

 public:
  // What the triangle tells of a sample.
  struct Crossed {
    R conversion;
    R spread;  // xᵀPx*, if the row has the weight 0.
    bool careful;
  };

  PerSample(const Call& call, const Levels<N, L>& levels, Arena& arena)
      : levels_(levels),
        size_(size_of(call)),
        inputs_(call.inputs),
        sample_(arena.array<N>(packs<L>(size_))),
        per_weight(call.per_weight),
        scaling(call, levels, arena) {}

  // Sets row t of `predictions`.
  RLS_INLINE Crossed learn(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                           const Notes<N, L>& notes, const Array<N>& predictions) const {
    if (per_weight) scaling.apply(state, System<N, L>::of(state, size_, feed.outputs), t);
    const Crossed crossed = cross(state, feed, t, notes);
    update_outputs(state, feed, t, notes, predictions);
    return crossed;
  }

  RLS_INLINE Limits<R> limits(const State<N, L>& state, Index t, Index i, Index signal) const {
    return per_weight ? scaling.limits(state, t, i, signal) : levels_.limits(t, signal);
  }

  const bool per_weight;
  const ScalePerWeight<N, L> scaling;

 private:
  __attribute__((noinline)) Crossed cross(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                                          const Notes<N, L> notes) const {
    // Copies, which need not be loaded again after each store.
    const Index size = size_;
    const Index inputs = inputs_;
    const bool own_factors = per_weight;
    const Array<N> sample = sample_;
    const Array<N> triangle = state[kFields.triangle];
    const Array<R> energies = state[kFields.energies];
    const Array<Pack> ridges = state[kFields.ridge];
    const Array<R> factors = from<L>(levels_.factors, levels_.place(t, 0));
    const Array<Pack> thresholds = from<L>(levels_.thresholds, levels_.place(t, 0));
    const R weight = L::at(feed.weight, t);
    const bool probed = feed.elapsing() && some(value(weight) == 0);

    assign<L>(sample, feed.row(t).x, size);
    Crossed crossed{constant<R>(1), R{}, false};
    for (Index i = 0, signal = 0; i < size; ++i, signal = signal + 1 < inputs ? signal + 1 : 0) {
      const N residual = L::at(sample, i);
      if (L::kWidth > 1) sample.set(i / L::kWidth, only(~is_lane_of<L>(i), sample[i / L::kWidth]));
      const R factor =
          own_factors ? limits(state, t, i, signal).forgetting : L::at(factors, signal);
      R energy = factor * L::at(energies, i);
      R conversion = crossed.conversion;
      const Pack margin = value(energy) - L::at(thresholds, signal);
      const Rotation<N> by = rotation(residual, weight, energy, conversion);
      // An energy that faded to zero has left NaN here.
      if (__builtin_expect(probed || some(~(smaller(margin, value(by.retained) - kSteep) > 0)),
                           0)) {
        Crossed copy = crossed;
        cross_carefully(state, t, i, residual, weight, notes, copy);
        crossed = copy;
        continue;
      }
      notes.write(i, by, crossed.conversion, false);
      crossed.conversion = conversion;
      L::put(energies, i, energy);
      L::put(ridges, i, value(factor) * L::at(ridges, i));
      const Array<N> coefficients = row_of<L>(triangle, i, size);
      for (Index b = first_pack<L>(i); b < packs<L>(size); ++b) {
        N coefficient = coefficients[b];
        N rest = sample[b];
        turn(by, coefficient, rest);
        sample.set(b, rest);
        coefficients.set(b, coefficient);
      }
    }
    return crossed;
  }

  __attribute__((noinline)) void cross_carefully(const State<N, L>& state, Index t, Index i,
                                                 N residual, R weight, const Notes<N, L>& notes,
                                                 Crossed& crossed) const {
    R energy = L::at(state[kFields.energies], i);
    Pack ridge = L::at(state[kFields.ridge], i);
    Mask rounded;
    const Lifted<R> lifted =
        limit(energy, limits(state, t, i, i % inputs_), least_energy(state), ridge, rounded);
    const R entering = crossed.conversion;
    const Rotation<N> by = careful_rotation(residual, weight, lifted, energy, crossed.conversion);
    crossed.spread = crossed.spread + spread_term(residual, lifted.energy);
    crossed.careful = true;
    notes.write(i, by, entering, true);
    levels_.mark_rounded(t, rounded);
    L::put(state[kFields.energies], i, energy);
    L::put(state[kFields.ridge], i, ridge);
    const Array<N> coefficients = row_of<L>(state[kFields.triangle], i, size_);
    for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b) {
      N coefficient = coefficients[b];
      N rest = sample_[b];
      turn_carefully(by, coefficient, rest);
      sample_.set(b, rest);
      coefficients.set(b, coefficient);
    }
  }

  __attribute__((noinline)) void update_outputs(const State<N, L>& state, const Feed<N, L>& feed,
                                                Index t, const Notes<N, L> notes,
                                                const Array<N> predictions) const {
    const Index size = size_;
    const Outputs<L> outputs = feed.outputs;
    const Array<N> sides = state[kFields.rhs];
    const Array<N> initial = state[kFields.initial_weights];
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
        }
      }
      RLS_UNROLL for (int b = 0; b < kPacks; ++b)
          outputs.put(predictions, t, first + b, carries[b].prediction);
    });
  }
};

}  // namespace
}  // namespace rls
