// The stochastic gradient filters. See lms.py.
#pragma once

#include "factored.h"

namespace rls {
namespace {

template <class N, class L>
class Lms {
  using R = RealOf<N>;
  enum { kStepSize, kRegularization, kPeakShare, kPeakDecay };
  enum { kPeak = kWeights + 1 };

 public:
  Lms(const Call& call, Arena&) : size_(call.taps * call.inputs), normalized_(call.kind == kNlms) {}

  RLS_INLINE Output<N> step(const State& state, const Row<N>& row) {
    const Array<N> weights = state[kWeights], x = row.x;
    const Array<R> settings = state[kSettings];
    const Index size = size_;
    const R one = constant<R>(1);
    const N prediction = dot<L>(weights, x, size), error = only(row.seen, row.d - prediction);
    R even{}, odd{};
    for (Index b = 0; b < packs<L>(size); ++b) {
      const R sum = even + abs2(trim<L>(x[b], b, size));
      even = odd, odd = sum;
    }
    const R power = L::total(even + odd);

    R step = L::at(settings, kStepSize);
    if (normalized_) {
      const Array<R> peaks = state[kPeak];
      const R old = L::at(peaks, 0);
      const Mask heard = row.seen & (value(power) >= kQuietest);
      const R peak = select(heard, at_least(L::at(settings, kPeakDecay) * old, power), old);
      L::put(peaks, 0, peak);
      const R total = L::at(settings, kRegularization) + L::at(settings, kPeakShare) * peak + power;
      step = step * reciprocal(select(value(total) < kQuietest, one, total));
    }
    const N change = error * step;
    for (Index b = 0; b < packs<L>(size); ++b) {
      weights.set(b, add_product(weights[b], conj(trim<L>(x[b], b, size)), change));
    }
    return {prediction, error * (one - step * power), one, Mask{}};
  }

 private:
  const Index size_;
  const bool normalized_;
};

}  // namespace
}  // namespace rls
