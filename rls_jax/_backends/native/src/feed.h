// The input, a block of samples at a time: delay line and missing rows. See `Recursion._read`.
#pragma once

#include "state.h"

namespace rls {
namespace {

template <class N>
struct Row {
  Array<N> x;  // The regressor. What follows its last element is not zero.
  N d;
  RealOf<N> forgetting;
  Mask whole, seen;
  bool gaps;  // False if `seen` is certain to hold in every lane.
};

template <class N>
struct Output {
  N prediction, posterior_error;
  RealOf<N> variance;
  Mask guarded;
};

template <class N, class L>
class Feed {
  using R = RealOf<N>;

 public:
  Feed(const Call& call, Index capacity, Arena& arena)
      : call_(call),
        inputs_(call.inputs),
        delayed_(count_of(call, kDelayed)),
        per_sample_(call.in[kForgetting].count > 1),
        x_(arena.array<N>(packs<L>(capacity * inputs_))),
        window_(arena.array<N>(packs<L>(capacity * inputs_ + delayed_) + kPanel)),
        d_(arena.array<N>(packs<L>(capacity))),
        forgetting_(arena.array<R>(packs<L>(capacity))),
        broken_(arena.array<Pack>(packs<L>(capacity))) {}

  // Reads the next samples, and moves the state's delay line past them.
  __attribute__((noinline)) void advance(const Group& group, const State& state, Index start,
                                         Index count) {
    count_ = count;
    read(group, kX, start * inputs_, count * inputs_, x_);
    read(group, kD, start, count, d_);
    read(group, kForgetting, per_sample_ ? start : 0, per_sample_ ? count : 1, forgetting_);

    const Array<N> line = state[kLine];
    const Array<Pack> gap = state[kGap];
    gaps_ = some(unusual(x_, count * inputs_) | unusual(d_, count) | (L::at(gap, 0) != 0));
    infinite = Mask{};
    if (gaps_) {
      fill_around_gaps(gap);
    } else if (inputs_ == 1) {
      for (Index t = 0; t < count; ++t) L::put(window_, offset(t), L::at(x_, t));
    } else {
      for (Index t = 0; t < count; ++t) {
        copy<L>(from<L>(window_, offset(t)), from<L>(x_, t * inputs_), inputs_);
      }
    }
    copy<L>(from<L>(window_, count * inputs_), line, delayed_);
    copy<L>(line, window_, delayed_);
  }

  RLS_INLINE Row<N> row(Index t) const {
    Row<N> row{from<L>(window_, offset(t)),
               L::at(d_, t),
               L::at(forgetting_, per_sample_ ? t : 0),
               ~Mask{},
               ~Mask{},
               gaps_};
    if (gaps_) {
      row.whole = L::at(broken_, t) == 0;
      row.seen = row.whole & ~is_nan(row.d);
      row.d = only(row.seen, row.d);
    }
    return row;
  }

  // The window holds the block newest first and then the earlier line, so regressors need no copy.
  RLS_INLINE Index offset(Index t) const { return (count_ - 1 - t) * inputs_; }
  RLS_INLINE Mask is_hole(Index t, Index k) const { return is_nan(L::at(x_, t * inputs_ + k)); }

  // Puts 1 in place of every d that is there. Returns whether x alone holds an infinity.
  Mask aim_at_one() const {
    Mask found{};
    for (Index t = 0; t < count_; ++t) {
      L::put(d_, t, select(is_nan(L::at(d_, t)), constant<N>(kNan), constant<N>(1)));
    }
    for (Index i = 0; gaps_ && i < count_ * inputs_; ++i) found |= is_infinite(L::at(x_, i));
    return found;
  }

  Mask infinite;  // Whether this block holds an infinity.

 private:
  template <class T>
  void read(const Group& group, int slot, Index start, Index count, const Array<T>& to) {
    transfer<false>(group, call_.in[slot], start, count, target(to));
    if constexpr (kParts<R> == 2) {
      transfer<false>(group, call_.in_derivative[slot], start, count, target(to, 1));
    }
  }

  // Where any element is not finite.
  static Mask unusual(const Array<N>& array, Index count) {
    Mask found{};
    for (Index b = 0; b < packs<L>(count); ++b) {
      const N a = array[b];
      found |= trim<L>(is_nan(a - a), b, count);
    }
    return found;
  }

  void fill_around_gaps(const Array<Pack>& state) {
    Pack gap = L::at(state, 0);
    for (Index t = 0; t < count_; ++t) {
      Mask hole{};
      for (Index k = 0; k < inputs_; ++k) {
        const N x = L::at(x_, t * inputs_ + k);
        L::put(window_, offset(t) + k, only(~is_nan(x), x));
        hole |= is_nan(x), infinite |= is_infinite(x);
      }
      infinite |= is_infinite(L::at(d_, t));
      L::put(broken_, t, select(hole, splat(1), gap));
      gap = select(hole, splat(call_.taps - 1), at_least(gap - 1, Pack{}));
    }
    L::put(state, 0, gap);
  }

  const Call& call_;
  const Index inputs_, delayed_;
  const bool per_sample_;
  const Array<N> x_, window_, d_;
  const Array<R> forgetting_;
  const Array<Pack> broken_;
  Index count_ = 0;
  bool gaps_ = false;
};

}  // namespace
}  // namespace rls
