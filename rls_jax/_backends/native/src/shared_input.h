// RLS for many targets of one input. The factorization does not depend on d, so it is done once,
// across taps; the targets then only follow its gains, across channels. See shared_input.py.
#pragma once

#include "forward.h"
#include "rls.h"

namespace rls {
namespace {

template <class N>
class SharedInput {
  using Forward = Rls<N, AcrossTaps>;

 public:
  SharedInput(const Call& call, Index begin, Index end)
      : call_(call), begin_(begin), end_(end), size_(call.taps * call.inputs) {}

  // Whether the targets start from the same factorization and miss the same rows.
  bool applies() const {
    for (Index channel = begin_ + 1; channel < end_; ++channel) {
      for (int slot = kLine; slot <= Forward::kRows; ++slot) {
        const char *a = address(call_, call_.in[slot], begin_),
                   *b = address(call_, call_.in[slot], channel);
        if (!is_own(slot) && a != b && std::memcmp(a, b, bytes(call_.in[slot], slot))) return false;
      }
      const auto* a = reinterpret_cast<const Real*>(address(call_, call_.in[kD], begin_));
      const auto* b = reinterpret_cast<const Real*>(address(call_, call_.in[kD], channel));
      if (!same_nans(a, b, call_.length * kParts<N>)) return false;
    }
    return true;
  }

  bool run() const {
    const Index groups = parts_of(end_ - begin_, kLanes),
                stride = packs<AcrossTaps>(size_) * kLanes;
    Arena arena;
    Stream<Rls, N, AcrossTaps> probe(call_, kBlock, arena);
    const Signals<N, AcrossChannels> signals(kBlock, arena);
    const Array<N> gains = arena.array<N>(kBlock * stride / kLanes), d = arena.array<N>(kBlock);
    const Array<N> weights = arena.array<N>(groups * size_);
    const Array<Pack> costs = arena.array<Pack>(groups), infinite = arena.array<Pack>(groups);
    if (!arena.ok()) return false;

    const Group leader{call_, begin_, 1, 1};
    const Array<N> gain = probe.state[kWeights];
    probe.state.load(leader);
    exchange_own<false>(call_.in, weights, costs);
    Mask guarded{}, infinite_x{};
    for (Index start = 0; start < call_.length; start += kBlock) {
      const Index count = lesser(kBlock, call_.length - start);
      probe.feed.advance(leader, probe.state, start, count);
      // From zero weights, an error of 1 leaves the gain in the weights.
      infinite_x |= probe.feed.aim_at_one();
      for (Index t = 0; t < count; ++t) {
        clear(gain);
        guarded += probe.learn(t, t + 1);
        copy<AcrossTaps>(gains.skip(t * stride), gain, size_);
      }
      for (Index g = 0; g < groups; ++g) {
        transfer<false>(group(g), call_.in[kD], start, count, target(d));
        const Array<N> own = from<AcrossChannels>(weights, g * size_);
        N prediction = predict(own, probe.feed.row(0).x);
        for (Index t = 0; t < count; ++t) {
          Row<N> row = probe.feed.row(t);
          infinite.set(g, select(is_infinite(d[t]), splat(1), infinite[g]));
          row.d = d[t];
          const N error = only(row.seen, row.d - prediction);
          const N posterior_error = error * AcrossTaps::at(probe.signals.posterior_error, t);
          signals.put(
              t, row,
              {prediction, posterior_error, AcrossTaps::at(probe.signals.variance, t), Mask{}});
          costs.set(g, select(row.seen, row.forgetting * costs[g] + inner(error, posterior_error),
                              costs[g]));
          const Array<N> next = probe.feed.row(lesser(t + 1, count - 1)).x,
                         step = gains.skip(t * stride);
          prediction = fold(next, [&](Index i) RLS_LAMBDA {
            const N weight = add_product(own[i], AcrossTaps::at(step, i), error);
            return own.set(i, weight), weight;
          });
        }
        signals.template exchange<true>(group(g), call_.out, start, count);
      }
    }

    probe.state.template exchange<true>(leader, call_.out, kLine);
    for (Index channel = begin_ + 1; channel < end_; ++channel) {
      for (int slot = kLine; slot <= Forward::kRows; ++slot) {
        const Buffer& out = call_.out[slot];
        std::memcpy(address(call_, out, channel), address(call_, out, begin_), bytes(out, slot));
      }
    }
    exchange_own<true>(call_.out, weights, costs);
    for (Index g = 0; g < groups; ++g)
      write_tally(group(g), guarded, infinite_x | (infinite[g] != 0));
    return true;
  }

 private:
  static bool is_own(int slot) { return slot == kWeights || slot == Forward::kResidualEnergy; }

  static bool same_nans(const Real* a, const Real* b, Index count) {
    Mask differ{};
    Index i = 0;
    for (; i + kLanes <= count; i += kLanes) {
      const Pack p = *reinterpret_cast<const LoosePack*>(a + i),
                 q = *reinterpret_cast<const LoosePack*>(b + i);
      differ |= is_nan(p) ^ is_nan(q);
    }
    for (; i < count; ++i) differ |= is_nan(splat(a[i])) ^ is_nan(splat(b[i]));
    return !some(differ);
  }

  Index bytes(const Buffer& buffer, int slot) const {
    const Element element = fields_.at[slot].element;
    return buffer.count *
           (element == kCount ? 4 : sizeof(Real) * (element == kNumber ? kParts<N> : 1));
  }

  Group group(Index g) const {
    const Index first = begin_ + g * kLanes;
    return {call_, first, lesser(kLanes, end_ - first), kLanes};
  }

  template <bool Store>
  void exchange_own(const Buffer* buffers, const Array<N>& weights,
                    const Array<Pack>& costs) const {
    for (Index g = 0; g < parts_of(end_ - begin_, kLanes); ++g) {
      transfer<Store>(group(g), buffers[kWeights], 0, size_,
                      target(from<AcrossChannels>(weights, g * size_)));
      transfer<Store>(group(g), buffers[Forward::kResidualEnergy], 0, 1,
                      target(from<AcrossChannels>(costs, g)));
    }
  }

  // Σ weight(i)·x[i], in four sums that do not wait for each other.
  template <class F>
  RLS_INLINE N fold(const Array<N>& x, F weight) const {
    N sums[4] = {};
    Index i = 0;
    for (; i + 4 <= size_; i += 4) {
      RLS_UNROLL for (int c = 0; c < 4; ++c) sums[c] =
          add_product(sums[c], weight(i + c), AcrossTaps::at(x, i + c));
    }
    for (; i < size_; ++i) sums[0] = add_product(sums[0], weight(i), AcrossTaps::at(x, i));
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
  RLS_INLINE N predict(const Array<N>& weights, const Array<N>& x) const {
    return fold(x, [&](Index i) RLS_LAMBDA { return weights[i]; });
  }

  const Call& call_;
  const Index begin_, end_, size_;
  const Fields fields_ = fields_of(kRls);
};

}  // namespace
}  // namespace rls
