// A block of samples through the triangle, across channels: a few samples at a time, row by row.
#pragma once

#include "rls/levels.h"

namespace rls {
namespace {

template <class N>
class Rows {
  using R = RealOf<N>;
  using L = AcrossChannels;
  static constexpr const RlsFields& kFields = kRlsFields;
  static constexpr int kInterleaved = kTogether<N>;

 public:
  Rows(const Call& call, Index capacity, Arena& arena)
      : answers(arena.array<N>(queried_of(call) ? capacity + kInterleaved : 0)),
        size_(size_of(call)),
        inputs_(call.inputs),
        samples_(arena.array<N>(size_ * kInterleaved)),
        queries_(arena.array<N>(queried_of(call) ? size_ * kInterleaved : 0)) {}

  // With `HasQueries`, the row at the horizon follows each sample as a query, and `answers` are
  // set.
  template <bool HasQueries>
  void rotate_in(const State<N, L>& state, const Feed<N, L>& feed, const Levels<N, L>& levels,
                 const Array<N>& predictions, const Array<R>& conversions) const {
    if constexpr (kDeep<N> > 2) {
      // Rows this short save fewer stores than it takes to put their rotations in memory.
      if (size_ <= 2 * kDeep<N>)
        return cross_by<1, HasQueries>(state, feed, levels, predictions, conversions);
    }
    cross_by<kDeep<N>, HasQueries>(state, feed, levels, predictions, conversions);
  }

  const Array<N> answers;

 private:
  template <int Depth, bool HasQueries>
  __attribute__((noinline)) void cross_by(const State<N, L>& state, const Feed<N, L>& feed,
                                          const Levels<N, L>& levels, const Array<N>& predictions,
                                          const Array<R>& conversions) const {
    for (Index t = 0; t < feed.count; t += kInterleaved) {
      RowCarry<N> carries[kInterleaved];
      RLS_UNROLL for (int k = 0; k < kInterleaved; ++k) {
        // An idle sample may repeat the last one.
        const Row<N> row = feed.row(lesser(t + k, feed.count - 1));
        for (Index j = 0; j < size_; ++j) samples_.set(j * kInterleaved + k, row.x[j]);
        carries[k] = {row.d, N{}, constant<R>(1)};
        if constexpr (HasQueries) {
          const Array<N> query = feed.ahead(lesser(t + k, feed.count - 1));
          for (Index j = 0; j < size_; ++j) queries_.set(j * kInterleaved + k, query[j]);
          answers.set(t + k, N{});
        }
      }
      cross_together<Depth, HasQueries>(state, levels, t, carries);
      RLS_UNROLL for (int k = 0; k < kInterleaved; ++k) {
        if (t + k >= feed.count) break;
        predictions.set(t + k, carries[k].prediction);
        conversions.set(t + k, carries[k].conversion);
      }
    }
  }

  template <int Depth, bool HasQueries>
  RLS_INLINE void cross_together(const State<N, L>& state, const Levels<N, L>& levels, Index t,
                                 RowCarry<N> (&carries)[kInterleaved]) const {
    Index i = 0;
    Index signal = 0;
    // Enters the next row. If it needs care, that finishes it.
    const auto enter = [&](Crossing<N>& crossing) RLS_LAMBDA {
      const bool plain = enter_plainly<HasQueries>(state, levels, t, i, signal, carries, crossing);
      signal = signal + 1 < inputs_ ? signal + 1 : 0;
      ++i;
      return plain;
    };
    const auto finish_carefully = [&]() RLS_LAMBDA {
      // Only the copy needs an address, so that the carries can stay in registers.
      RowCarry<N> copies[kInterleaved];
      RLS_UNROLL for (int k = 0; k < kInterleaved; ++k) copies[k] = carries[k];
      rotate_carefully(state, levels, t, i - 1, copies, HasQueries);
      RLS_UNROLL for (int k = 0; k < kInterleaved; ++k) carries[k] = copies[k];
    };

    while (i < size_) {
      Crossing<N> rows[Depth];
      descend<Depth, HasQueries>(rows, i, enter, finish_carefully);
    }
  }

