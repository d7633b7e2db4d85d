// The level of each signal, and the limits that it sets at each sample of a block. See
// `guard.track_level`.
#pragma once

#include "rls/givens.h"
#include "runtime/feed.h"

namespace rls {
namespace {

// What the state knows of a signal.
template <class R>
struct Level {
  Pack energy;
  Pack ceiling;
  R faded;
};

// What a sample brings of it.
template <class R>
struct InputPower {
  R forgetting;
  Pack weight;
  Pack power;  // That of the newest sample, or else the mean of the delay line.
  Mask active;
  Mask others_active;  // Whether a silent one is a column beside others.
  Mask elapsed = {};   // Whether the row is missing, and time passes over it.
};

// The settings, in a copy that a loop need not load again after each of its stores.
struct Rule {
  template <class N, class L>
  RLS_INLINE Rule(const State<N, L>& state, bool delays)
      : share(value(state[kRlsFields.rounding_share])),
        growth(value(state[kRlsFields.growth])),
        least(value(least_energy(state))),
        probes(some(value(state[kGuarded.limits_prediction]) > 0)),
        delays(delays) {}

  Pack share;
  Pack growth;
  Pack least;
  bool probes;  // Whether rows of weight 0 need their xᵀPx*, which only the careful steps give.
  bool delays;
};

RLS_INLINE Pack fade_limit(Mask others_active) {
  return select(others_active, splat(kEpsilon), splat(kSilentFade));
}

// What follows from a level and a sample. All goes lane by lane, so lanes may be times too.
template <class R>
struct LevelUpdate {
  RLS_INLINE LevelUpdate(const Level<R>& old, const InputPower<R>& input, const Rule& rule) {
    constexpr Real kLeadShare = kLead * kTiny;
    const Pack entering = input.weight * input.power;
    Pack past = value(input.forgetting) * old.energy;
    Pack ceiling = at_least(old.ceiling, splat(kQuietest));
    const Mask starts = input.active & ((old.ceiling == 0) | (value(input.forgetting) <= kRestart));
    if (__builtin_expect(some(starts), 0)) {
      const Real share = Real(__builtin_pow(kEpsilon, kFirstFloorExponent)) / kFloorShare;
      const Pack first = share * smaller(entering, input.power);
      past = select(starts, first, past);
      ceiling = select(starts, at_least(first, splat(kQuietest)), ceiling);
    }
    unexcited = old.energy == 0;
    const Pack hold = rule.share * past;
    const Pack total = fused(input.weight, input.power, past);
    const Mask rising = (total > ceiling) & ~starts;
    limits = {input.forgetting, only(~rising, hold),
              larger(kFloorShare * hold, kLeadShare * entering)};
    next = {at_most(total, ceiling), rule.growth * ceiling, constant<R>(1)};
    if (__builtin_expect(some(~input.active | unexcited), 0)) rest(old, input, rule);
    next.ceiling = at_most(next.ceiling, kHeadroom * next.energy);
    threshold = larger(rule.least, larger(limits.hold, limits.floor));
    if (rule.probes) threshold = select(input.weight > 0, threshold, splat(kInfinity));
  }

  // The same `next`, and nothing else, for an active sample that starts nothing.
  static RLS_INLINE Level<R> ordinary(const Level<R>& old, const InputPower<R>& input,
                                      const Rule& rule) {
    const Pack ceiling = larger(splat(kQuietest), old.ceiling);
    const Pack energy =
        smaller(ceiling, fused(input.weight, input.power, value(input.forgetting) * old.energy));
    return {energy, smaller(kHeadroom * energy, rule.growth * ceiling), constant<R>(1)};
  }

  Mask unexcited;
  Level<R> next;
  Limits<R> limits;
  Pack threshold;  // An energy above this needs no care.

