// A block of samples through the triangle, for one channel.
//
// Row i needs only what row i − 1 leaves. So in a band of as many rows as there are lanes, lane i
// is row i and works on sample t − i: McWhirter's systolic array. Register m holds the m-th
// diagonal, and what it leaves moves one lane up into register m − 1. The columns to the right of
// the band then follow its recorded rotations, a pack of them at a time.
#pragma once

#include "rls/record.h"

namespace rls {
namespace {

// Each lane takes the one below it, and the first takes `entering`, which fills a pack.
template <class T>
RLS_INLINE T push(const T& entering, const T& a) {
  return each([](Pack p, Pack q) RLS_LAMBDA { return slide(p, q); }, entering, a);
}

template <class N>
class Wavefront {
  using R = RealOf<N>;
  using L = AcrossTaps;
  static constexpr const RlsFields& kFields = kRlsFields;
  static constexpr int kInterleaved = kTogether<N>;
  static constexpr Index kIdle = Levels<N, L>::kIdle;

 public:
  Wavefront(const Call& call, Index capacity, Arena& arena)
      : answers(arena.array<N>(queried_of(call) ? packs<L>(capacity + kIdle + 1) : 0)),
        size_(size_of(call)),
        inputs_(call.inputs),
        bands_(packs<L>(size_)),
        in_window_(size_ >= kLanes),
        record_(capacity + kIdle, queried_of(call), arena),
        samples_(arena.array<N>((capacity + kIdle + kInterleaved) * bands_)),
        queries_(arena.array<N>(queried_of(call) ? (capacity + kIdle + kInterleaved) * bands_ : 0)),
        diagonals_(arena.array<N>(kLanes)),
        targets_(arena.array<N>(packs<L>(capacity + kIdle + 1))),
        predictions_(arena.array<N>(packs<L>(capacity + kIdle + 1))),
        conversions_(arena.array<R>(packs<L>(capacity + kIdle + 1))),
        factors_(arena.array<R>(inputs_ > 1 ? capacity + kIdle : 0)),
        thresholds_(arena.array<Pack>(inputs_ > 1 ? capacity + kIdle : 0)) {}

  // With `HasQueries`, the row at the horizon follows each sample as a query, and `answers` are
  // set.
  template <bool HasQueries>
  void rotate_in(const State<N, L>& state, const Feed<N, L>& feed, const Levels<N, L>& levels,
                 const Array<N>& predictions, const Array<R>& conversions) const {
    const Index count = feed.count;
    for (Index b = in_window_ ? 1 : 0; b < bands_; ++b) {
      const Mask live = within<L>(b, size_);
      for (Index t = 0; t < count + kIdle; ++t) {
        pack_of(samples_, t, b).set(0, only(live, regressor(feed, t)[b]));
        if (HasQueries) pack_of(queries_, t, b).set(0, only(live, query(feed, t)[b]));
      }
    }
    if (HasQueries) clear(answers);
    for (Index b = 0; b < packs<L>(count + kIdle); ++b) {
      targets_.set(b, b < packs<L>(count) ? trim<L>(feed.d[b], b, count) : N{});
      predictions_.set(b, N{});
      conversions_.set(b, constant<R>(1));
    }

    for (Index band = 0; band < bands_; ++band) {
      // Registers have no run-time index, so a band's code comes in three widths.
      const Index width = size_ - band * kLanes;
      if (width > kLanes / 2) {
        cross_band<kLanes, HasQueries>(state, feed, levels, band);
      } else if (width > kLanes / 4) {
        cross_band<kLanes / 2, HasQueries>(state, feed, levels, band);
      } else if constexpr (kLanes >= 4) {
        cross_band<kLanes / 4, HasQueries>(state, feed, levels, band);
      }
      if (band + 1 < bands_) follow_band<HasQueries>(state, band, count);
    }
    copy<L>(predictions, predictions_, count);
    copy<L>(conversions, conversions_, count);
  }

  const Array<N> answers;

