// What one sample does at one row of the triangle. See givens.py.
//
// Each step comes twice. The plain form holds while no energy is lifted and no rotation is steep,
// which is nearly always. There, the careful form gives the same bits.
#pragma once

#include "core/guard.h"

namespace rls {
namespace {

// The samples that cross a row together, so that its coefficients are loaded and stored once for
// all of them. Their residuals and steps take up to half of the registers. More than four gain
// little, since the samples' own loads and stores then set the pace.
template <class N>
constexpr int kTogether = kRegisters / 4 / kParts<N> < 4 ? kRegisters / 4 / kParts<N> : 4;

// The rows that they cross together, so that the samples are stored once for all of those. Zen 3
// and Zen 4 store one of their widest registers in two cycles. With 32 registers the rotations of
// two rows fit in them. With AVX2 they must come from memory, which pays only from four rows on.
// Narrower registers, and complex and dual numbers, have enough arithmetic for each store.
constexpr int kDeepest = kRegisters >= 32 ? 2 : (RLS_BYTES == 32 ? 4 : 1);
template <class N>
constexpr int kDeep = kParts<N> == 1 ? kDeepest : 1;

// Whether queries can cross the triangle along with the samples. Dual numbers would gain as much,
// but double the time that this takes to compile.
template <class N>
constexpr bool kHasQueries = kParts<RealOf<N>> == 1;

// What one sample does to the energies that belong to one signal.
template <class R>
struct Limits {
  R forgetting;
  Pack hold;
  Pack floor;
};

// What a sample carries from row to row, apart from x.
template <class N>
struct RowCarry {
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

// What the hold for rounding leaves of an energy at the least.
template <class R>
RLS_INLINE R least_held(R energy, Pack hold) {
  return only(value(energy) >= kHeldShare * hold, at_most(energy, without_tangent<R>(hold)));
}

// The energy as the sample meets it. `rounded` tells where it was rounding noise.
template <class R>
RLS_INLINE Lifted<R> limit(R energy, const Limits<R>& limits, R least, Pack& ridge, Mask& rounded) {
  const R decayed = at_least(limits.forgetting * energy, least);
  rounded = value(decayed) < limits.hold;
  const Lifted<R> lifted = lift(at_least(decayed, least_held(energy, limits.hold)), limits.floor);
  ridge = value(limits.forgetting) * ridge +
          only(value(limits.forgetting) > 0, value(lifted.energy) - value(decayed));
  return lifted;
}

// A row's term of xᵀPx*.
template <class N, class R>
RLS_INLINE R spread_term(N residual, R energy) {
  return inner(residual * reciprocal(energy), residual);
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
RLS_INLINE void update_rhs(const Rotation<N>& by, N& rhs, RowCarry<N>& carry) {
  carry.prediction = add_product(carry.prediction, by.residual, rhs);
  turn(by, rhs, carry.target);
}

template <class N>
RLS_INLINE void update_rhs_carefully(const Rotation<N>& by, N initial, N& rhs, RowCarry<N>& carry) {
  rhs = shrink(rhs, by.keep, initial);
  carry.prediction = add_product(carry.prediction, by.residual, rhs);
  turn_steeply(by, rhs, carry.target);
}

// A row of the triangle, with the rotations of the samples that cross it together. If a query
// follows each of them, also with what the rows above have left of its column, negated.
template <class N, class Rotations = Rotation<N>[kTogether<N>], class Asked = N[kTogether<N>]>
struct Crossing {
  Array<N> row;
  Rotations by;
  Asked asked;
};

// The samples that go together, side by side and pack by pack; and their queries, in the same way.
template <class N>
struct Interleaved {
  Array<N> samples;
  Array<N> queries;
};

// `Packs` packs of `Depth` such rows.
template <int Depth, int Packs, bool HasQueries, class N, class Rows>
RLS_INLINE void turn_tile(const Interleaved<N> group, Index first, const Rows* rows) {
  N coefficients[Depth][Packs];
  RLS_UNROLL for (int i = 0; i < Depth; ++i) {
    RLS_UNROLL for (int b = 0; b < Packs; ++b) coefficients[i][b] = rows[i].row[first + b];
  }
  RLS_UNROLL for (int k = 0; k < kTogether<N>; ++k) {
    const Index place = first * kTogether<N> + k;
    N rests[Packs];
    RLS_UNROLL for (int b = 0; b < Packs; ++b) rests[b] = group.samples[place + b * kTogether<N>];
    RLS_UNROLL for (int i = 0; i < Depth; ++i) {
      const Rotation<N> by = rows[i].by[k];
      RLS_UNROLL for (int b = 0; b < Packs; ++b) turn(by, coefficients[i][b], rests[b]);
    }
    RLS_UNROLL for (int b = 0; b < Packs; ++b)
        group.samples.set(place + b * kTogether<N>, rests[b]);
    if constexpr (HasQueries) {
      RLS_UNROLL for (int b = 0; b < Packs; ++b) rests[b] = group.queries[place + b * kTogether<N>];
      RLS_UNROLL for (int i = 0; i < Depth; ++i) {
        const N asked = rows[i].asked[k];
        RLS_UNROLL for (int b = 0; b < Packs; ++b) rests[b] =
            add_product(rests[b], asked, coefficients[i][b]);
      }
      RLS_UNROLL for (int b = 0; b < Packs; ++b)
          group.queries.set(place + b * kTogether<N>, rests[b]);
    }
  }
  RLS_UNROLL for (int i = 0; i < Depth; ++i) {
    RLS_UNROLL for (int b = 0; b < Packs; ++b) rows[i].row.set(first + b, coefficients[i][b]);
  }
}

// The same for packs [begin, end).
template <int Depth, bool HasQueries, class N, class Rows>
RLS_INLINE void sweep(const Interleaved<N> group, Index begin, Index end, const Rows* rows) {
  // A coefficient's multiply-adds are one chain, of four cycles each. So at least four go side by
  // side, and at least two share each rotation that is loaded.
  constexpr int kPacks = Depth > 1 ? 2 : 4 / kParts<N>;
  Index b = begin;
  for (; b + kPacks <= end; b += kPacks) turn_tile<Depth, kPacks, HasQueries>(group, b, rows);
  for (; b < end; ++b) turn_tile<Depth, 1, HasQueries>(group, b, rows);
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

// And for the query that follows it.
template <class N>
RLS_INLINE void sweep_query(N asked, int k, const Array<N> row, const Array<N> queries, Index begin,
                            Index end) {
  for (Index b = begin; b < end; ++b) {
    queries.set(b * kTogether<N> + k, add_product(queries[b * kTogether<N> + k], asked, row[b]));
  }
}

}  // namespace
}  // namespace rls
