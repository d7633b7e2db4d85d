// The level of each signal, and the limits that it sets at each sample of a block. See
// `RLS.listen`.
#pragma once

#include "feed.h"
#include "givens.h"

namespace rls {
namespace {

// What the state knows of a signal.
template <class R>
struct Level {
  R energy;
  R ceiling;
  R faded;
};

// What a sample brings of it.
template <class R>
struct Sound {
  R forgetting;
  R weight;
  R power;  // That of the newest sample, or else the mean of the delay line.
  Mask audible;
  Mask alone;         // Whether a silent one is a column beside others.
  Mask elapsed = {};  // Whether the row is missing, and time passes over it. That is no silence.
};

// What follows from the two. Every operation is lane by lane, so lanes may be times too.
template <class R>
struct Heard {
  static constexpr const RlsFields& kFields = kRlsFields;

  template <class Source>
  RLS_INLINE Heard(const Level<R>& old, const Sound<R>& sound, const Source& settings,
                   bool delays) {
    const R one = constant<R>(1);
    const R entering = sound.weight * sound.power;
    unheard = value(old.energy) == 0;
    factor = sound.forgetting;
    next = {fused(sound.forgetting, old.energy, entering), old.ceiling, one};
    if (some(~sound.audible)) {
      factor = fade(old.faded, ~sound.audible, sound.forgetting, fade_limit(sound, settings));
      next.energy = select(sound.audible, next.energy, delays ? old.energy : factor * old.energy);
      next.faded = select(sound.audible, one, old.faded * factor);
      factor = select(sound.elapsed, sound.forgetting, factor);
      next.energy = select(sound.elapsed, factor * old.energy, next.energy);
      next.faded = select(sound.elapsed, old.faded, next.faded);
    }

    restarts = value(sound.forgetting) <= kRestart;
    renewal = select(restarts, one, sound.forgetting);
    Onset<R> rise{R{}, R{}, old.ceiling};
    if (delays) {
      rise = onset(only(~restarts, old.ceiling), next.energy, sound.audible,
                   settings[kFields.growth], settings[kFields.headroom]);
    }
    next.ceiling = rise.ceiling;
    rising = settings[kFields.rising_share] * rise.excess;
    abrupt = settings[kFields.onset_share] * (rise.excess - rise.allowed);
    lead = select(unheard, one, settings[kFields.lead_share]);
    const R energy = fused(lead, entering, sound.forgetting * old.energy);
    const R prior = renewal * at_least(rising, abrupt);
    limits = {only(~unheard, factor),
              only(sound.audible, settings[kFields.rounding_share] * energy),
              select(sound.audible, prior, only(unheard, one))};
  }

  template <class Source>
  static RLS_INLINE R fade_limit(const Sound<R>& sound, const Source& settings) {
    return select(sound.alone, constant<R>(kEpsilon), settings[kFields.silent_fade]);
  }

  Mask unheard;
  Mask restarts;
  R renewal;  // The factor for a δ that sets in.
  R factor;
  R rising;
  R abrupt;
  R lead;
  Level<R> next;
  Limits<R> limits;
};

// A copy of the settings, which a loop need not load again after each of its stores.
template <class R>
class Settings {
 public:
  template <class N, class L>
  RLS_INLINE explicit Settings(const State<N, L>& state) {
    RLS_UNROLL for (int i = 0; i < kRlsFields.setting_count; ++i) values_[i] = state[Setting{i}];
  }
  RLS_INLINE R operator[](Setting setting) const { return values_[setting.index]; }

 private:
  R values_[kRlsFields.setting_count];
};

template <class N, class L>
class Levels {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

  const Index taps_;
  const Index inputs_;
  const bool delays_;
  const bool per_weight_;
  const Index times_;
  const Index stride_;  // The elements from one time to the next, in the arrays of limits.

 public:
  // What `marks` holds, if not zero.
  static constexpr Real kRounded = 1;
  static constexpr Real kUnderflowed = 2;
  // So many idle samples, which change nothing, lie before and after a block. They fill up the last
  // samples that go together, and the ends of a wavefront.
  static constexpr Index kIdle = L::kWidth + kTogether<N>;