 private:
  // The rows of a band, each in its lane.
  struct Band {
    Index number;
    R energy;
    Pack ridge;
    N rhs;
    RowCarry<N> carry;
  };

  // An idle sample may repeat the last one.
  static RLS_INLINE Array<N> regressor(const Feed<N, L>& feed, Index t) {
    return from<L>(feed.window, feed.offset(lesser(t, feed.count - 1)));
  }

  static RLS_INLINE Array<N> query(const Feed<N, L>& feed, Index t) {
    return feed.ahead(lesser(t, feed.count - 1));
  }

  // One pack of what is left of sample t, or of its query. Those that go together lie side by side.
  RLS_INLINE Array<N> pack_of(const Array<N>& array, Index t, Index b) const {
    const std::size_t time = t;
    return array.skip(((time / kInterleaved * bands_ + b) * kInterleaved + time % kInterleaved) *
                      kLanes);
  }

  RLS_INLINE RowCarry<N> carry_of(Index t) const {
    return {L::at(targets_, t), L::at(predictions_, t), L::at(conversions_, t)};
  }

  // Lanes and diagonals beyond the last row hold zeros, and pass the samples on as they are.
  template <int Width, bool HasQueries>
  __attribute__((noinline)) void cross_band(const State<N, L>& state, const Feed<N, L>& feed,
                                            const Levels<N, L>& levels, Index number) const {
    const auto entry_of = [&](Index t) RLS_LAMBDA {
      return in_window_ && number == 0 ? regressor(feed, t) : pack_of(samples_, t, number);
    };
    const auto query_of = [&](Index t) RLS_LAMBDA {
      return in_window_ && number == 0 ? query(feed, t) : pack_of(queries_, t, number);
    };
    const Index width = lesser(kLanes, size_ - number * kLanes);
    const Mask live = within<L>(number, size_);
    const bool recorded = number + 1 < bands_;
    // The columns that follow read the idle samples that fill up the last group, too.
    const Index steps = feed.count + Width - 1 + (recorded ? kInterleaved : 0);
    if (inputs_ > 1) skew_limits(levels, number, steps);
    for_each_entry(state, number, width, [&](Array<N> entry, Array<N> diagonal) {
      L::put(diagonal, 0, L::at(entry, 0));
    });

    const Array<R> weights = from<L>(levels.weights, levels.place(0));
    const Array<R> factors = inputs_ > 1 ? factors_ : from<L>(levels.factors, levels.place(0));
    const Array<Pack> thresholds =
        inputs_ > 1 ? thresholds_ : from<L>(levels.thresholds, levels.place(0));
    const Index pace = inputs_ > 1 ? kLanes : -1;
    N diagonals[Width];
    RLS_UNROLL for (int m = 1; m < Width; ++m) diagonals[m] = diagonals_[m];
    Band band{number,
              select(live, state[kFields.energies][number], constant<R>(1)),
              state[kFields.ridge][number],
              state[kFields.rhs][number],
              {N{}, N{}, constant<R>(1)}};
    N entering[Width];
    RLS_UNROLL for (int m = 0; m < Width; ++m) entering[m] = push(L::at(entry_of(0), m), N{});
    N asking[Width];
    N answer{};
    RLS_UNROLL for (int m = 0; HasQueries && m < Width; ++m) asking[m] =
        push(L::at(query_of(0), m), N{});

    for (Index step = 0; step < steps; ++step) {
      const RowCarry<N> next = carry_of(step);
      band.carry = {push(next.target, band.carry.target),
                    push(next.prediction, band.carry.prediction),
                    push(next.conversion, band.carry.conversion)};
      const R weight = weights.skip(-step)[0];
      const R factor = select(live, factors.skip(step * pace)[0], constant<R>(1));
      const Pack threshold = thresholds.skip(step * pace)[0];

      R energy = factor * band.energy;
      R conversion = band.carry.conversion;
      const Pack old = value(energy);
      Rotation<N> by = rotation(entering[0], weight, energy, conversion);
      // A test on the safe side of kSteep, which need not wait for the division.
      const bool careful = some(live & (old <= larger(threshold, Real(0.51) * value(energy))));

      // What the diagonals leave moves up, and the next sample comes in below it.
      const Array<N> x = entry_of(step + 1);
      const auto shift = [&](auto turn) RLS_LAMBDA {
        RLS_UNROLL for (int m = 1; m < Width; ++m) {
          turn(diagonals[m], entering[m]);
          entering[m - 1] = push(L::at(x, m - 1), entering[m]);
        }
        entering[Width - 1] = push(L::at(x, Width - 1), N{});
      };
      if (__builtin_expect(careful, 0)) {
        by = rotate_carefully(state, levels, step, entering[0], band);
        shift([&](N& coefficient, N& rest) RLS_LAMBDA { turn_carefully(by, coefficient, rest); });
      } else {
        band.energy = energy;
        band.ridge = value(factor) * band.ridge;
        band.carry.conversion = conversion;
        update_rhs(by, band.rhs, band.carry);
        shift([&](N& coefficient, N& rest) RLS_LAMBDA { turn(by, coefficient, rest); });
      }
      if (recorded) record_.write(step, by, careful);
      if (step >= Width - 1) leave<Width - 1>(band.carry, step - (Width - 1));

      if constexpr (HasQueries) {
        const N asked = -asking[0];
        const Array<N> q = query_of(step + 1);
        answer = add_product(push(L::at(answers, step), answer), asking[0], band.rhs);
        RLS_UNROLL for (int m = 1; m < Width; ++m) {
          asking[m - 1] = push(L::at(q, m - 1), add_product(asking[m], asked, diagonals[m]));
        }
        asking[Width - 1] = push(L::at(q, Width - 1), N{});
        if (recorded) record_.write_asked(step, asked);
        if (step >= Width - 1) L::put(answers, step - (Width - 1), last<Width - 1>(answer));
      }
    }

    RLS_UNROLL for (int m = 1; m < Width; ++m) diagonals_.set(m, diagonals[m]);
    state[kFields.energies].set(number, band.energy);
    state[kFields.ridge].set(number, band.ridge);
    state[kFields.rhs].set(number, band.rhs);
    for_each_entry(state, number, width, [&](Array<N> entry, Array<N> diagonal) {
      L::put(entry, 0, L::at(diagonal, 0));
      L::put(diagonal, 0, N{});
    });
  }

