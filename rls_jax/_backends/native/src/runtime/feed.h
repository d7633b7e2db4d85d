// The input, a block of samples at a time: delay line and missing rows. See `Recursion.read`.
#pragma once

#include "runtime/state.h"
#include "simd/outputs.h"

namespace rls {
namespace {

template <class N>
struct Row {
  Array<N> x;  // The regressor. What follows its last element is not zero.
  N d;         // If there is one output.
  RealOf<N> forgetting;
  RealOf<N> weight;  // Zero at a missing row.
  Mask whole;
  Mask seen;
  Mask passes;  // Whether time does.
};

template <class N, class L>
class Feed {
  using R = RealOf<N>;
  // What `absent_` holds, if not zero.
  static constexpr Real kNoTarget = 1;
  static constexpr Real kNoRegressor = 2;

 public:
  Feed(const Call& call, Index capacity, Arena& arena)
      : outputs{call.outputs},
        d(arena.array<N>(outputs.room(capacity))),
        weight(arena.array<R>(packs<L>(capacity))),
        factor(arena.array<R>(packs<L>(capacity))),
        // Whole panels are read beyond the end of the oldest regressor.
        window(arena.array<N>(packs<L>(capacity * call.inputs + size_of(call)) + kPanel)),
        queries(arena.array<N>(call.queries ? packs<L>(capacity * size_of(call)) + 1 : 0)),
        call_(call),
        inputs_(call.inputs),
        delayed_(count_of(call, kDelayed)),
        x_(arena.array<N>(packs<L>(capacity * inputs_) + 1)),
        forgetting_(arena.array<R>(packs<L>(capacity))),
        absent_(arena.array<Pack>(packs<L>(capacity))),
        given_weight_(arena.array<R>(packs<L>(capacity))),
        later_x_(
            arena.array<N>(queried_of(call) ? packs<L>(capacity * inputs_ + delayed_) + 1 : 0)),
        later_window_(
            arena.array<N>(queried_of(call) ? packs<L>(capacity * inputs_ + delayed_) + 2 : 0)) {}

  // Reads the next samples, and moves the state's delay line past them.
  __attribute__((noinline)) void advance(const Group& group, const State<N, L>& state, Index start,
                                         Index samples) {
    first = start;
    count = samples;
    per_signal_ = state[kCommon.per_signal];
    read(group, kX, start * inputs_, count * inputs_, x_);
    read(group, kD, start * outputs.count, count * outputs.count, d);
    if (call_.queries) read(group, kQuery, start * size_of(call_), count * size_of(call_), queries);
    read_or_repeat(group, kForgetting, start, forgetting_);
    read_or_repeat(group, kSampleWeight, start, weight);

    gaps = some(unusual(x_, count * inputs_) | unusual(d, count * outputs.count) |
                (state.get(kCommon.gap) != 0));
    infinite = Mask{};
    if (gaps) {
      fill_around_gaps(state);
    } else if (inputs_ == 1) {
      for (Index t = 0; t < count; ++t) L::put(window, offset(t), L::at(x_, t));
    } else {
      // By whole packs. What one puts beyond its row, the next row or the line overwrites.
      for (Index t = count - 1; t >= 0; --t) {
        const Array<N> to = from<L>(window, offset(t));
        const Array<N> row = from<L>(x_, t * inputs_);
        for (Index b = 0; b < packs<L>(inputs_); ++b) to.set(b, row[b]);
      }
    }
    for (Index b = 0; b < packs<L>(count); ++b) {
      factor.set(b, gaps && !elapsing() ? select(seen(b), forgetting_[b], constant<R>(1))
                                        : forgetting_[b]);
    }
    copy<L>(from<L>(window, count * inputs_), state[kCommon.line], delayed_);
    copy<L>(state[kCommon.line], window, delayed_);
    if (start < queried_of(call_)) look_ahead(group);
  }

  // The regressor of the row at the horizon, with zeros for NaN. See `queried_of`.
  RLS_INLINE Array<N> ahead(Index t) const { return from<L>(later_window_, offset(t)); }

  RLS_INLINE Row<N> row(Index t) const {
    const Pack absent = gaps ? L::at(absent_, t) : Pack{};
    return {from<L>(window, offset(t)),
            L::at(d, t),
            L::at(forgetting_, t),
            L::at(weight, t),
            absent < kNoRegressor,
            absent == 0,
            call_.elapse ? ~Mask{} : absent == 0};
  }

  // Whether time passes over missing rows of this block.
  RLS_INLINE bool elapsing() const { return gaps && call_.elapse; }

  // The variance of such a row, from that of its prediction and of its noise at weight 1.
  RLS_INLINE R forecast_variance(Index t, R spread, R noise) const {
    const R given = L::at(given_weight_, t);
    return spread + select(value(given) > 0, noise * reciprocal(given), constant<R>(kInfinity));
  }

