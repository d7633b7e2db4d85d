// Samples through the triangle one at a time: for the reverse pass, which needs notes of each; for
// a factor for each weight, which scales the triangle between them; and for a missing row's
// variance.
#pragma once

#include "rls/scale_per_weight.h"

namespace rls {
namespace {

template <class N, class L>
class PerSample {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

  const Levels<N, L>& levels_;
  const Index size_;
  const Index inputs_;
  const Array<N> sample_;
  const Array<N> entering_;

 public:
  // What the reverse needs to know of one row.
  struct Visit {
    RowCarry<N> carry;  // As it entered.
    Rotation<N> by;
    R energy;  // The new one.
  };

  PerSample(const Call& call, const Levels<N, L>& levels, Arena& arena)
      : levels_(levels),
        size_(size_of(call)),
        inputs_(call.inputs),
        sample_(arena.array<N>(packs<L>(size_))),
        entering_(arena.array<N>(call.mode == kCotangent ? row_start<L>(size_, size_) + 1 : 0)),
        per_weight(call.per_weight),
        scaling(call, levels, arena),
        visits(arena.objects<Visit>(call.mode == kCotangent ? size_ : 0)) {}

  // Adds xᵀPx* to `spread`, if that is given.
  __attribute__((noinline)) RowCarry<N> learn(const State<N, L>& state, const Row<N>& row, Index t,
                                              R* spread = nullptr) const {
    if (per_weight) scaling.apply(state, t);
    return pass<true>(state, row, t, spread);
  }

  // The same from a state that has been scaled, which it leaves alone.
  RLS_INLINE RowCarry<N> take_notes(const State<N, L>& state, const Row<N>& row, Index t,
                                    R* spread) const {
    return pass<false>(state, row, t, spread);
  }

  RLS_INLINE Limits<R> limits(const State<N, L>& state, Index t, Index i, Index signal) const {
    return per_weight ? scaling.limits(state, t, i, signal) : levels_.limits(t, signal);
  }

  // What was left of the sample as it entered row i.
  RLS_INLINE Array<N> entering(Index i) const {
    return row_of<L>(entering_.skip(kLanes), i, size_);
  }

  static RLS_INLINE Mask is_lane_of(Index i) { return L::offsets() == Real(i % L::kWidth); }

  const bool per_weight;
  const ScalePerWeight<N, L> scaling;
  Visit* const visits;

 private:
  template <bool Learn>
  RLS_INLINE RowCarry<N> pass(const State<N, L>& state, const Row<N>& row, Index t,
                              R* spread) const {
    const Array<N> sample = sample_;
    const Index end = packs<L>(size_);
    for (Index b = 0; b < end; ++b) sample.set(b, trim<L>(row.x[b], b, size_));
    RowCarry<N> carry{row.d, N{}, constant<R>(1)};
    Mask any_rounded{};
    Index signal = 0;
    for (Index i = 0; i < size_; ++i) {
      const RowCarry<N> entered = carry;
      const N residual = L::at(sample, i);
      if (L::kWidth > 1) sample.set(i / L::kWidth, only(~is_lane_of(i), sample[i / L::kWidth]));
      R energy = L::at(state[kFields.energies], i);
      Pack ridge = L::at(state[kFields.ridge], i);
      Mask rounded;
      const Lifted<R> lifted =
          limit(energy, limits(state, t, i, signal), least_energy(state), ridge, rounded);
      if (spread) *spread = *spread + spread_term(residual, lifted.energy);
      const Rotation<N> by =
          careful_rotation(residual, row.weight, lifted, energy, carry.conversion);
      N rhs = L::at(state[kFields.rhs], i);
      update_rhs_carefully(by, L::at(state[kFields.initial_weights], i), rhs, carry);

      const Array<N> coefficients = row_of<L>(state[kFields.triangle], i, size_);
      const Array<N> notes = entering(i);
      const auto turn_all = [&](auto turn) RLS_LAMBDA {
        for (Index b = first_pack<L>(i); b < end; ++b) {
          N coefficient = coefficients[b];
          N rest = sample[b];
          if (!Learn) notes.set(b, rest);
          turn(coefficient, rest);
          sample.set(b, rest);
          if (Learn) coefficients.set(b, coefficient);
        }
      };
      if (some((value(by.keep) < 1) | (value(by.retained) <= kSteep))) {
        turn_all([&](N& coefficient, N& rest)
                     RLS_LAMBDA { turn_carefully(by, coefficient, rest); });
      } else {
        turn_all([&](N& coefficient, N& rest) RLS_LAMBDA { turn(by, coefficient, rest); });
      }
      if (Learn) {
        L::put(state[kFields.energies], i, energy);
        L::put(state[kFields.rhs], i, rhs);
        L::put(state[kFields.ridge], i, ridge);
        any_rounded |= rounded;
      } else {
        visits[i] = {entered, by, energy};
      }
      signal = signal + 1 < inputs_ ? signal + 1 : 0;
    }
    if (Learn) levels_.mark_rounded(t, any_rounded);
    return carry;
  }
};

}  // namespace
}  // namespace rls
