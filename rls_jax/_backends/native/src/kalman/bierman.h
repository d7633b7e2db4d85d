// Bierman's update, for the Kalman filter. See kalman.py.
#pragma once

#include "runtime/forward.h"

namespace rls {
namespace {

template <class N, class L>
class Bierman {
  using R = RealOf<N>;
  static constexpr const KalmanFields& kFields = kKalmanFields;
  // The columns go in strips that fill whole panels and whole packs. Each is finished while it is
  // in the nearest cache.
  static constexpr int kStrip = L::kWidth > kPanel ? L::kWidth : kPanel;
  static constexpr int kDiagonalPacks = kStrip / L::kWidth;

 public:
  Bierman(Index size, Arena& arena)
      : size_(size),
        gain_(arena.array<N>(padded_packs<L>(size))),
        weighted_(arena.array<N>(kDiagonalPacks)),
        steps_(arena.array<N>(kDiagonalPacks)) {}

  // Adds a row whose noise has the variance 1 / `weight`. The output's variance is in that unit.
  // Adds xᵀPx* to `spread`, if that is given.
  RLS_INLINE Output<N> measure(const State<N, L>& state, const Row<N>& row, R weight,
                               R* spread) const {
    const Array<N> weights = state[kFields.weights];
    const Array<R> precisions = state[kFields.precisions];
    const N prediction = dot<L>(weights, row.x, size_);
    R variance = constant<R>(1);
    R earlier = variance;

    for (Index strip = 0; strip < size_; strip += kStrip) {
      N residuals[kDiagonalPacks] = {};
      find_residuals(state, row.x, strip, residuals);
      RLS_UNROLL for (int i = 0; i < kDiagonalPacks; ++i) {
        const Index b = strip / L::kWidth + i;
        const Mask live = within<L>(b, size_);
        const N residual = only(row.seen & live, residuals[i]);
        const R precision = select(live, precisions[b], constant<R>(1));
        if (spread) {
          *spread = *spread + L::total(abs2(only(live, residuals[i])) * reciprocal(precision));
        }
        const N weighted = conj(residual) * (weight * reciprocal(precision));
        const R conversion = reciprocal(L::running(inner(conj(residual), weighted), variance));
        const N step = residual * L::shift(conversion, earlier);
        precisions.set(b, precision + weight * inner(step, residual));
        weighted_.set(i, weighted);
        steps_.set(i, -step);
        gain_.set(b, N{});
      }
      update_columns(state, strip);
    }
    const N posterior_error = only(row.seen, (row.d - prediction) * reciprocal(variance));
    for (Index b = 0; b < packs<L>(size_); ++b) {
      weights.set(b, add_product(weights[b], gain_[b], posterior_error));
    }
    return {prediction, posterior_error, variance, Mask{}};
  }

 private:
  RLS_INLINE void find_residuals(const State<N, L>& state, const Array<N> x, Index strip,
                                 N (&residuals)[kDiagonalPacks]) const {
    for (Index j = strip; j < lesser(strip + kStrip, size_); j += kPanel) {
      const Array<N> panel = column_of<L>(state[kFields.triangle], j);
      N sums[kPanel] = {};
      for_each_pack(strip, [&](Index b, int from) RLS_LAMBDA {
        const N regressor = x[b];
        RLS_UNROLL for (int c = from; c < kPanel; ++c) {
          sums[c] = add_product(sums[c], regressor, panel[kPanel * b + c]);
        }
      });
      RLS_UNROLL for (int c = 0; c < kPanel; ++c) {
        N& pack = residuals[c / L::kWidth];
        const Mask here = L::offsets() == Real((j - strip + c) % L::kWidth);
        pack = L::kWidth == 1 ? sums[c] : select(here, L::total(sums[c]), pack);
      }
    }
  }

  RLS_INLINE void update_columns(const State<N, L>& state, Index strip) const {
    const Array<N> gain = gain_;
    for (Index j = strip; j < lesser(strip + kStrip, size_); j += kPanel) {
      const Array<N> panel = column_of<L>(state[kFields.triangle], j);
      N weighted[kPanel];
      N steps[kPanel];
      RLS_UNROLL for (int c = 0; c < kPanel; ++c) {
        weighted[c] = L::at(weighted_, j - strip + c);
        steps[c] = L::at(steps_, j - strip + c);
      }
      for_each_pack(strip, [&](Index b, int from) RLS_LAMBDA {
        N sum = gain[b];
        RLS_UNROLL for (int c = from; c < kPanel; ++c) {
          const N entry = panel[kPanel * b + c];
          panel.set(kPanel * b + c, add_product(entry, steps[c], sum));
          sum = add_product(sum, weighted[c], entry);
        }
        gain.set(b, sum);
      });
    }
  }

  // Visits each pack of rows of a panel, with the first of its columns that is not all zero there.
  template <class F>
  static RLS_INLINE void for_each_pack(Index strip, F visit) {
    const Index diagonal = strip / L::kWidth;
    for (Index b = 0; b < diagonal; ++b) visit(b, 0);
    RLS_UNROLL for (int i = 0; i < kDiagonalPacks; ++i) visit(diagonal + i, i * L::kWidth);
  }

  const Index size_;
  const Array<N> gain_;
  const Array<N> weighted_;  // For the columns of one strip.
  const Array<N> steps_;
};

}  // namespace
}  // namespace rls