 private:
  // Amends the lanes that are silent, or have been so far.
  RLS_INLINE void rest(const Level<R>& old, const InputPower<R>& input, const Rule& rule) {
    const Pack least = select(input.elapsed, splat(kGapLimit), fade_limit(input.others_active));
    const R factor = fade(old.faded, ~input.active, input.forgetting, least);
    const Pack decay = rule.delays ? select(input.elapsed, value(factor), splat(1)) : value(factor);
    next = {select(input.active, next.energy,
                   larger(decay * old.energy, smaller(old.energy, splat(kTiny)))),
            select(input.active, next.ceiling,
                   select(input.weight > 0, rule.growth, splat(1)) * old.ceiling),
            select(input.active, next.faded, old.faded * factor)};
    limits = {only(~unexcited, factor), only(input.active & ~unexcited, limits.hold),
              select(input.active, limits.floor, only(unexcited, splat(1)))};
  }
};

template <class N, class L>
class Levels {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

  const Index taps_;
  const Index inputs_;
  const bool delays_;
  const bool per_weight_;
  const bool noted_;  // Whether the level before each sample is kept.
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
        noted_(call.queries || call.mode == kCotangent),
        times_(capacity + 2 * kIdle),
        stride_(inputs_ == 1 ? 1 : packs<L>(inputs_) * L::kWidth),
        weights(arena.array<R>(packs<L>(times_))),
        marks(arena.array<Pack>(packs<L>(times_))),
        spreads(arena.array<Pack>(packs<L>(times_))),
        passes(arena.objects<Mask>(per_weight_ ? capacity : 0)),
        factors(arena.array<R>(packs<L>(times_ * stride_))),
        thresholds(arena.array<Pack>(packs<L>(times_ * stride_))),
        holds(arena.array<Pack>(packs<L>(times_ * stride_))),
        floors(arena.array<Pack>(packs<L>(times_ * stride_))),
        sums_(arena.array<Pack>(packs<L>(capacity * inputs_) + 1)),
        powers_(arena.array<Pack>(packs<L>(capacity * inputs_) + 1)),
        fades_(arena.array<R>(L::kWidth > 1 ? packs<L>(times_) : 0)),
        levels_(arena.objects<Level<R>>(noted_ ? (capacity + 1) * packs<L>(inputs_) : 0)) {}

  // Where a sample is in `weights`, `marks` and `spreads`. Time runs backward, so that the samples
  // at which a wavefront's rows are lie side by side.
  RLS_INLINE Index place(Index t) const { return times_ - 1 - kIdle - t; }
  // Where it is in the other arrays.
  RLS_INLINE Index place(Index t, Index signal) const { return place(t) * stride_ + signal; }

  RLS_INLINE Limits<R> limits(Index t, Index signal) const {
    const Index i = place(t, signal);
    return {L::at(factors, i), L::at(holds, i), L::at(floors, i)};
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
      sums_.set(b, value(sum));
      powers_.set(b, at_least(value(newest), value(sum) * (Real(1) / taps_)));
    }
  }

  // Moves the state's levels past the whole block, and notes the limits.
  void track_level(const State<N, L>& state, const Feed<N, L>& feed) const {
    if (L::kWidth > 1 && inputs_ == 1 && !per_weight_ && !feed.elapsing() && !noted_) {
      track_level_over_time(state, feed);
    } else {
      track_level_by_signals(state, feed);
    }
    for (Index t = 0; t < kIdle; ++t) {
      rest(-1 - t);
      rest(feed.count + t);
    }
  }

  RLS_INLINE void mark_rounded(Index t, Mask rounded) const {
    L::put(marks, place(t), larger(L::at(marks, place(t)), only(rounded, splat(kRounded))));
  }

  // Whole only at a row of weight 0, and only for the limiter.
  RLS_INLINE void add_spread(Index t, Pack term) const {
    L::put(spreads, place(t), L::at(spreads, place(t)) + term);
  }

  // False if no sample of the block has a mark.
  bool any_marks(Index count) const {
    Pack most{};
    for (Index b = 0; b < packs<L>(count); ++b) {
      most = larger(most, from<L>(marks, place(count - 1))[b]);
    }
    return some(most > 0);
  }

  // For a pack of signals. These three are kept only for a query or a reverse pass.
  RLS_INLINE Level<R>& before(Index t, Index b) const { return levels_[t * packs<L>(inputs_) + b]; }
  RLS_INLINE Mask is_excited(Index t, Index signal) const {
    return L::any(is_lane_of<L>(signal) & (before(t, signal / L::kWidth).energy != 0));
  }
  RLS_INLINE Mask any_unexcited(Index t) const {
    Mask found{};
    for (Index b = 0; b < packs<L>(inputs_); ++b)
      found |= trim<L>(before(t, b).energy == 0, b, inputs_);
    return L::any(found);
  }

