// The rotations that a wavefront has made, kept for the columns that follow it.
#pragma once

#include "rls/levels.h"

namespace rls {
namespace {

// The plain rotations of one row, from some sample on. Each is read only where it is needed.
template <class N>
struct Replay {
  RLS_INLINE Rotation<N> operator[](Index k) const {
    const RealOf<N> one = constant<RealOf<N>>(1);
    return {-AcrossTaps::at(negated, k * kLanes), AcrossTaps::at(steps, k * kLanes), one, one};
  }

  // The residuals as `turn` takes them. GCC would negate each before it fills a pack with it.
  Array<N> negated;
  Array<N> steps;
};

// The same for the residuals of the queries.
template <class N>
struct AskedReplay {
  RLS_INLINE N operator[](Index k) const { return AcrossTaps::at(negated, k * kLanes); }

  Array<N> negated;
};

// The rotations of a band, as its wavefront made them.
template <class N>
class Record {
  using R = RealOf<N>;
  using L = AcrossTaps;
  static constexpr int kWord = sizeof(std::uint64_t);
  // The steps in which a band meets the samples that go together. More only make it more careful.
  static constexpr int kSpan = kLanes + kTogether<N> > kWord ? kLanes + kTogether<N> - 1 : kWord;

 public:
  Record(Index steps, bool has_queries, Arena& arena)
      : negated_(arena.array<N>(steps)),
        gains_(arena.array<N>(steps)),
        queries_(arena.array<N>(has_queries ? steps : 0)),
        retained_(arena.array<R>(steps)),
        keeps_(arena.array<R>(steps)),
        careful_(arena.objects<bool>(steps + kWord)) {}

  RLS_INLINE void write(Index step, const Rotation<N>& by, bool careful) const {
    negated_.set(step, -by.residual);
    gains_.set(step, by.step);
    careful_[step] = careful;
    if (!careful) return;
    retained_.set(step, by.retained);
    keeps_.set(step, by.keep);
  }

  RLS_INLINE void write_asked(Index step, N negated) const { queries_.set(step, negated); }
  RLS_INLINE AskedReplay<N> asked(Index lane, Index t) const {
    return {from<L>(queries_, (t + lane) * kLanes + lane)};
  }

  // Whether any row needs care for the samples from t on that go together.
  RLS_INLINE bool needs_care(Index t) const {
    // By words, of which the last may overlap. A call to memchr would spill every register.
    std::uint64_t found = 0;
    RLS_UNROLL for (int i = 0; i < kSpan; i += kWord) {
      std::uint64_t word;
      std::memcpy(&word, careful_ + t + lesser(i, kSpan - kWord), kWord);
      found |= word;
    }
    return found;
  }

  RLS_INLINE Replay<N> plain(Index lane, Index t) const {
    const Index i = (t + lane) * kLanes + lane;
    return {from<L>(negated_, i), from<L>(gains_, i)};
  }

  RLS_INLINE Rotation<N> careful(Index lane, Index t) const {
    const Index place = t + lane;
    Rotation<N> by = plain(lane, t)[0];
    if (!careful_[place]) return by;
    by.retained = L::at(retained_, place * kLanes + lane);
    by.keep = L::at(keeps_, place * kLanes + lane);
    return by;
  }

 private:
  const Array<N> negated_;
  const Array<N> gains_;
  const Array<N> queries_;
  const Array<R> retained_;
  const Array<R> keeps_;
  bool* const careful_;
};

}  // namespace
}  // namespace rls
