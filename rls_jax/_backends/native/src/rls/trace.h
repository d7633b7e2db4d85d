// What is kept of each sample: its rotations, and the system that it leaves.
#pragma once

#include "core/factor.h"
#include "rls/givens.h"

namespace rls {
namespace {

// The part of the state that the rotations change: T w = rhs, for each output.
template <class N, class L>
struct System : Factor<N, L> {
  static RLS_INLINE System of(const State<N, L>& state, Index size, Outputs<L> outputs) {
    return {{state[kRlsFields.triangle], state[kRlsFields.energies], size},
            state[kRlsFields.rhs],
            state[kRlsFields.ridge],
            outputs};
  }

  RLS_INLINE void weights(Index output, const Array<N>& to) const {
    outputs.get_column(rhs, output, this->size, to);
    this->back_substitute(to);
  }

  // For a gradient: subtracts u wᴴ from that for T.
  __attribute__((noinline)) void subtract_outer(const Array<N> u, const Array<N> w) const {
    const System self = *this;
    for (Index i = 0; i < self.size; ++i) {
      const N own = L::at(u, i);
      const Array<N> entries = self.row(i);
      for (Index b = first_pack<L>(i); b < packs<L>(self.size); ++b) {
        entries.set(b, add_product(entries[b], -own, conj(beyond<L>(w[b], b, i))));
      }
    }
  }

  Array<N> rhs;
  Array<Pack> ridge;
  Outputs<L> outputs;
};

// Copies of a system.
template <class N, class L>
class Systems {
  using R = RealOf<N>;

 public:
  Systems(const Call& call, Index count, Arena& arena)
      : size_(size_of(call)),
        outputs_{call.outputs},
        triangle_(row_start<L>(size_, size_) * kLanes),
        vector_(packs<L>(size_) * kLanes),
        rhs_(outputs_.room(size_) * kLanes),
        stride((triangle_ + rhs_) * kParts<N> + vector_ * (kParts<R> + 1)),
        data_(count ? arena.objects<Real>(count * stride) : nullptr) {}

  RLS_INLINE bool empty() const { return !data_; }

  RLS_INLINE System<N, L> operator[](Index number) const {
    Real* triangle = data_ + number * stride;
    Real* rhs = triangle + triangle_ * kParts<N>;
    Real* ridge = rhs + rhs_ * kParts<N>;
    return {{Planes{triangle, triangle_}, Planes{ridge + vector_, vector_}, size_},
            Planes{rhs, rhs_},
            Planes{ridge, vector_},
            outputs_};
  }

  void save(Index number, const System<N, L>& system) const {
    const System<N, L> to = (*this)[number];
    copy<AcrossChannels>(to.triangle, system.triangle, triangle_ / kLanes);
    copy<L>(to.energies, system.energies, size_);
    copy<L>(to.rhs, system.rhs, size_ * outputs_.count);
  }

 private:
  const Index size_;
  const Outputs<L> outputs_;
  const Index triangle_;  // These three count reals, as does the stride from one copy to the next.
  const Index vector_;
  const Index rhs_;

 public:
  const Index stride;

 private:
  Real* const data_;
};

// What some samples did at each row.
template <class N, class L>
class Notes {
  using R = RealOf<N>;
  // A note's parts lie side by side, as real elements.
  enum {
    kResidual,
    kStep = kResidual + kParts<N>,
    kRetained = kStep + kParts<N>,
    kConversion = kRetained + kParts<R>,
    kKeep = kConversion + kParts<R>,
    kEach = kKeep + kParts<R>
  };

 public:
  Notes(Index samples, Index size, Arena& arena)
      : size_(size),
        data_(arena.objects<Real>(samples * size * kEach * L::kChannels)),
        careful_(arena.objects<bool>(samples * size)) {}

  RLS_INLINE Notes of_sample(Index t) const {
    Notes later = *this;
    later.data_ += t * size_ * kEach * L::kChannels;
    later.careful_ += t * size_;
    return later;
  }

  // `conversion` is what the rows above have left of the sample's weight.
  RLS_INLINE void write(Index i, const Rotation<N>& by, R conversion, bool careful) const {
    L::put(part<N>(i, kResidual), 0, by.residual);
    L::put(part<N>(i, kStep), 0, by.step);
    L::put(part<R>(i, kRetained), 0, by.retained);
    L::put(part<R>(i, kConversion), 0, conversion);
    if (careful) L::put(part<R>(i, kKeep), 0, by.keep);
    careful_[i] = careful;
  }

  RLS_INLINE bool is_careful(Index i) const { return __builtin_expect(careful_[i], 0); }
  RLS_INLINE R conversion(Index i) const { return L::at(part<R>(i, kConversion), 0); }
  RLS_INLINE Rotation<N> plain(Index i) const {
    return {L::at(part<N>(i, kResidual), 0), L::at(part<N>(i, kStep), 0),
            L::at(part<R>(i, kRetained), 0), constant<R>(1)};
  }
  RLS_INLINE Rotation<N> careful(Index i) const {
    Rotation<N> by = plain(i);
    by.keep = L::at(part<R>(i, kKeep), 0);
    return by;
  }

 private:
  template <class T>
  RLS_INLINE Array<T> part(Index i, int first) const {
    return Planes{data_ + (i * kEach + first) * L::kChannels, L::kChannels};
  }

  Index size_;
  Real* data_;
  bool* careful_;
};

// For a whole block, after the system from before it; or else for the samples that go together.
template <class N, class L>
struct Trace {
  Trace(const Call& call, Index samples, bool whole, bool copies, Arena& arena)
      : whole(whole),
        notes(samples, size_of(call), arena),
        systems(call, copies ? samples + whole : 0, arena) {}

  const bool whole;
  const Notes<N, L> notes;
  const Systems<N, L> systems;
};

}  // namespace
}  // namespace rls
