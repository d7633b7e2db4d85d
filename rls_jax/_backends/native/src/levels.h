// The level of each signal, and the limits that it sets at each sample of a block. See `RLS.listen`.
#pragma once

#include "feed.h"
#include "givens.h"

namespace rls {
namespace {

// What one sample means for a pack of signals.
template <class R>
struct Heard {
  Mask audible;
  Mask unheard;
  Mask alone;  // Whether a silent one is a column beside others.
  R forgetting;
  R level;  // The power that enters, before the row's weight.
  R fade_limit;
  R factor;
  R past;
  R energy;
  R lead;
  Onset<R> onset;
  R rising;
  R abrupt;
  Limits<R> limits;
};

template <class N, class L>
class Levels {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

 public:
  // What `marks` holds, if not zero.
  static constexpr Real kRounded = 1;
  static constexpr Real kUnderflowed = 2;
  // So many idle samples, which change nothing, lie before and after a block. They fill up the last
  // samples that go together, and the ends of a wavefront.
  static constexpr Index kIdle = L::kWidth + kTogether<N>;

  Levels(const Call& call, Index capacity, Arena& arena)
      : stride(call.inputs == 1 ? 1 : packs<L>(call.inputs) * L::kWidth),
        times_(capacity + 2 * kIdle),
        weights(arena.array<R>(packs<L>(times_))),
        marks(arena.array<Pack>(packs<L>(times_))),
        factors(arena.array<R>(packs<L>(times_ * stride))),
        thresholds(arena.array<Pack>(packs<L>(times_ * stride))),
        roundings(arena.array<R>(packs<L>(times_ * stride))),
        priors(arena.array<R>(packs<L>(times_ * stride))),
        taps_(call.taps),
        inputs_(call.inputs),
        delays_(call.delays),
        powers_(arena.array<R>(packs<L>(capacity * inputs_) + 1)),
        levels_(arena.array<R>(packs<L>(capacity * inputs_) + 1)) {}

  // Where a sample is in `weights` and `marks`. Time runs backward, so that the samples at which a
  // wavefront's rows are lie side by side.
  RLS_INLINE Index place(Index t) const { return times_ - 1 - kIdle - t; }
  // Where it is in the other arrays.
  RLS_INLINE Index place(Index t, Index signal) const { return place(t) * stride + signal; }

  RLS_INLINE Limits<R> limits(Index t, Index signal) const {
    const Index i = place(t, signal);
    return {L::at(factors, i), L::at(roundings, i), L::at(priors, i)};
  }

  // Begins a block, with what needs no state.
  void measure(const Feed<N, L>& feed) const {
    for (Index b = 0; b < packs<L>(feed.count * inputs_); ++b) {
      const R newest = abs2(feed.window[b]);
      R sum = newest;
      for (Index m = 1; m < taps_; ++m) {
        const N older = from<L>(feed.window, m * inputs_)[b];
        sum = add_inner(sum, older, older);
      }
      powers_.set(b, sum);
      levels_.set(b, at_least(newest, sum * constant<R>(Real(1) / taps_)));
    }
    for (Index t = 0; t < kIdle; ++t) {
      rest(-1 - t);
      rest(feed.count + t);
    }
  }

  // Moves the state's levels past samples [begin, end), and notes their limits.
  __attribute__((noinline)) void listen(const State<N, L>& state, const Feed<N, L>& feed,
                                        Index begin, Index end) const {
    const Pack least = value(least_energy(state));
    for (Index t = begin; t < end; ++t) {
      const Row<N> row = feed.row(t);
      Mask underflowed{};
      for (Index b = 0; b < packs<L>(inputs_); ++b) {
        const Heard<R> heard = hear(state, feed, t, b);
        const R faded = state[kFields.faded][b] * heard.factor;
        state[kFields.signal_energy].set(b, heard.energy);
        state[kFields.ceiling].set(b, heard.onset.ceiling);
        state[kFields.faded].set(b, select(heard.audible, constant<R>(1), faded));
        note(t, b, heard.limits, least);
        if (some(~heard.audible)) {
          const Mask lost = ~heard.audible & is_nonzero(of_signals(row.x, b));
          underflowed |= trim<L>(lost & (heard.unheard | ~heard.alone), b, inputs_);
        }
      }
      L::put(weights, place(t), row.weight);
      L::put(marks, place(t),
             only(L::any(underflowed) & (value(row.weight) > 0), splat(kUnderflowed)));
    }
  }