  // Where a long silence has held back the forgetting at this sample.
  Mask is_held_back(const Feed<N, L>& feed, Index t) const {
    Mask found{};
    for (Index signal = 0; signal < inputs_; ++signal) {
      found |= value(L::at(factors, place(t, signal))) > value(L::at(feed.factor, t));
    }
    return found;
  }

  // ‖x‖².
  RLS_INLINE Pack squared_norm(const Feed<N, L>& feed, Index t) const {
    if (inputs_ == 1) return L::at(sums_, feed.offset(t));
    Pack sum{};
    for (Index b = 0; b < packs<L>(inputs_); ++b) {
      sum += trim<L>(from<L>(sums_, feed.offset(t))[b], b, inputs_);
    }
    return L::total(sum);
  }

  RLS_INLINE InputPower<R> input_power(const Feed<N, L>& feed, Index t, Index b) const {
    // Lanes beyond the last signal count as active, which is the cheap case.
    const Mask active = ~trim<L>(~is_active(feed, t, b), b, inputs_);
    const Mask others_active = !delays_ && some(~active) ? any_active(feed, t) : Mask{};
    return {feed.factor_of_signals(t, b),
            value(L::at(feed.weight, t)),
            from<L>(powers_, feed.offset(t))[b],
            active,
            others_active,
            feed.elapsing() ? ~feed.row(t).seen : Mask{}};
  }

  const Array<R> weights;
  const Array<Pack> marks;
  const Array<Pack> spreads;
  Mask* const passes;  // Whether time does at each sample. Only a factor for each weight needs it.
  const Array<R> factors;
  const Array<Pack> thresholds;
  const Array<Pack> holds;
  const Array<Pack> floors;

 private:
  // A pack of signals at a time.
  __attribute__((noinline)) void track_level_by_signals(const State<N, L>& state,
                                                        const Feed<N, L>& feed) const {
    const Rule rule(state, delays_);
    for (Index t = 0; t < feed.count; ++t) {
      L::put(weights, place(t), L::at(feed.weight, t));
      L::put(marks, place(t), Pack{});
      L::put(spreads, place(t), Pack{});
      if (per_weight_) passes[t] = feed.row(t).passes;
    }
    for (Index b = 0; b < packs<L>(inputs_); ++b) {
      Level<R> level = {state[kFields.signal_energy][b], state[kFields.ceiling][b],
                        state[kFields.faded][b]};
      for (Index t = 0; t < feed.count; ++t) {
        if (noted_) before(t, b) = level;
        const InputPower<R> input = input_power(feed, t, b);
        const LevelUpdate<R> update(level, input, rule);
        level = update.next;
        note(t, b, update.limits, update.threshold);
        if (!some(~input.active)) continue;
        const Mask lost = is_lost(feed.row(t).x[b], input, update);
        const Pack mark = only(L::any(trim<L>(lost, b, inputs_)), splat(kUnderflowed));
        L::put(marks, place(t), larger(mark, L::at(marks, place(t))));
      }
      if (noted_) before(feed.count, b) = level;
      state[kFields.signal_energy].set(b, level.energy);
      state[kFields.ceiling].set(b, level.ceiling);
      state[kFields.faded].set(b, level.faded);
    }
  }

