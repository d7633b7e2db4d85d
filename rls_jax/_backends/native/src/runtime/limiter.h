// Limiting a prediction that is larger than d has ever been. See limiter.py.
#pragma once

#include "runtime/signals.h"

namespace rls {
namespace {

template <class N, class L>
class Limiter {
  using R = RealOf<N>;

 public:
  Limiter(const Call& call, Index capacity, Arena& arena)
      : size_(call.kind == kRls ? size_of(call) : 0),
        rows_(past_of(call)),
        outputs_{call.outputs},
        peak_(call.kind == kRls ? kRlsFields.peak : kLatticeFields.peak),
        notes_(arena.objects<Note>(call.mode == kCotangent ? capacity * outputs_.packs() : 0)),
        noted_(call.mode == kCotangent) {}

  // From a block's exact predictions to those that are reported.
  __attribute__((noinline)) void apply(const State<N, L>& state, const Feed<N, L>& feed,
                                       const Signals<N, L>& signals) const {
    at_once_ = apply_at_once(state, feed, signals);
    if (!at_once_) apply_by_rows(state, feed, signals);
  }

  // Whether the latest block needs `reverse`. One that limited nothing matters only to the peak.
  bool prepare_reverse(const State<N, L>& state, const Feed<N, L>& feed,
                       const Signals<N, L>& signals, const State<N, L>& bar) const {
    if (!at_once_) return true;
    if (!some(bar.get(peak_) != 0)) return false;
    state.put(peak_, first_peak_);
    apply_by_rows(state, feed, signals);
    return true;
  }

  __attribute__((noinline)) void apply_by_rows(const State<N, L>& state, const Feed<N, L>& feed,
                                               const Signals<N, L>& signals) const {
    const Outputs<L> outputs = outputs_;
    const Array<R> bounds = state[kCommon.reach];
    for (Index b = 0; b < outputs.packs(); ++b) {
      R peak = outputs.at(state[peak_], 0, b);
      for (Index t = 0; t < feed.count; ++t) {
        const N d = outputs.at(feed.d, t, b);
        const Pack variance = L::at(signals.uncertainty, t);
        const Mask counts = value(L::at(feed.weight, t)) > 0;
        Note note{outputs.at(signals.prediction, t, b), peak, variance > kUncertain};
        N reported = limit(state, feed, t, b, note);
        note.raises = counts & (value(peak) < value(abs2(d)));
        peak = select(note.raises, abs2(d), peak);
        if (rows_) {
          const Index slot = (feed.first + t) % rows_;
          const Pack old = outputs.at(state[kRlsFields.redundancy], 0, b);
          const Pack total =
              value(L::at(feed.factor, t) * without_tangent<R>(old) + abs2(d) - abs2(d - reported));
          const Pack removed = select(counts, only(~note.uncertain, total), old);
          outputs.put(state[kRlsFields.redundancy], 0, b, removed);
          const Mask unknown = counts & (variance > kUnknown);
          for (Index s = 0; some(unknown) && s < rows_; ++s) {
            const R bound = outputs.at(bounds, s, b);
            outputs.put(bounds, s, b, select(unknown & (value(bound) > 0), -bound, bound));
          }
          note.exact = outputs.at(signals.reported, t, b);
          note.peak = -outputs.at(bounds, slot, b);
          note.uncertain = value(note.peak) >= 0;
          reported = limit(state, feed, t, b, note);
          outputs.put(bounds, slot, b, select(removed > value(peak), peak, -peak));
        }
        outputs.put(signals.reported, t, b, reported);
        if (noted_) notes_[t * outputs.packs() + b] = note;
      }
      outputs.put(state[peak_], 0, b, peak);
    }
  }

