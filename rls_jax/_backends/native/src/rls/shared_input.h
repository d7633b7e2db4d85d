// RLS for many targets of one input. The rotations do not depend on d, so one channel works them
// out, across taps; the targets then only update their right-hand sides, across channels. Every
// number goes through the same operations as in a run of its own.
#pragma once

#include "rls/rls.h"

namespace rls {
namespace {

template <class N>
class SharedInput {
  using Wide = AcrossChannels;
  using Leader = Stream<Rls, N, AcrossTaps>;
  static constexpr const RlsFields& kFields = kRlsFields;
  // The registers of targets that are updated together. An entry waits for the multiply-add of the
  // one before it, up to five cycles, in which four registers keep both units busy.
  static constexpr int kBundle = 4 / kParts<N>;
  static constexpr Index kSamples = kBlock<Wide>;

 public:
  SharedInput(const Call& call, Index begin, Index end)
      : call_(call), begin_(begin), end_(end), size_(size_of(call)) {}

  // Whether the targets start from the same factorization and miss the same rows.
  bool applies() const {
    for (Index channel = begin_ + 1; channel < end_; ++channel) {
      for (int slot = kFirstOfState; slot < kFields.slots; ++slot) {
        const char* a = address(call_, call_.in[slot], begin_);
        const char* b = address(call_, call_.in[slot], channel);
        if (!is_own(slot) && a != b && std::memcmp(a, b, bytes(call_.in, slot))) return false;
      }
      const auto* a = reinterpret_cast<const Real*>(address(call_, call_.in[kD], begin_));
      const auto* b = reinterpret_cast<const Real*>(address(call_, call_.in[kD], channel));
      if (!same_nans(a, b, call_.length * kParts<N>)) return false;
    }
    return true;
  }

  bool run() const {
    const Index groups = parts_of(end_ - begin_, kLanes);
    Arena arena;
    Leader leader(call_, kSamples, arena, true);
    const Signals<N, Wide> signals(call_, kSamples, arena);
    const Index padded = parts_of(groups, kBundle) * kBundle;
    const Array<N> d = arena.array<N>(kBundle * kSamples);
    const Array<N> predictions = arena.array<N>(kBundle * kSamples);
    const Array<N> sides = arena.array<N>(padded * size_);
    const Array<N> initial = arena.array<N>(padded * size_);
    Targets* const all = arena.objects<Targets>(padded);
    if (!arena.ok()) return false;

    for (Index g = 0; g < padded; ++g) {
      all[g].rhs = from<Wide>(sides, g * size_);
      all[g].initial = from<Wide>(initial, g * size_);
      all[g].d = from<Wide>(d, g % kBundle * kSamples);
      all[g].predictions = from<Wide>(predictions, g % kBundle * kSamples);
    }
    for (Index g = 0; g < groups; ++g) {
      gather(group(g), call_.in[kFields.initial_weights.slot], 0, size_, target(all[g].initial));
      exchange_own(gather, g, call_.in, all[g]);
    }
    const Group first{call_, begin_, 1, 1};
    const bool weighted = has_weights(first);
    Mask guarded{};
    Mask infinite_x{};
    leader.state.start(first);
    for (Index start = 0; start < call_.length; start += kSamples) {
      const Index count = lesser(kSamples, call_.length - start);
      guarded += leader.learn(first, start, count);
      infinite_x |= leader.feed.infinite_x();
      leader.signals.finish(leader.feed, weighted);
      for (Index bundle = 0; bundle < groups; bundle += kBundle) {
        const Index last = lesser(bundle + kBundle, groups);
        for (Index g = bundle; g < last; ++g) read(leader.feed, g, start, all[g]);
        update_targets(leader.recursion.triangle.record, count, all + bundle);
        for (Index g = bundle; g < last; ++g) {
          conclude(leader, all[g], signals);
          signals.exchange(scatter, group(g), call_.out, start, count);
        }
      }
    }

    leader.state.store(first, call_.out, kFirstOfState);
    for (Index channel = begin_ + 1; channel < end_; ++channel) {
      for (int slot = kFirstOfState; slot < kFields.slots; ++slot) {
        const Buffer& out = call_.out[slot];
        std::memcpy(address(call_, out, channel), address(call_, out, begin_),
                    bytes(call_.out, slot));
      }
    }
    for (Index g = 0; g < groups; ++g) {
      exchange_own(scatter, g, call_.out, all[g]);
      write_tally(group(g), guarded, infinite_x | all[g].infinite);
    }
    return true;
  }

 private:
  // What a register of targets has for itself.
  struct Targets {
    Array<N> rhs;
    Array<N> initial;
    Array<N> d;  // These two hold one block, and every bundle uses the same memory.
    Array<N> predictions;
    Pack cost;
    Limiter limiter;
    Mask infinite;
  };

  void read(const Feed<N, AcrossTaps>& feed, Index g, Index start, Targets& targets) const {
    gather(group(g), call_.in[kD], start, feed.count, target(targets.d));
    for (Index t = 0; t < feed.count; ++t) {
      targets.infinite |= is_infinite(targets.d[t]);
      if (feed.gaps) targets.d.set(t, only(feed.row(t).seen, targets.d[t]));
    }
  }

