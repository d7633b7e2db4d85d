// The Kalman filter for a random walk. See kalman.py.
#pragma once

#include "kalman/bierman.h"

namespace rls {
namespace {

template <class N, class L>
class Kalman {
  using R = RealOf<N>;
  static constexpr const KalmanFields& kFields = kKalmanFields;

 public:
  Kalman(const Call& call, Index, Arena& arena)
      : size_(size_of(call)),
        per_weight_(call.per_weight),
        directions_(arena.array<N>(size_ * packs<L>(size_))),
        shares_(arena.array<R>(size_)),
        bierman_(size_, arena) {}

  Mask learn(const State<N, L>& state, const Feed<N, L>& feed, const Signals<N, L>& signals) {
    const Readings<N, L>& readings = signals.readings;
    const bool elapsing = feed.elapsing();
    for (Index t = 0; t < feed.count; ++t) {
      const Row<N> row = feed.row(t);
      R spread{};
      Output<N> output = step(state, row, elapsing ? &spread : nullptr);
      if (elapsing) {
        const R forecast = feed.forecast_variance(t, spread, state[kFields.observation_noise]);
        output.variance = select(row.seen, output.variance, forecast);
      }
      signals.put(t, output);
      if (readings.every || readings.queries) read(state, feed, t, readings);
      if (signals.horizon.rows) signals.horizon.advance(state, feed, t, state[kFields.weights]);
    }
    return Mask{};
  }

  RLS_INLINE Output<N> step(const State<N, L>& state, Row<N> row, R* spread) const {
    const R noise = state[kFields.observation_noise];
    if (some(value(R(state[kFields.gains])) > 0)) {
      clear(state[kFields.weights]);
      row.d = constant<N>(1);
    }
    drift(state, row.passes);
    narrow(state, row);
    Output<N> output = bierman_.measure(state, row, row.weight * reciprocal(noise), spread);
    output.variance = output.variance * noise;
    return output;
  }

 private:
  __attribute__((noinline)) void read(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                                      const Readings<N, L>& readings) const {
    const Array<N> weights = state[kFields.weights];
    readings.keep(
        feed, t, [&](Index, Array<N> to) { copy<L>(to, weights, size_); }, [] { return Pack{}; });
    readings.answer(feed, t, [&] {
      L::put(readings.prediction, t, dot<L>(readings.vector, weights, size_));
      R spread{};
      for (Index j = 0; j < size_; ++j) {
        const Array<N> entries = column_of<L>(state[kFields.triangle], j);
        N sum{};
        for (Index b = 0; b < packs<L>(j + 1); ++b)
          sum = add_product(sum, entries[kPanel * b], readings.vector[b]);
        spread =
            fused(abs2(L::total(sum)), reciprocal(L::at(state[kFields.precisions], j)), spread);
      }
      return spread;
    });
  }

  // Keeps a flat prior from being too wide for this row.
  RLS_INLINE void narrow(const State<N, L>& state, const Row<N>& row) const {
    const R share = state[kFields.least_share];
    if (!some(value(share) > 0)) return;
    const auto power = [&](Index b) RLS_LAMBDA { return abs2(trim<L>(row.x[b], b, size_)); };
    R drift{};
    for (Index b = 0; b < packs<L>(size_); ++b) {
      drift = fused(per_weight_ ? state[kFields.per_weight][b] : state[kFields.process_noise],
                    power(b), drift);
    }
    const R noise = fused(row.weight, L::total(drift), state[kFields.observation_noise]);
    const R least = share * (row.weight * reciprocal(noise));
    transform<L>(state[kFields.precisions], size_,
                 [&](R precision, Index b) { return at_least(precision, least * power(b)); });
  }

  // P += diag(noise), as one rank-one update of Agee and Turner for each unit vector. All of them
  // pass through a column before any goes on to the next.
  RLS_INLINE void drift(const State<N, L>& state, Mask passes) const {
    const Array<R> precisions = state[kFields.precisions];
    const Index stride = packs<L>(size_) * kLanes;
    for (Index j = size_ - 1; j >= 0; --j) {
      const Array<N> entries = column_of<L>(state[kFields.triangle], j);
      const Array<N> own = directions_.skip(j * stride);
      const Index rows = packs<L>(j + 1);
      for (Index b = 0; b < rows; ++b) {
        own.set(b, only(L::offsets() == Real(j - b * L::kWidth), constant<N>(1)));
      }
      const R noise =
          per_weight_ ? L::at(state[kFields.per_weight], j) : state[kFields.process_noise];
      shares_.set(j, only(passes, noise));
      R precision = L::at(precisions, j);
      R variance = reciprocal(precision);
      for (Index i = j; i < size_; ++i) {
        const Array<N> direction = directions_.skip(i * stride);
        const N pivot = L::at(direction, j);
        const R share = shares_[i];
        const R grown = variance + share * abs2(pivot);
        precision = reciprocal(grown);
        const N step = conj(pivot) * (share * precision);
        shares_.set(i, share * (variance * precision));
        variance = grown;
        for (Index b = 0; b < rows; ++b) {
          const N entry = entries[kPanel * b];
          const N rest = add_product(direction[b], -pivot, entry);
          direction.set(b, rest);
          entries.set(kPanel * b, add_product(entry, step, rest));
        }
      }
      L::put(precisions, j, select(passes, precision, L::at(precisions, j)));
    }
  }

  const Index size_;
  const bool per_weight_;
  const Array<N> directions_;
  const Array<R> shares_;
  const Bierman<N, L> bierman_;
};

}  // namespace
}  // namespace rls