  // Turns the gradient for what was reported into that for the exact prediction. While a call
  // lasts, that for a bound is for its size, whose sign `to_sizes` takes out and puts back.
  __attribute__((noinline)) void reverse(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                                         const Array<N> reported_bar, const State<N, L>& bar,
                                         const Array<N> x_bar, const Array<N> d_bar) const {
    for (Index b = 0; b < outputs_.packs(); ++b) {
      const Note& note = notes_[t * outputs_.packs() + b];
      const Index slot = rows_ ? (feed.first + t) % rows_ : 0;
      Pack peak_bar = outputs_.at(bar[peak_], 0, b);
      if (rows_) peak_bar += outputs_.at(bar[kCommon.reach], slot, b);
      outputs_.add(d_bar, 0, b, outputs_.at(feed.d, t, b) * only(note.raises, 2 * peak_bar));
      peak_bar = only(~note.raises, peak_bar);

      Pack used_bar{};
      if (const Mask beyond = is_beyond(note); some(beyond)) {
        const N given = outputs_.at(reported_bar, t, b);
        const Pack inverse = only(beyond, 1 / abs2(note.exact));
        const Pack share = select(beyond, note.peak * inverse, splat(1));
        used_bar = inner(given, (note.exact - fallback(state, feed, t, b)) * inverse);
        outputs_.put(reported_bar, t, b, given * share - note.exact * (2 * used_bar * share));
        for (Index i = 0; i < size_; ++i) {
          const N rest = given * (1 - share);
          const N initial = outputs_.at(state[kCommon.initial_weights], i, b);
          outputs_.add(bar[kCommon.initial_weights], i, b, rest * conj(L::at(feed.row(t).x, i)));
          add_at<L>(x_bar, i, outputs_.total(rest * conj(initial)));
        }
      }
      if (rows_) outputs_.put(bar[kCommon.reach], slot, b, used_bar);
      outputs_.put(bar[peak_], 0, b, rows_ ? peak_bar : peak_bar + used_bar);
    }
  }

  void to_sizes(const State<N, L>& state, const State<N, L>& bar) const {
    transform<L>(bar[kCommon.reach], rows_ * outputs_.count,
                 [&](Pack a, Index b) { return select(state[kCommon.reach][b] > 0, a, -a); });
  }

 private:
  struct Note {
    N exact;
    R peak;
    Mask uncertain;
    Mask raises = {};  // Whether the row's d is the new peak.
  };

  // For the usual block, in which no row is uncertain. Does nothing, and fails, for any other.
  RLS_INLINE bool apply_at_once(const State<N, L>& state, const Feed<N, L>& feed,
                                const Signals<N, L>& signals) const {
    if (kParts<R> > 1 || rows_ || outputs_.count > 1) return false;
    Pack peak = first_peak_ = value(state.get(peak_));
    Mask uncertain{};
    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      const Mask counts = trim<L>(value(feed.weight[b]) > 0, b, feed.count);
      peak = larger(peak, only(counts, value(abs2(feed.d[b]))));
      uncertain |= trim<L>(signals.uncertainty[b] > kUncertain, b, feed.count);
    }
    if (some(uncertain)) return false;
    state.put(peak_, without_tangent<R>(L::most(peak)));
    copy<L>(signals.reported, signals.prediction, feed.count);
    return true;
  }

  static RLS_INLINE Mask is_beyond(const Note& note) {
    return note.uncertain & (value(abs2(note.exact)) > value(note.peak));
  }

  RLS_INLINE N limit(const State<N, L>& state, const Feed<N, L>& feed, Index t, Index b,
                     const Note& note) const {
    const Mask beyond = is_beyond(note);
    if (__builtin_expect(!some(beyond), 1)) return note.exact;
    const N base = fallback(state, feed, t, b);
    const R share = note.peak * reciprocal(abs2(note.exact));
    return select(beyond, base + (note.exact - base) * share, note.exact);
  }

  __attribute__((noinline)) N fallback(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                                       Index b) const {
    N sum{};
    for (Index i = 0; i < size_; ++i) {
      sum = add_product(sum, outputs_.at(state[kCommon.initial_weights], i, b),
                        L::at(feed.row(t).x, i));
    }
    return sum;
  }

  const Index size_;  // That of the initial weights, which a lattice has not.
  const Index rows_;
  const Outputs<L> outputs_;
  const Field<kReal> peak_;
  Note* const notes_;
  const bool noted_;
  mutable bool at_once_ = false;  // These two are of the latest block.
  mutable Pack first_peak_{};
};

}  // namespace
}  // namespace rls