  RLS_INLINE Rotation<N> rotate_carefully(const State<N, L>& state, const Levels<N, L>& levels,
                                          Index step, N residual, Band& band) const {
    const Mask live = within<L>(band.number, size_);
    const auto of_rows = [&](const auto& array) RLS_LAMBDA {
      return inputs_ > 1 ? skewed(levels, array, band.number, step)
                         : from<L>(array, levels.place(step))[0];
    };
    const Limits<R> limits{select(live, of_rows(levels.factors), constant<R>(1)),
                           only(live, of_rows(levels.holds)), only(live, of_rows(levels.floors))};
    const R weight = from<L>(levels.weights, levels.place(step))[0];
    Mask rounded;
    const Lifted<R> lifted = limit(band.energy, limits, least_energy(state), band.ridge, rounded);
    const Rotation<N> by =
        careful_rotation(residual, weight, lifted, band.energy, band.carry.conversion);
    update_rhs_carefully(by, state[kFields.initial_weights][band.number], band.rhs, band.carry);
    from<L>(levels.spreads, levels.place(step)).add(0, value(spread_term(residual, lifted.energy)));
    const Array<Pack> marks = from<L>(levels.marks, levels.place(step));
    marks.set(0, larger(marks[0], only(rounded, splat(levels.kRounded))));
    return by;
  }

  template <int Lane, class T>
  static RLS_INLINE T last(const T& a) {
    return each([](Pack p) RLS_LAMBDA { return permute<Repeat<Lane>>(p, p); }, a);
  }