  RLS_INLINE Heard<R> hear(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                           Index b) const {
    const Row<N> row = feed.row(t);
    const R one = constant<R>(1);
    const R old = state[kFields.signal_energy][b];
    Heard<R> heard;
    heard.audible = is_audible(feed, t, b);
    heard.unheard = value(old) == 0;
    heard.alone = Mask{};
    heard.forgetting = select(row.seen, row.forgetting, one);
    heard.level = of_signals(from<L>(levels_, feed.offset(t)), b);
    const R entering = row.weight * heard.level;

    const Mask silent = ~heard.audible;
    if (!delays_ && some(silent)) heard.alone = any_audible(feed, t);
    heard.fade_limit = select(heard.alone, constant<R>(kEpsilon), state[kFields.silent_fade]);
    heard.factor = fade(state[kFields.faded][b], silent, heard.forgetting, heard.fade_limit);
    heard.past = heard.forgetting * old;
    const R resting = delays_ ? old : heard.factor * old;
    heard.energy = select(heard.audible, fused(heard.forgetting, old, entering), resting);

    heard.lead = select(heard.unheard, one, state[kFields.lead_share]);
    const R rounding = state[kFields.rounding_share] * fused(heard.lead, entering, heard.past);
    heard.onset = {R{}, R{}, state[kFields.ceiling][b]};
    if (delays_) {
      heard.onset = onset(heard.onset.ceiling, heard.energy, heard.audible, state[kFields.growth],
                          state[kFields.headroom]);
    }
    heard.rising = state[kFields.rising_share] * heard.onset.excess;
    heard.abrupt = state[kFields.onset_share] * (heard.onset.excess - heard.onset.allowed);
    const R prior = heard.forgetting * at_least(heard.rising, heard.abrupt);
    heard.limits = {only(~heard.unheard, heard.factor), only(heard.audible, rounding),
                    select(heard.audible, prior, only(heard.unheard, one))};
    return heard;
  }

  // A pack of signals. One signal alone fills all the lanes, so that none of them is ever silent
  // without it.
  template <class T>
  RLS_INLINE T of_signals(const Array<T>& array, Index b) const {
    return L::kWidth > 1 && inputs_ == 1 ? L::at(array, 0) : array[b];
  }

  const Index stride;

 private:
  const Index times_;

 public:
  const Array<R> weights;
  const Array<Pack> marks;
  const Array<R> factors;
  const Array<Pack> thresholds;  // An energy above this needs no care.
  const Array<R> roundings;
  const Array<R> priors;

 private:
  RLS_INLINE Mask is_audible(const Feed<N, L>& feed, Index t, Index b) const {
    const Pack power = value(of_signals(from<L>(powers_, feed.offset(t)), b));
    return value(L::at(feed.weight, t)) * power >= kQuietest;
  }

  Mask any_audible(const Feed<N, L>& feed, Index t) const {
    Mask found{};
    for (Index b = 0; b < packs<L>(inputs_); ++b) {
      found |= trim<L>(is_audible(feed, t, b), b, inputs_);
    }
    return L::any(found);
  }

  RLS_INLINE void note(Index t, Index b, const Limits<R>& limits, Pack least) const {
    const auto write = [&](const auto& array, const auto& a) RLS_LAMBDA {
      if (stride == 1) {
        L::put(array, place(t), a);
      } else {
        from<L>(array, place(t, 0)).set(b, a);
      }
    };
    write(factors, limits.factor);
    write(roundings, limits.rounding);
    write(priors, limits.prior);
    write(thresholds, larger(least, larger(value(limits.rounding), value(limits.prior))));
  }

  void rest(Index t) const {
    L::put(weights, place(t), R{});
    for (Index b = 0; b < packs<L>(inputs_); ++b) note(t, b, {constant<R>(1), R{}, R{}}, Pack{});
  }

  const Index taps_;
  const Index inputs_;
  const bool delays_;
  const Array<R> powers_;  // Of each delay line, in the order of the feed's window.
  const Array<R> levels_;
};

}  // namespace
}  // namespace rls