  Levels(const Call& call, Index capacity, Arena& arena)
      : taps_(call.taps),
        inputs_(call.inputs),
        delays_(call.delays),
        per_weight_(call.per_weight),
        times_(capacity + 2 * kIdle),
        stride_(inputs_ == 1 ? 1 : packs<L>(inputs_) * L::kWidth),
        weights(arena.array<R>(packs<L>(times_))),
        marks(arena.array<Pack>(packs<L>(times_))),
        factors(arena.array<R>(packs<L>(times_ * stride_))),
        thresholds(arena.array<Pack>(packs<L>(times_ * stride_))),
        roundings(arena.array<R>(packs<L>(times_ * stride_))),
        priors(arena.array<R>(packs<L>(times_ * stride_))),
        sums_(arena.array<R>(packs<L>(capacity * inputs_) + 1)),
        powers_(arena.array<R>(packs<L>(capacity * inputs_) + 1)),
        fades_(arena.array<R>(L::kWidth > 1 ? packs<L>(times_) : 0)) {}

  // Where a sample is in `weights` and `marks`. Time runs backward, so that the samples at which a
  // wavefront's rows are lie side by side.
  RLS_INLINE Index place(Index t) const { return times_ - 1 - kIdle - t; }
  // Where it is in the other arrays.
  RLS_INLINE Index place(Index t, Index signal) const { return place(t) * stride_ + signal; }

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
      sums_.set(b, sum);
      powers_.set(b, at_least(newest, sum * constant<R>(Real(1) / taps_)));
    }
  }

  // Moves the state's levels past the whole block, and notes the limits.
  void listen(const State<N, L>& state, const Feed<N, L>& feed) const {
    if (L::kWidth > 1 && inputs_ == 1 && !per_weight_ && !feed.elapsing()) {
      listen_over_time(state, feed);
    } else {
      listen(state, feed, 0, feed.count);
    }
    for (Index t = 0; t < kIdle; ++t) {
      rest(-1 - t);
      rest(feed.count + t);
    }
  }

  // The same for samples [begin, end), a pack of signals at a time.
  __attribute__((noinline)) void listen(const State<N, L>& state, const Feed<N, L>& feed,
                                        Index begin, Index end) const {
    const Settings<R> settings(state);
    const Pack least = value(least_energy(state));
    for (Index t = begin; t < end; ++t) {
      L::put(weights, place(t), L::at(feed.weight, t));
      L::put(marks, place(t), Pack{});
    }
    for (Index b = 0; b < packs<L>(inputs_); ++b) {
      Level<R> level = level_of(state, b);
      for (Index t = begin; t < end; ++t) {
        const Sound<R> sound = sound_of(feed, t, b);
        const Heard<R> heard(level, sound, settings, delays_);
        level = heard.next;
        note(t, b, heard.limits, least);
        if (!some(~sound.audible)) continue;
        const Mask lost = is_lost(feed.row(t).x[b], sound, heard);
        const Pack mark = only(L::any(trim<L>(lost, b, inputs_)), splat(kUnderflowed));
        L::put(marks, place(t), larger(mark, L::at(marks, place(t))));
      }
      state[kFields.signal_energy].set(b, level.energy);
      state[kFields.ceiling].set(b, level.ceiling);
      state[kFields.faded].set(b, level.faded);
    }
  }

  RLS_INLINE void mark_rounded(Index t, Mask rounded) const {
    L::put(marks, place(t), larger(L::at(marks, place(t)), only(rounded, splat(kRounded))));
  }

  // False if no sample of the block has a mark.
  bool any_marks(Index count) const {
    Pack most{};
    for (Index b = 0; b < packs<L>(count); ++b) {
      most = larger(most, from<L>(marks, place(count - 1))[b]);
    }
    return some(most > 0);
  }

  RLS_INLINE Level<R> level_of(const State<N, L>& state, Index b) const {
    return {state[kFields.signal_energy][b], state[kFields.ceiling][b], state[kFields.faded][b]};
  }

  RLS_INLINE Sound<R> sound_of(const Feed<N, L>& feed, Index t, Index b) const {
    // Lanes beyond the last signal count as audible, which is the cheap case.
    const Mask audible = ~trim<L>(~is_audible(feed, t, b), b, inputs_);
    const Mask alone = !delays_ && some(~audible) ? any_audible(feed, t) : Mask{};
    return {feed.factor_of_signals(t, b),
            L::at(feed.weight, t),
            from<L>(powers_, feed.offset(t))[b],
            audible,
            alone,
            feed.elapsing() ? ~feed.row(t).seen : Mask{}};
  }

  const Array<R> weights;
  const Array<Pack> marks;
  const Array<R> factors;
  const Array<Pack> thresholds;  // An energy above this needs no care.
  const Array<R> roundings;
  const Array<R> priors;