  // The band's last lane hands sample t on.
  template <int Lane>
  RLS_INLINE void leave(const RowCarry<N>& carry, Index t) const {
    if (bands_ > 1) L::put(targets_, t, last<Lane>(carry.target));
    L::put(predictions_, t, last<Lane>(carry.prediction));
    L::put(conversions_, t, last<Lane>(carry.conversion));
  }

  // Visits the entries of the band's own triangle, each with its place among the diagonals.
  template <class Visit>
  void for_each_entry(const State<N, L>& state, Index band, Index width, Visit visit) const {
    for (Index lane = 0; lane < width; ++lane) {
      const Index i = band * kLanes + lane;
      const Array<N> row = row_of<L>(state[kFields.triangle], i, size_);
      for (Index m = 1; lane + m < width; ++m) {
        visit(from<L>(row, i + m), from<L>(diagonals_, m * kLanes + lane));
      }
    }
  }

  // With several signals, each row's limit is in a place of its own.
  template <class T>
  RLS_INLINE T skewed(const Levels<N, L>& levels, const Array<T>& array, Index band,
                      Index step) const {
    return assemble<T>([&](int p) RLS_LAMBDA {
      Pack found{};
      Index signal = band * kLanes % inputs_;
      for (int lane = 0; lane < kLanes; ++lane) {
        found[lane] = array.data[p * array.plane + levels.place(step - lane, signal)];
        signal = signal + 1 < inputs_ ? signal + 1 : 0;
      }
      return found;
    });
  }

  void skew_limits(const Levels<N, L>& levels, Index band, Index steps) const {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Index signal = (band * kLanes + lane) % inputs_;
      for (Index step = 0; step < steps; ++step) {
        const Index place = levels.place(step - lane, signal);
        L::put(factors_, step * kLanes + lane, L::at(levels.factors, place));
        L::put(thresholds_, step * kLanes + lane, L::at(levels.thresholds, place));
      }
    }
  }

  // The columns to the right of a band, which is full.
  template <bool HasQueries>
  __attribute__((noinline)) void follow_band(const State<N, L>& state, Index band,
                                             Index count) const {
    Array<N> rows[kLanes];
    for (Index lane = 0; lane < kLanes; ++lane) {
      rows[lane] = row_of<L>(state[kFields.triangle], band * kLanes + lane, size_);
    }
    for (Index t = 0; t < count; t += kInterleaved) {
      const Interleaved<N> group{pack_of(samples_, t, 0),
                                 HasQueries ? pack_of(queries_, t, 0) : queries_};
      if (record_.needs_care(t)) {
        for (Index lane = 0; lane < kLanes; ++lane) {
          for (int k = 0; k < kInterleaved; ++k) {
            const Rotation<N> by = record_.careful(lane, t + k);
            sweep_carefully(by, k, rows[lane], group.samples, band + 1, bands_);
            if (!HasQueries) continue;
            sweep_query(record_.asked(lane, t)[k], k, rows[lane], group.queries, band + 1, bands_);
          }
        }
      } else {
        for (Index lane = 0; lane < kLanes; lane += kDeep<N>) {
          Crossing<N, Replay<N>, AskedReplay<N>> crossings[kDeep<N>];
          RLS_UNROLL for (int i = 0; i < kDeep<N>; ++i) {
            crossings[i] = {rows[lane + i], record_.plain(lane + i, t),
                            record_.asked(lane + i, HasQueries ? t : 0)};
          }
          sweep<kDeep<N>, HasQueries>(group, band + 1, bands_, crossings);
        }
      }
    }
  }

  const Index size_;
  const Index inputs_;
  const Index bands_;
  const bool in_window_;  // Whether the first band is full, and so can read the feed's window.
  const Record<N> record_;
  const Array<N> samples_;
  const Array<N> queries_;
  const Array<N> diagonals_;  // Zero outside the triangle.
  const Array<N> targets_;    // The carries between one band and the next.
  const Array<N> predictions_;
  const Array<R> conversions_;
  const Array<R> factors_;  // With several signals, the limits as each step needs them.
  const Array<Pack> thresholds_;
};

}  // namespace
}  // namespace rls
