// What one sample does at one row of the triangle. See givens.py.
//
// Each step comes twice. The plain form holds while no energy is lifted and no rotation is steep,
// which is nearly always. There, the careful form gives the same bits.
#pragma once

#include "guard.h"

namespace rls {
namespace {

// The samples that cross a row together, so that its coefficients are loaded and stored once for
// all of them. Their residuals and steps take up to half of the registers. More than four gain
// little, since the samples' own loads and stores then set the pace.
template <class N>
constexpr int kTogether = kRegisters / 4 / kParts<N> < 4 ? kRegisters / 4 / kParts<N> : 4;

// Whether rows go in pairs. That halves the stores, of which Zen 4 makes one in two cycles, but
// takes registers for twice the rotations.
template <class N>
constexpr bool kPaired = kRegisters / kParts<N> >= 32;

// A rotation is steep if the row retains no more than this share of its energy.
constexpr Real kSteep = 0.5;

// What one sample does to the energies that belong to one signal.
template <class R>
struct Limits {
  R factor;
  R rounding;
  R prior;
};

// What a sample carries from row to row, apart from x.
template <class N>
struct Passage {
  N target;  // What the rows so far leave of d.
  N prediction;
  RealOf<N> conversion;  // What they leave of the sample's weight.
};

template <class N>
struct Rotation {
  N residual;
  N step;
  RealOf<N> retained;
  RealOf<N> keep;
};

// Turns `energy` from the one that the sample meets into the new one.
template <class N, class R>
RLS_INLINE Rotation<N> rotation(N residual, R weight, R& energy, R& conversion) {
  const N weighted = residual * weight * conversion;
  const R old = energy;
  energy = add_inner(old, weighted, residual);
  const R inverse = reciprocal(energy);
  const R retained = old * inverse;
  conversion = conversion * retained;
  return {residual, conj(weighted) * inverse, retained, constant<R>(1)};
}

// The energy as the sample meets it. `rounded` tells where it was rounding noise.
template <class R>
RLS_INLINE Lifted<R> limit(R energy, const Limits<R>& limits, R least, Pack& ridge, Mask& rounded) {
  const R held = at_least(limits.factor * energy, least);
  const Pack added = value(limits.rounding) - larger(value(held), value(limits.prior));
  ridge = value(limits.factor) * ridge + larger(added, Pack{});
  rounded = (value(held) < value(limits.rounding)) & (value(limits.factor) > 0);
  return lift(held, at_least(limits.rounding, limits.prior));
}

template <class N, class R>
RLS_INLINE Rotation<N> careful_rotation(N residual, R weight, const Lifted<R>& lifted, R& energy,
                                        R& conversion) {
  energy = lifted.energy;
  Rotation<N> by = rotation(residual, weight, energy, conversion);
  by.keep = lifted.keep;
  return by;
}

// One entry of the row, and the sample of its column.
template <class N>
RLS_INLINE void turn(const Rotation<N>& by, N& coefficient, N& sample) {
  sample = add_product(sample, -by.residual, coefficient);
  coefficient = add_product(coefficient, by.step, sample);
}

// The same for a coefficient that has been shrunk already.
template <class N>
RLS_INLINE void turn_steeply(const Rotation<N>& by, N& coefficient, N& sample) {
  const N blended = add_product(coefficient * by.retained, by.step, sample);
  turn(by, coefficient, sample);
  coefficient = select(value(by.retained) > kSteep, coefficient, blended);
}

template <class N>
RLS_INLINE void turn_carefully(const Rotation<N>& by, N& coefficient, N& sample) {
  coefficient = coefficient * by.keep;
  turn_steeply(by, coefficient, sample);
}

// The row's coefficient for d.
template <class N>
RLS_INLINE void climb(const Rotation<N>& by, N& rung, Passage<N>& passage) {
  passage.prediction = add_product(passage.prediction, by.residual, rung);
  turn(by, rung, passage.target);
}

template <class N>
RLS_INLINE void climb_carefully(const Rotation<N>& by, N initial, N& rung, Passage<N>& passage) {
  rung = shrink(rung, by.keep, initial);
  passage.prediction = add_product(passage.prediction, by.residual, rung);
  turn_steeply(by, rung, passage.target);
}

// A row of the triangle, with the rotations of the samples that cross it together.
template <class N>
struct Crossing {
  Array<N> row;
  Rotation<N> by[kTogether<N>];
};

// `Packs` packs of one row or of two. The samples' own lie side by side, pack by pack.
template <int Packs, class N, class... Crossings>
RLS_INLINE void turn_tile(const Array<N> samples, Index first, const Crossings&... crossings) {
  const Crossing<N>* const rows[] = {&crossings...};
  constexpr int kRows = sizeof...(crossings);
  N coefficients[kRows][Packs];
  RLS_UNROLL for (int i = 0; i < kRows; ++i) {
    RLS_UNROLL for (int b = 0; b < Packs; ++b) coefficients[i][b] = rows[i]->row[first + b];
  }
  RLS_UNROLL for (int k = 0; k < kTogether<N>; ++k) {
    RLS_UNROLL for (int b = 0; b < Packs; ++b) {
      N sample = samples[(first + b) * kTogether<N> + k];
      RLS_UNROLL for (int i = 0; i < kRows; ++i) turn(rows[i]->by[k], coefficients[i][b], sample);
      samples.set((first + b) * kTogether<N> + k, sample);
    }
  }
  RLS_UNROLL for (int i = 0; i < kRows; ++i) {
    RLS_UNROLL for (int b = 0; b < Packs; ++b) rows[i]->row.set(first + b, coefficients[i][b]);
  }
}

// The same for packs [begin, end).
template <class N, class... Crossings>
RLS_INLINE void sweep(const Array<N> samples, Index begin, Index end,
                      const Crossings&... crossings) {
  // A coefficient's multiply-adds are one chain, of four cycles each. So four go side by side.
  constexpr int kPacks = 4 / kParts<N> / sizeof...(crossings);
  Index b = begin;
  for (; b + kPacks <= end; b += kPacks) turn_tile<kPacks>(samples, b, crossings...);
  for (; b < end; ++b) turn_tile<1>(samples, b, crossings...);
}

// The same for the k-th of them alone.
template <class N>
RLS_INLINE void sweep_carefully(const Rotation<N>& by, int k, const Array<N> row,
                                const Array<N> samples, Index begin, Index end) {
  for (Index b = begin; b < end; ++b) {
    N coefficient = row[b];
    N sample = samples[b * kTogether<N> + k];
    turn_carefully(by, coefficient, sample);
    samples.set(b * kTogether<N> + k, sample);
    row.set(b, coefficient);
  }
}

}  // namespace
}  // namespace rls