  // `factor` at one sample, for a pack of signals.
  RLS_INLINE R factor_of_signals(Index t, Index b) const {
    if (!call_.per_weight) return L::at(factor, t);
    return select(row(t).passes, per_signal_[b], constant<R>(1));
  }

  // For a pack of samples, in a block that has gaps.
  RLS_INLINE Mask whole(Index pack) const { return absent_[pack] < kNoRegressor; }
  RLS_INLINE Mask seen(Index pack) const { return absent_[pack] == 0; }

  RLS_INLINE Index offset(Index t) const { return (count - 1 - t) * inputs_; }
  RLS_INLINE Mask is_hole(Index t, Index k) const { return is_nan(L::at(x_, t * inputs_ + k)); }

  const Outputs<L> outputs;
  const Array<N> d;       // Zero at missing rows,
  const Array<R> weight;  // as is this.
  const Array<R> factor;  // The forgetting factor, but 1 where no time passes.
  // The block newest first and then the earlier line, so that regressors need no copy.
  const Array<N> window;
  const Array<N> queries;
  Index first = 0;  // The block's first sample, counted from the start of the call.
  Index count = 0;
  bool gaps = false;  // False if every row is certain to be seen.
  Mask infinite;      // Whether x or d holds an infinity in this block.

 private:
  template <class T>
  void read(const Group& group, int slot, Index start, Index elements, const Array<T>& to) const {
    gather(group, call_.in[slot], start, elements, target(to));
    if constexpr (kParts<R> == 2) {
      gather(group, call_.in_derivative[slot], start, elements, target(to, kTangents));
    }
  }

  void read_or_repeat(const Group& group, int slot, Index start, const Array<R>& to) const {
    if (call_.in[slot].count > 1) return read(group, slot, start, count, to);
    read(group, slot, 0, 1, to);
    const R repeated = L::at(to, 0);
    for (Index b = 0; b < packs<L>(count); ++b) to.set(b, repeated);
  }

  // Where any element is not finite.
  static Mask unusual(const Array<N>& array, Index elements) {
    Mask found{};
    for (Index b = 0; b < packs<L>(elements); ++b) {
      const N a = trim<L>(array[b], b, elements);
      found |= is_nan(a - a);
    }
    return found;
  }

  __attribute__((noinline)) void look_ahead(const Group& group) const {
    const Index oldest = first + call_.horizon - (call_.taps - 1);
    const Index before = oldest < 0 ? -oldest : 0;  // So many rows are in the first delay line.
    const Index rows = count + call_.taps - 1 - before;
    read(group, kX, (oldest + before) * inputs_, rows * inputs_, later_x_);
    for (Index b = 0; b < packs<L>(rows * inputs_); ++b) {
      later_x_.set(b, only(~is_nan(later_x_[b]), later_x_[b]));
    }
    if (inputs_ == 1) {
      for (Index i = 0; i < rows; ++i) L::put(later_window_, i, L::at(later_x_, rows - 1 - i));
    }
    for (Index i = 0; inputs_ > 1 && i < rows; ++i) {
      const Array<N> to = from<L>(later_window_, i * inputs_);
      const Array<N> row = from<L>(later_x_, (rows - 1 - i) * inputs_);
      for (Index b = 0; b < packs<L>(inputs_); ++b) to.set(b, row[b]);
    }
    if (!before) return;
    read(group, kCommon.line.slot, 0, before * inputs_, from<L>(later_window_, rows * inputs_));
  }

  void fill_around_gaps(const State<N, L>& state) {
    Pack gap = state.get(kCommon.gap);
    for (Index t = 0; t < count; ++t) {
      Mask hole{};
      for (Index k = 0; k < inputs_; ++k) {
        const N x = L::at(x_, t * inputs_ + k);
        L::put(window, offset(t) + k, only(~is_nan(x), x));
        hole |= is_nan(x);
        infinite |= is_infinite(x);
      }
      Mask unknown{};
      for (Index b = 0; b < outputs.packs(); ++b) {
        unknown |= L::any(is_nan(outputs.at(d, t, b)));
        infinite |= L::any(is_infinite(outputs.at(d, t, b)));
      }
      const Pack absent =
          select(hole | (gap > 0), splat(kNoRegressor), only(unknown, splat(kNoTarget)));
      L::put(absent_, t, absent);
      for (Index b = 0; b < outputs.packs(); ++b) {
        outputs.put(d, t, b, only(absent == 0, outputs.at(d, t, b)));
      }
      L::put(given_weight_, t, L::at(weight, t));
      L::put(weight, t, only(absent == 0, L::at(weight, t)));
      gap = select(hole, splat(call_.taps - 1), at_least(gap - 1, Pack{}));
    }
    state.put(kCommon.gap, gap);
  }

  const Call& call_;
  const Index inputs_;
  const Index delayed_;
  const Array<N> x_;
  const Array<R> forgetting_;
  const Array<Pack> absent_;
  const Array<R> given_weight_;
  const Array<N> later_x_;
  const Array<N> later_window_;
  Array<R> per_signal_;
};

}  // namespace
}  // namespace rls