  // For one signal of one channel. Only its level goes sample by sample, and the limits then follow
  // for a pack of samples at once.
  __attribute__((noinline)) void track_level_over_time(const State<N, L>& state,
                                                       const Feed<N, L>& feed) const {
    const Rule rule(state, delays_);
    // Until the second loop, the arrays of limits are free to hold what it starts from.
    const Array<R> forgettings = factors;
    const Array<Pack> energies = holds;
    const Array<Pack> ceilings = floors;
    const Array<R> fades = fades_;
    Level<R> level{state.get(kFields.signal_energy), state.get(kFields.ceiling),
                   state.get(kFields.faded)};
    // That no sample starts anything or is silent is known for sure from the extremes.
    Pack lightest = splat(kInfinity);
    Pack power = lightest;
    Pack factor = lightest;
    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      lightest = smaller(lightest, pad<L>(value(feed.weight[b]), b, feed.count, kInfinity));
      power = smaller(power, pad<L>(powers_[b], b, feed.count, kInfinity));
      factor = smaller(factor, pad<L>(value(feed.factor[b]), b, feed.count, kInfinity));
    }
    const bool ordinary = !some(~((L::most(-lightest) * L::most(-power) >= kQuietest) &
                                  (factor > kRestart) & (level.energy > 0) & (level.ceiling > 0)));
    for (Index t = 0; t < feed.count; ++t) {
      const R weight = L::at(feed.weight, t);
      const Mask active = value(weight) * L::at(sums_, feed.offset(t)) >= kQuietest;
      const InputPower<R> input{L::at(feed.factor, t), value(weight),
                                L::at(powers_, feed.offset(t)), active, Mask{}};
      L::put(weights, place(t), weight);
      L::put(forgettings, place(t), input.forgetting);
      L::put(energies, place(t), level.energy);
      L::put(ceilings, place(t), level.ceiling);
      L::put(fades, place(t), level.faded);
      level = ordinary ? LevelUpdate<R>::ordinary(level, input, rule)
                       : LevelUpdate<R>(level, input, rule).next;
    }
    state.put(kFields.signal_energy, level.energy);
    state.put(kFields.ceiling, level.ceiling);
    state.put(kFields.faded, level.faded);

    for (Index b = 0; b < packs<L>(feed.count); ++b) {
      const Index first = place(feed.count - 1) + b * L::kWidth;
      const auto times = [&](const auto& array) RLS_LAMBDA { return from<L>(array, first); };
      const Pack weight = value(times(weights)[0]);
      const Mask active = weight * sums_[b] >= kQuietest;
      const InputPower<R> input{times(forgettings)[0], weight, powers_[b], active, Mask{}};
      const Level<R> old{times(energies)[0], times(ceilings)[0], times(fades)[0]};
      const LevelUpdate<R> update(old, input, rule);
      times(factors).set(0, update.limits.forgetting);
      times(holds).set(0, update.limits.hold);
      times(floors).set(0, update.limits.floor);
      times(thresholds).set(0, update.threshold);
      times(spreads).set(0, Pack{});
      times(marks).set(0, only(is_lost(feed.window[b], input, update), splat(kUnderflowed)));
    }
  }

  // Where a sample is too weak for the precision.
  static RLS_INLINE Mask is_lost(N newest, const InputPower<R>& input,
                                 const LevelUpdate<R>& update) {
    const Mask ignored = ~input.active & (update.unexcited | ~input.others_active);
    return ignored & is_nonzero(newest) & (input.weight > 0);
  }

  RLS_INLINE Mask is_active(const Feed<N, L>& feed, Index t, Index b) const {
    const Pack sum = from<L>(sums_, feed.offset(t))[b];
    return value(L::at(feed.weight, t)) * sum >= kQuietest;
  }

  Mask any_active(const Feed<N, L>& feed, Index t) const {
    Mask found{};
    for (Index b = 0; b < packs<L>(inputs_); ++b) {
      found |= trim<L>(is_active(feed, t, b), b, inputs_);
      if (!some(~L::any(found))) break;
    }
    return L::any(found);
  }

  RLS_INLINE void note(Index t, Index b, const Limits<R>& limits, Pack threshold) const {
    const auto write = [&](const auto& array, const auto& a) RLS_LAMBDA {
      if (L::kWidth > 1 && inputs_ == 1) {
        L::put(array, place(t), a);
      } else {
        from<L>(array, place(t, 0)).set(b, a);
      }
    };
    write(factors, limits.forgetting);
    write(holds, limits.hold);
    write(floors, limits.floor);
    write(thresholds, threshold);
  }

  void rest(Index t) const {
    L::put(weights, place(t), R{});
    for (Index b = 0; b < packs<L>(inputs_); ++b)
      note(t, b, {constant<R>(1), Pack{}, Pack{}}, Pack{});
  }

  const Array<Pack> sums_;  // The power of each delay line, in the order of the feed's window.
  const Array<Pack> powers_;
  const Array<R> fades_;
  Level<R>* const levels_;
};

}  // namespace
}  // namespace rls
