// Bierman's update, which RLS and Kalman share. See factored.py.
#pragma once

#include "feed.h"

namespace rls {
namespace {

enum FactoredField { kWeights = kCore, kFactor, kEnergies };

template <class L, class N>
RLS_INLINE N dot(const Array<N>& a, const Array<N>& b, Index size) {
  N even{}, odd{};
  Index i = 0;
  for (; i + 1 < packs<L>(size); i += 2) {
    even = add_product(even, a[i], b[i]), odd = add_product(odd, a[i + 1], b[i + 1]);
  }
  if (i < packs<L>(size)) even = add_product(even, a[i], b[i]);
  return L::total(even + odd);
}

template <class N, class L>
class Factored {
  using R = RealOf<N>;
  // The columns go in strips that fill whole panels and whole packs. Each is finished while it is
  // in the nearest cache.
  static constexpr int kStrip = L::kWidth > kPanel ? L::kWidth : kPanel;
  static constexpr int kDiagonalPacks = kStrip / L::kWidth;

 public:
  Factored(Index size, Arena& arena)
      : size_(size),
        gain_(arena.array<N>(padded_packs(size, L::kWidth))),
        scratch_(arena.array<N>(2 * kDiagonalPacks)) {}

  // `before(pack, energies)` gives the energies that the row meets, and `after` those to keep.
  template <class Before, class After>
  RLS_INLINE Output<N> measure(const State& state, const Row<N>& row, Before before,
                               After after) const {
    const Array<N> weights = state[kWeights], factor = state[kFactor], x = row.x, gain = gain_;
    const Array<R> energies = state[kEnergies];
    const Index size = size_;
    const N prediction = dot<L>(weights, x, size);
    R variance = constant<R>(1), conversion = variance, earlier = variance;

    for (Index strip = 0; strip < size; strip += kStrip) {
      const Index first = strip / L::kWidth, end = lesser(strip + kStrip, size);
      N residuals[kDiagonalPacks] = {}, weighted[kDiagonalPacks], steps[kDiagonalPacks];
      for (Index j = strip; j < end; j += kPanel) {
        N sums[kPanel] = {};
        const Array<N> panel = column<L>(factor, j);
        sweep(first, [&](Index b, int from) RLS_LAMBDA {
          const N regressor = x[b];
          RLS_UNROLL for (int c = from; c < kPanel; ++c) {
            sums[c] = add_product(sums[c], regressor, panel[kPanel * b + c]);
          }
        });
        collect(sums, j - strip, residuals);
      }
      RLS_UNROLL for (int i = 0; i < kDiagonalPacks; ++i) {
        const Index b = first + i;
        const N residual = trim<L>(only(row.seen, residuals[i]), b, size);
        const R old = energies[b];
        R energy = before(b, old);
        if ((b + 1) * L::kWidth > size) energy = select(within<L>(b, size), energy, constant<R>(1));
        weighted[i] = conj(residual) * reciprocal(energy);
        conversion = reciprocal(L::running(inner(conj(residual), weighted[i]), variance));
        const N step = residual * L::shift(conversion, earlier);
        energies.set(b, select(row.seen, after(energy + inner(step, residual)), old));
        steps[i] = -step;
        gain.set(b, N{});
        if constexpr (L::kWidth > 1) {
          scratch_.set(i, weighted[i]), scratch_.set(kDiagonalPacks + i, steps[i]);
        }
      }
      for (Index j = strip; j < end; j += kPanel) {
        N v[kPanel], p[kPanel];
        RLS_UNROLL for (int c = 0; c < kPanel; ++c) {
          if constexpr (L::kWidth > 1) {
            v[c] = L::at(scratch_, j - strip + c), p[c] = L::at(scratch_, kStrip + j - strip + c);
          } else {
            v[c] = weighted[c], p[c] = steps[c];
          }
        }
        const Array<N> panel = column<L>(factor, j);
        sweep(first, [&](Index b, int from) RLS_LAMBDA {
          N sum = gain[b];
          RLS_UNROLL for (int c = from; c < kPanel; ++c) {
            const N entry = panel[kPanel * b + c];
            // Across channels, the first column of a row in the diagonal block is the constant 1.
            if (L::kWidth > 1 || b < first || c > from) {
              panel.set(kPanel * b + c, add_product(entry, p[c], sum));
            }
            sum = add_product(sum, v[c], entry);
          }
          gain.set(b, sum);
        });
      }
    }
    if constexpr (L::kWidth > 1) conversion = reciprocal(variance);
    const N posterior_error = only(row.seen, (row.d - prediction) * conversion);
    for (Index b = 0; b < packs<L>(size); ++b) {
      weights.set(b, add_product(weights[b], gain[b], posterior_error));
    }
    return {prediction, posterior_error, variance, Mask{}};
  }

 private:
  // Visits each pack of rows of a panel, with the first of its columns that is not all zero there.
  template <class F>
  static RLS_INLINE void sweep(Index diagonal, F visit) {
    for (Index b = 0; b < diagonal; ++b) visit(b, 0);
    RLS_UNROLL for (int i = 0; i < kDiagonalPacks; ++i) visit(diagonal + i, i * L::kWidth);
  }

  // Puts a panel's column sums in their places among the strip's packs.
  static RLS_INLINE void collect(const N (&sums)[kPanel], Index place, N (&packs)[kDiagonalPacks]) {
    RLS_UNROLL for (int c = 0; c < kPanel; ++c) {
      if constexpr (L::kWidth == 1) {
        packs[c] = sums[c];
      } else {
        N& pack = packs[c / L::kWidth];
        pack = select(L::offsets() == Real(place + c % L::kWidth), L::total(sums[c]), pack);
      }
    }
  }

  const Index size_;
  const Array<N> gain_, scratch_;
};

}  // namespace
}  // namespace rls