  __attribute__((noinline)) void update_targets(const Record<N>& shared, Index count,
                                                const Targets* bundle) const {
    // Copies, which need not be loaded again after each store.
    const Record<N> record = shared;
    const Index size = size_;
    Array<N> sides[kBundle];
    RLS_UNROLL for (int g = 0; g < kBundle; ++g) sides[g] = bundle[g].rhs;

    for (Index t = 0; t < count; ++t) {
      RowCarry<N> carries[kBundle];
      RLS_UNROLL for (int g = 0; g < kBundle; ++g) carries[g] = {bundle[g].d[t], N{}, Pack{}};
      for (Index band = 0; band * kLanes < size; ++band) {
        const auto update_band = [&](auto update_one) RLS_LAMBDA {
          for (Index lane = 0; lane < lesser(kLanes, size - band * kLanes); ++lane) {
            N entries[kBundle];
            const Index i = band * kLanes + lane;
            RLS_UNROLL for (int g = 0; g < kBundle; ++g) entries[g] = sides[g][i];
            RLS_UNROLL for (int g = 0; g < kBundle; ++g) update_one(lane, g, entries[g]);
            RLS_UNROLL for (int g = 0; g < kBundle; ++g) sides[g].set(i, entries[g]);
          }
        };
        if (__builtin_expect(record.needs_care(band, t), 0)) {
          update_band([&](Index lane, int g, N& rhs) RLS_LAMBDA {
            const N initial = bundle[g].initial[band * kLanes + lane];
            update_rhs_carefully(record.careful(band, lane, t), initial, rhs, carries[g]);
          });
        } else {
          update_band([&](Index lane, int g, N& rhs) RLS_LAMBDA {
            update_rhs(record.plain(band, lane, t)[0], rhs, carries[g]);
          });
        }
      }
      RLS_UNROLL for (int g = 0; g < kBundle; ++g) {
        bundle[g].predictions.set(t, carries[g].prediction);
      }
    }
  }

  __attribute__((noinline)) void conclude(const Leader& leader, Targets& targets,
                                          const Signals<N, Wide>& signals) const {
    const Feed<N, AcrossTaps>& feed = leader.feed;
    const bool limits = limits_prediction(leader.state);
    for (Index t = 0; t < feed.count; ++t) {
      const Row<N> row = feed.row(t);
      const Pack conversion = AcrossTaps::at(leader.recursion.conversions, t);
      const N error = targets.d[t] - targets.predictions[t];
      const Pack forgetting = AcrossTaps::at(feed.factor, t);
      const N prediction = limits ? limited(leader, t, targets) : targets.predictions[t];
      targets.cost = fused(forgetting, targets.cost, squared_error(error, conversion, row.weight));
      signals.prediction.set(t, prediction);
      signals.error.set(t, targets.d[t] - prediction);
      signals.posterior_error.set(t, error * conversion);
      signals.variance.set(t, AcrossTaps::at(leader.signals.variance, t));
      if (feed.gaps) signals.blank(t, row);
    }
  }

  RLS_INLINE N limited(const Leader& leader, Index t, Targets& targets) const {
    const Pack variance = AcrossTaps::at(leader.recursion.variances, t);
    const Uncertainty row = leader.recursion.uncertainty(leader.feed, t);
    N prediction = targets.predictions[t];
    if (__builtin_expect(row.matters(), 0)) {
      N fallback{};
      for (Index i = 0; i < size_; ++i) {
        fallback =
            add_product(fallback, targets.initial[i], AcrossTaps::at(leader.feed.row(t).x, i));
      }
      const Mask withheld =
          row.withholds(targets.limiter, abs2(prediction - fallback), targets.cost);
      prediction = select(withheld, fallback, prediction);
    }
    const Pack forgetting = AcrossTaps::at(leader.feed.factor, t);
    targets.limiter.track(only(row.weight > 0, abs2(targets.d[t])), variance, forgetting);
    return prediction;
  }

  static bool is_own(int slot) {
    return slot == kFields.rhs.slot || slot == kFields.residual_energy.slot ||
           slot == kFields.redundancy.slot || slot == kFields.peak.slot;
  }

  template <class Move>
  void exchange_own(Move move, Index g, const Buffer* buffers, Targets& targets) const {
    const auto move_one = [&](int slot, Pack& a) {
      move(group(g), buffers[slot], 0, 1, Target{reinterpret_cast<Real*>(&a), nullptr});
    };
    move(group(g), buffers[kFields.rhs.slot], 0, size_, target(targets.rhs));
    move_one(kFields.residual_energy.slot, targets.cost);
    move_one(kFields.redundancy.slot, targets.limiter.redundancy);
    move_one(kFields.peak.slot, targets.limiter.peak);
  }

  static bool same_nans(const Real* a, const Real* b, Index count) {
    Mask differ{};
    Index i = 0;
    for (; i + kLanes <= count; i += kLanes) {
      differ |= is_nan(load_pack(a + i)) ^ is_nan(load_pack(b + i));
    }
    for (; i < count; ++i) differ |= is_nan(splat(a[i])) ^ is_nan(splat(b[i]));
    return !some(differ);
  }

  // Of one channel's field.
  static Index bytes(const Buffer* buffers, int slot) {
    const Index count = buffers[slot].count;
    const Element element = kFields.at[slot].element;
    if (element == kCount) return count * sizeof(std::int32_t);
    return count * sizeof(Real) * (element == kNumber ? kParts<N> : 1);
  }

  Group group(Index g) const {
    const Index first = begin_ + g * kLanes;
    return {call_, first, lesser(kLanes, end_ - first), kLanes};
  }

  const Call& call_;
  const Index begin_;
  const Index end_;
  const Index size_;
};

}  // namespace
}  // namespace rls