  // Enters rows, each of which moves i on, until there are enough for a sweep or one needs care.
  template <int Depth, bool HasQueries, int Above = 0, class Enter, class Finish>
  RLS_INLINE void descend(Crossing<N>* rows, const Index& i, Enter enter, Finish finish) const {
    const Interleaved<N> group{samples_, queries_};
    if constexpr (Above == Depth) {
      sweep<Above, HasQueries>(group, i, size_, rows);
    } else if (i < size_) {
      // A row needs only its own column from those above it.
      if constexpr (Above > 0) turn_tile<Above, 1, HasQueries>(group, i, rows);
      if (enter(rows[Above])) return descend<Depth, HasQueries, Above + 1>(rows, i, enter, finish);
      if constexpr (Above > 0) sweep<Above, HasQueries>(group, i, size_, rows);
      finish();
    }
  }

  // Does all of row i but its coefficients for x. Does nothing, and fails, if it needs care.
  template <bool HasQueries>
  RLS_INLINE bool enter_plainly(const State<N, L>& state, const Levels<N, L>& levels, Index t,
                                Index i, Index signal, RowCarry<N> (&carries)[kInterleaved],
                                Crossing<N>& crossing) const {
    R energy = state[kFields.energies][i];
    Pack ridge = state[kFields.ridge][i];
    Pack margin = splat(kInfinity);
    Pack retained = splat(1);
    R conversions[kInterleaved];
    RLS_UNROLL for (int k = 0; k < kInterleaved; ++k) {
      const Index place = levels.place(t + k, signal);
      const R factor = levels.factors[place];
      energy = factor * energy;
      ridge = value(factor) * ridge;
      margin = smaller(margin, value(energy) - levels.thresholds[place]);
      conversions[k] = carries[k].conversion;
      crossing.by[k] = rotation(samples_[i * kInterleaved + k], levels.weights[levels.place(t + k)],
                                energy, conversions[k]);
      retained = smaller(retained, value(crossing.by[k].retained));
    }
    // An energy that faded to zero has left NaN here.
    if (__builtin_expect(some(~(smaller(margin, retained - kSteep) > 0)), 0)) return false;

    N rhs = state[kFields.rhs][i];
    RLS_UNROLL for (int k = 0; k < kInterleaved; ++k) {
      carries[k].conversion = conversions[k];
      update_rhs(crossing.by[k], rhs, carries[k]);
      if constexpr (HasQueries) crossing.asked[k] = ask(t, k, i, rhs);
    }
    state[kFields.rhs].set(i, rhs);
    state[kFields.energies].set(i, energy);
    state[kFields.ridge].set(i, ridge);
    crossing.row = row_of<L>(state[kFields.triangle], i, size_);
    return true;
  }

  // Adds row i's term to an answer. Returns the query's residual, negated.
  RLS_INLINE N ask(Index t, int k, Index i, N rhs) const {
    const N residual = queries_[i * kInterleaved + k];
    answers.set(t + k, add_product(answers[t + k], residual, rhs));
    return -residual;
  }

  __attribute__((noinline)) void rotate_carefully(const State<N, L>& state,
                                                  const Levels<N, L>& levels, Index t, Index i,
                                                  RowCarry<N>* carries, bool has_queries) const {
    const Array<N> row = row_of<L>(state[kFields.triangle], i, size_);
    const Index signal = i % inputs_;
    R energy = state[kFields.energies][i];
    Pack ridge = state[kFields.ridge][i];
    N rhs = state[kFields.rhs][i];
    for (int k = 0; k < kInterleaved; ++k) {
      const Index place = levels.place(t + k);
      Mask rounded;
      const Lifted<R> lifted =
          limit(energy, levels.limits(t + k, signal), least_energy(state), ridge, rounded);
      const N residual = samples_[i * kInterleaved + k];
      levels.add_spread(t + k, value(spread_term(residual, lifted.energy)));
      const Rotation<N> by =
          careful_rotation(residual, levels.weights[place], lifted, energy, carries[k].conversion);
      update_rhs_carefully(by, state[kFields.initial_weights][i], rhs, carries[k]);
      sweep_carefully(by, k, row, samples_, i + 1, size_);
      if (has_queries) sweep_query(ask(t, k, i, rhs), k, row, queries_, i + 1, size_);
      levels.mark_rounded(t + k, rounded);
    }
    state[kFields.energies].set(i, energy);
    state[kFields.ridge].set(i, ridge);
    state[kFields.rhs].set(i, rhs);
  }

  const Index size_;
  const Index inputs_;
  const Array<N> samples_;
  const Array<N> queries_;
};

}  // namespace
}  // namespace rls
