// Least squares under a ridge that does not fade. See _filters/ridge.py.
#pragma once

#include "core/moments.h"
#include "runtime/forward.h"

namespace rls {
namespace {

template <class N, class L>
class Ridge {
  using R = RealOf<N>;
  static constexpr const RidgeFields& kFields = kRidgeFields;

 public:
  Ridge(const Call& call, Index, Arena& arena)
      : size_(size_of(call)),
        outputs_{call.outputs},
        x_(arena.array<N>(packs<L>(size_))),
        gain_(arena.array<N>(packs<L>(size_))),
        column_(arena.array<N>(size_)),
        rows_(arena.objects<Index>(size_)),
        factor{arena.array<N>(row_start<L>(size_, size_)), arena.array<R>(packs<L>(size_)), size_} {
    for (Index i = 0; rows_ && i < size_; ++i) rows_[i] = row_start<L>(i, size_) - first_pack<L>(i);
  }

  Mask learn(const State<N, L>& state, const Feed<N, L>& feed, const Signals<N, L>& signals) const {
    const Readings<N, L>& readings = signals.readings;
    const Array<N> cross_correlation = state[kFields.cross];
    const auto weights = [&](Index output, Array<N> to) { solve(cross_correlation, output, to); };
    Mask guarded{};
    factorize(state);
    for (Index t = 0; t < feed.count; ++t) {
      const Row<N> row = feed.row(t);
      assign<L>(gain_, row.x, size_);
      const R spread = query(cross_correlation, gain_, signals.prediction, t);
      L::put(signals.variance, t,
             constant<R>(1) + row.weight * spread * reciprocal(row.forgetting));

      add_row(state, feed, t);
      const Pack rounding = factorize(state);
      guarded += row.seen & (rounding > kToleratedError);
      assign<L>(gain_, row.x, size_);
      query(cross_correlation, gain_, signals.posterior_error, t);
      readings.keep(feed, t, weights, [&] { return rounding; });
      readings.answer(feed, t, [&] {
        return query(cross_correlation, readings.vector, readings.prediction, t);
      });
      if (signals.horizon.rows) advance(signals.horizon, state, feed, t);
    }
    transform<L>(signals.posterior_error, feed.count * outputs_.count,
                 [&](N fitted, Index b) { return feed.d[b] - fitted; });
    return guarded;
  }

  // These two need the factor of the same state.
  RLS_INLINE void solve(const Array<N>& cross_correlation, Index output, const Array<N>& to) const {
    outputs_.get_column(cross_correlation, output, size_, to);
    factor.solve(to);
  }
  void advance(const Horizon<N, L>& horizon, const State<N, L>& state, const Feed<N, L>& feed,
               Index t) const {
    const Array<N> cross_correlation = state[kFields.cross];
    horizon.advance(
        state, feed, t, [&](Index output, Array<N> to) { solve(cross_correlation, output, to); },
        [&](Array<N> q, Array<N> to, Index row) { query(cross_correlation, q, to, row); });
  }

  RLS_INLINE Moments<N, L> moments(const State<N, L>& state) const {
    return {state[kFields.correlation], state[kFields.diagonal], state[kFields.cross], size_,
            outputs_};
  }

  RLS_INLINE void add_row(const State<N, L>& state, const Feed<N, L>& feed, Index t) const {
    assign<L>(x_, feed.row(t).x, size_);
    moments(state).add_row(x_, from<L>(feed.d, t * outputs_.count), L::at(feed.factor, t),
                           L::at(feed.weight, t));
  }

  // Sets `factor` to that of R + δ. Returns the largest share of an energy that is due to rounding.
  __attribute__((noinline)) Pack factorize(const State<N, L>& state) const {
    const Moments<N, L> sums = moments(state);
    Pack rounding{};
    for (Index i = 0; i < size_; ++i) {
      const R diagonal = L::at(sums.diagonal, i);
      const R given = L::at(state[kFields.regularization], i);
      const Pack lost = kEpsilon * value(diagonal);
      const Pack shortfall = at_least(kLeastLoading * size_ * lost - value(given), Pack{});
      const R ridge = given + without_tangent<R>(shortfall);

      R rest = diagonal;
      for (Index k = 0; k < i; ++k) {
        const N coefficient = L::at(factor.triangle.skip(rows_[k] * kLanes), i);
        const N scaled = coefficient * L::at(factor.energies, k);
        column_.set(k, -conj(scaled));
        rest = add_inner(rest, -scaled, coefficient);
      }
      // What rounding has left below zero would grow from row to row.
      const Mask sound = value(rest) > -value(ridge) / 2;
      const R energy = ridge + only(sound, rest);
      const R inverse = reciprocal(energy);
      L::put(factor.energies, i, energy);
      rounding = larger(rounding, (lost + shortfall) * value(inverse));

      constexpr int kTile = 8 / kParts<N>;
      Index b = first_pack<L>(i);
      for (; b + kTile <= packs<L>(size_); b += kTile)
        finish_row<kTile>(sums, i, b, only(sound, inverse));
      for (; b + 2 <= packs<L>(size_); b += 2) finish_row<2>(sums, i, b, only(sound, inverse));
      if (b < packs<L>(size_)) finish_row<1>(sums, i, b, only(sound, inverse));
    }
    return rounding;
  }

 private:
  // Some packs of row i, whose sums stay in registers while the rows above it pass.
  template <int Packs>
  RLS_INLINE void finish_row(const Moments<N, L>& sums, Index i, Index first, R inverse) const {
    N rests[Packs];
    RLS_UNROLL for (int b = 0; b < Packs; ++b) rests[b] = sums.row(i)[first + b];
    for (Index k = 0; k < i; ++k) {
      const Array<N> above = factor.triangle.skip((rows_[k] + first) * kLanes);
      RLS_UNROLL for (int b = 0; b < Packs; ++b) rests[b] =
          add_product(rests[b], column_[k], above[b]);
    }
    const Array<N> row = factor.row(i);
    RLS_UNROLL for (int b = 0; b < Packs; ++b)
        row.set(first + b, beyond<L>(rests[b] * inverse, first + b, i));
  }

  // Puts wᵀq into a row of `to`, and returns qᵀPq*. It changes q.
  __attribute__((noinline)) R query(const Array<N> cross_correlation, const Array<N> q,
                                    const Array<N> to, Index row) const {
    const R spread = factor.to_gain(q);
    conjugate<L>(q, size_);
    outputs_.multiply(q, cross_correlation, size_, to, row);
    return spread;
  }

  const Index size_;
  const Outputs<L> outputs_;
  const Array<N> x_;
  const Array<N> gain_;
  const Array<N> column_;  // Of T, times −E, each element in a pack of its own.
  Index* const rows_;      // Where each row of T has, or would have, its first pack.

 public:
  const Factor<N, L> factor;
};

}  // namespace
}  // namespace rls