 private:
  // For one signal of one channel. Only its level goes sample by sample, and the limits then follow
  // for a pack of samples at once.
  __attribute__((noinline)) void listen_over_time(const State<N, L>& state,
                                                  const Feed<N, L>& feed) const {
    const Settings<R> settings(state);
    const Pack least = value(least_energy(state));
    // Until the second loop, the arrays of limits are free to hold what it starts from.
    const Array<R> forgettings = factors;
    const Array<R> energies = roundings;
    const Array<R> ceilings = priors;
    const Array<R> fades = fades_;
    Level<R> level{state.get(kFields.signal_energy), state.get(kFields.ceiling),
                   state.get(kFields.faded)};
    for (Index t = 0; t < feed.count; ++t) {
      const R weight = L::at(feed.weight, t);
      const Mask audible = value(weight) * value(L::at(sums_, feed.offset(t))) >= kQuietest;
      const Sound<R> sound{L::at(feed.factor, t), weight, L::at(powers_, feed.offset(t)), audible,
                           Mask{}};
      L::put(weights, place(t), weight);
      L::put(forgettings, place(t), sound.forgetting);
      L::put(energies, place(t), level.energy);
      L::put(ceilings, place(t), level.ceiling);
      L::put(fades, place(t), level.faded);
      level = Heard<R>(level, sound, settings, delays_).next;
    }
    state.put(kFields.signal_energy, level.energy);
    state.put(kFields.ceiling, level.ceiling);
    state.put(kFields.faded, level.faded);

    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      const Index first = place(feed.count - 1) + b * L::kWidth;
      const auto times = [&](const auto& array) RLS_LAMBDA { return from<L>(array, first); };
      const R weight = times(weights)[0];
      const Mask audible = value(weight) * value(sums_[b]) >= kQuietest;
      const Sound<R> sound{times(forgettings)[0], weight, powers_[b], audible, Mask{}};
      const Level<R> old{times(energies)[0], times(ceilings)[0], times(fades)[0]};
      const Heard<R> heard(old, sound, settings, delays_);
      times(factors).set(0, heard.limits.factor);
      times(roundings).set(0, heard.limits.rounding);
      times(priors).set(0, heard.limits.prior);
      times(thresholds).set(0, threshold(heard.limits, least));
      times(marks).set(0, only(is_lost(feed.window[b], sound, heard), splat(kUnderflowed)));
    }
  }

  // Where a sample is too weak for the precision.
  static RLS_INLINE Mask is_lost(N newest, const Sound<R>& sound, const Heard<R>& heard) {
    const Mask ignored = ~sound.audible & (heard.unheard | ~sound.alone);
    return ignored & is_nonzero(newest) & (value(sound.weight) > 0);
  }

  RLS_INLINE Mask is_audible(const Feed<N, L>& feed, Index t, Index b) const {
    const Pack sum = value(from<L>(sums_, feed.offset(t))[b]);
    return value(L::at(feed.weight, t)) * sum >= kQuietest;
  }

  Mask any_audible(const Feed<N, L>& feed, Index t) const {
    Mask found{};
    for (Index b = 0; b < packs<L>(inputs_); ++b) {
      found |= trim<L>(is_audible(feed, t, b), b, inputs_);
      if (!some(~L::any(found))) break;
    }
    return L::any(found);
  }

  static RLS_INLINE Pack threshold(const Limits<R>& limits, Pack least) {
    return larger(least, larger(value(limits.rounding), value(limits.prior)));
  }

  RLS_INLINE void note(Index t, Index b, const Limits<R>& limits, Pack least) const {
    const auto write = [&](const auto& array, const auto& a) RLS_LAMBDA {
      if (L::kWidth > 1 && inputs_ == 1) {
        L::put(array, place(t), a);
      } else {
        from<L>(array, place(t, 0)).set(b, a);
      }
    };
    write(factors, limits.factor);
    write(roundings, limits.rounding);
    write(priors, limits.prior);
    write(thresholds, threshold(limits, least));
  }

  void rest(Index t) const {
    L::put(weights, place(t), R{});
    for (Index b = 0; b < packs<L>(inputs_); ++b) note(t, b, {constant<R>(1), R{}, R{}}, Pack{});
  }

  const Array<R> sums_;  // The power of each delay line, in the order of the feed's window.
  const Array<R> powers_;
  const Array<R> fades_;
};

}  // namespace
}  // namespace rls
