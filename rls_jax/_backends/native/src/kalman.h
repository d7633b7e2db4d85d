// The Kalman filter for a random walk. See kalman.py.
#pragma once

#include "factored.h"

namespace rls {
namespace {

template <class N, class L>
class Kalman {
  using R = RealOf<N>;
  enum { kProcessNoise, kObservationNoise };

 public:
  Kalman(const Call& call, Arena& arena)
      : size_(call.taps * call.inputs),
        directions_(arena.array<N>(size_ * packs<L>(size_))),
        shares_(arena.array<R>(size_)),
        factored_(size_, arena) {}

  RLS_INLINE Output<N> step(const State& state, const Row<N>& row) {
    const Array<R> settings = state[kSettings];
    const R noise = L::at(settings, kObservationNoise), inverse = reciprocal(noise);
    drift(state, only(row.seen, L::at(settings, kProcessNoise)), row.seen);
    Output<N> output = factored_.measure(
        state, row, [&](Index, R precision) RLS_LAMBDA { return precision * noise; },
        [&](R energy) RLS_LAMBDA { return energy * inverse; });
    output.variance = output.variance * noise;
    return output;
  }

 private:
  // P += noise·I, as one rank-one update of Agee and Turner for each unit vector. All of them pass
  // through a column before any goes on to the next.
  RLS_INLINE void drift(const State& state, R noise, Mask seen) const {
    const Array<N> factor = state[kFactor];
    const Array<R> precisions = state[kEnergies];
    const Index stride = packs<L>(size_) * kLanes;
    for (Index j = size_ - 1; j >= 0; --j) {
      const Array<N> entries = column<L>(factor, j), own = directions_.skip(j * stride);
      const Index rows = packs<L>(j + 1);
      for (Index b = 0; b < rows; ++b) {
        own.set(b, only(L::offsets() == Real(j - b * L::kWidth), constant<N>(1)));
      }
      shares_.set(j, noise);
      R precision = L::at(precisions, j), variance = reciprocal(precision);
      for (Index i = j; i < size_; ++i) {
        const Array<N> direction = directions_.skip(i * stride);
        const N pivot = L::at(direction, j);
        const R share = shares_[i], grown = variance + share * abs2(pivot);
        precision = reciprocal(grown);
        const N step = conj(pivot) * (share * precision);
        shares_.set(i, share * (variance * precision));
        variance = grown;
        for (Index b = 0; b < rows; ++b) {
          const N entry = entries[kPanel * b], rest = add_product(direction[b], -pivot, entry);
          direction.set(b, rest);
          entries.set(kPanel * b, add_product(entry, step, rest));
        }
      }
      L::put(precisions, j, select(seen, precision, L::at(precisions, j)));
    }
  }

  const Index size_;
  const Array<N> directions_;
  const Array<R> shares_;
  const Factored<N, L> factored_;
};

}  // namespace
}  // namespace rls
