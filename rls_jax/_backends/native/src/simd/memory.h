// Working memory, and the copies between it and XLA's buffers.
#pragma once

#include <cstdlib>
#include <cstring>

#include "simd/lanes.h"

namespace rls {
namespace {

constexpr Index kCacheLine = 64;

// Zeroed memory that lasts as long as the arena. Ask for everything, then check `ok` before use.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena() {
    while (last_) {
      void* before = *static_cast<void**>(last_);
      std::free(last_);
      last_ = before;
    }
  }

  bool ok() const { return ok_; }

  template <class T>
  T* objects(Index count) {
    return static_cast<T*>(allocate(count * sizeof(T)));
  }
  __attribute__((noinline)) Planes planes(Index packs, int parts) {
    // An odd number of packs keeps the planes from meeting in the same cache sets.
    const Index plane = (packs | 1) * kLanes;
    return {objects<Real>(plane * parts), plane};
  }
  template <class T>
  Array<T> array(Index packs) {
    return planes(packs, kParts<T>);
  }

 private:
  __attribute__((noinline)) void* allocate(Index bytes) {
    void* block = std::calloc(bytes + sizeof(void*) + kCacheLine, 1);
    if (!block) {
      ok_ = false;
      return nullptr;
    }
    *static_cast<void**>(block) = last_;
    last_ = block;
    const auto start = reinterpret_cast<std::uintptr_t>(block) + sizeof(void*);
    return reinterpret_cast<void*>(parts_of(start, kCacheLine) * kCacheLine);
  }

  void* last_ = nullptr;
  bool ok_ = true;
};

// The channels that are worked on together. Spare lanes repeat the last one.
struct Group {
  const Call& call;
  Index first;
  Index count;
  int lanes;  // The reals from one element to the next: kLanes across channels, 1 across taps.

  template <class T>
  T* start(const Buffer& buffer, int lane) const {
    return reinterpret_cast<T*>(address(call, buffer, first + lesser(lane, count - 1)));
  }
};

// Where the real and imaginary parts of a buffer's elements go. `im` is null for real numbers.
struct Target {
  Real* re;
  Real* im;

  Index scalars(Index elements) const { return im ? 2 * elements : elements; }
  Real* scalar(Index i, int lanes) const {
    return im ? (i % 2 ? im : re) + i / 2 * lanes : re + i * lanes;
  }
};

// The values of an array, or with `tangent` their tangents, for numbers with `duals` packs a part.
RLS_INLINE Target target(Planes planes, bool complex, int duals, int tangent) {
  Real* re = planes.data + tangent * planes.plane;
  return {re, complex ? re + duals * planes.plane : nullptr};
}
template <class T>
RLS_INLINE Target target(const Array<T>& array, int tangent = 0) {
  return target(array, Traits<T>::kComplex, kParts<RealOf<T>>, tangent);
}

// Runs of `Run` lanes from a and b in turns, out of one half of each `Span` lanes.
template <int Run, int Span, int Half>
struct Interleave {
  static constexpr int of(int i) {
    const int run = i % Span / Run;
    return run % 2 * kLanes + i / Span * Span + Half * Span / 2 + run / 2 * Run + i % Run;
  }
};

template <int Run, int Span, int Apart>
RLS_INLINE void interleave(Pack (&tile)[kLanes]) {
  RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
    if (i & Apart) continue;
    const Pack a = tile[i];
    const Pack b = tile[i + Apart];
    tile[i] = permute<Interleave<Run, Span, 0>>(a, b);
    tile[i + Apart] = permute<Interleave<Run, Span, 1>>(a, b);
  }
}

// Within 16 bytes first and then by whole such blocks, so that each permutation is one instruction.
template <int Apart = 1>
RLS_INLINE void transpose(Pack (&tile)[kLanes]) {
  if constexpr (Apart == 1 && sizeof(Real) == 4) {
    interleave<1, 4, 2>(tile);
    interleave<1, 4, 1>(tile);
    transpose<4>(tile);
  } else if constexpr (Apart < kLanes) {
    interleave<Apart, 2 * Apart, Apart>(tile);
    transpose<2 * Apart>(tile);
  }
}

RLS_INLINE Pack load_pack(const Real* at) { return *reinterpret_cast<const LoosePack*>(at); }
RLS_INLINE void store_pack(Real* at, Pack a) { *reinterpret_cast<LoosePack*>(at) = a; }

// The same stretch of each channel in a buffer.
struct Stretch {
  RLS_INLINE Stretch(const Group& group, const Buffer& buffer, Index start, Index count,
                     Target lanes)
      : scalars(lanes.scalars(count)),
        ahead(lesser(scalars, lanes.scalars(buffer.count - start - count))) {
    rows[0] = group.start<Real>(buffer, 0) + lanes.scalars(start);
    if (group.lanes == 1) return;
    // Mostly the channels lie along the last axis, which saves a division for each.
    const int last = group.call.rank - 1;
    const Index length = last < 0 ? 0 : group.call.shape[last];
    const bool in_line = last == 0 || (last > 0 && group.first % length + group.count <= length);
    const Index stride = in_line ? buffer.strides[last] / Index(sizeof(Real)) : 0;
    RLS_UNROLL for (int lane = 1; lane < kLanes; ++lane) {
      rows[lane] = in_line ? rows[0] + lesser(lane, group.count - 1) * stride
                           : group.start<Real>(buffer, lane) + lanes.scalars(start);
    }
  }

  // Visits whole tiles, of which the last may overlap the one before.
  template <class F>
  RLS_INLINE void for_each_tile(Target lanes, F visit) const {
    // With the test out of the loop, each address in the lanes is one addition.
    if (lanes.im) {
      for (Index i = 0; i < scalars; i += kLanes) {
        const Index first = lesser(i, scalars - kLanes);
        visit(first, [&](int j) RLS_LAMBDA {
          return (j % 2 ? lanes.im : lanes.re) + (first / 2 + j / 2) * kLanes;
        });
      }
    } else {
      for (Index i = 0; i < scalars; i += kLanes) {
        const Index first = lesser(i, scalars - kLanes);
        visit(first, [&](int j) RLS_LAMBDA { return lanes.re + (first + j) * kLanes; });
      }
    }
  }

  Real* rows[kLanes];
  const Index scalars;
  // So many rows at once are too many for the hardware to prefetch. The next stretch is this far.
  const Index ahead;
};

// Copies elements [start, start + count) of each channel into the lanes. An empty buffer is zeros.
__attribute__((noinline, unused)) void gather(const Group& group, const Buffer& buffer, Index start,
                                              Index count, Target lanes) {
  if (buffer.count == 0) {
    std::memset(lanes.re, 0, count * group.lanes * sizeof(Real));
    if (lanes.im) std::memset(lanes.im, 0, count * group.lanes * sizeof(Real));
    return;
  }
  const Stretch from(group, buffer, start, count, lanes);
  if (group.lanes == 1 && !lanes.im) {
    std::memcpy(lanes.re, from.rows[0], count * sizeof(Real));
  } else if (group.lanes == 1) {
    for (Index j = 0; j < from.scalars; ++j) *lanes.scalar(j, 1) = from.rows[0][j];
  } else if (from.scalars < kLanes) {
    for (Index j = 0; j < from.scalars; ++j) {
      Pack pack{};
      RLS_UNROLL for (int i = 0; i < kLanes; ++i) pack[i] = from.rows[i][j];
      store_pack(lanes.scalar(j, kLanes), pack);
    }
  } else {
    from.for_each_tile(lanes, [&](Index first, auto inside) RLS_LAMBDA {
      Pack tile[kLanes];
      RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
        if (from.ahead) __builtin_prefetch(from.rows[i] + first + from.ahead, 0, 2);
        tile[i] = load_pack(from.rows[i] + first);
      }
      transpose(tile);
      RLS_UNROLL for (int j = 0; j < kLanes; ++j) store_pack(inside(j), tile[j]);
    });
  }
}

// The other way round. An empty buffer is not wanted.
__attribute__((noinline, unused)) void scatter(const Group& group, const Buffer& buffer,
                                               Index start, Index count, Target lanes) {
  if (buffer.count == 0) return;
  const Stretch to(group, buffer, start, count, lanes);
  if (group.lanes == 1 && !lanes.im) {
    std::memcpy(to.rows[0], lanes.re, count * sizeof(Real));
  } else if (group.lanes == 1) {
    for (Index j = 0; j < to.scalars; ++j) to.rows[0][j] = *lanes.scalar(j, 1);
  } else if (to.scalars < kLanes) {
    for (Index j = 0; j < to.scalars; ++j) {
      const Real* inside = lanes.scalar(j, kLanes);
      // Backward, so that the last channel's own lane overwrites the spare ones.
      RLS_UNROLL for (int i = kLanes - 1; i >= 0; --i) to.rows[i][j] = inside[i];
    }
  } else {
    to.for_each_tile(lanes, [&](Index first, auto inside) RLS_LAMBDA {
      Pack tile[kLanes];
      RLS_UNROLL for (int j = 0; j < kLanes; ++j) tile[j] = load_pack(inside(j));
      transpose(tile);
      RLS_UNROLL for (int i = kLanes - 1; i >= 0; --i) {
        if (to.ahead) __builtin_prefetch(to.rows[i] + first + to.ahead, 1, 2);
        store_pack(to.rows[i] + first, tile[i]);
      }
    });
  }
}

template <class L, class T>
RLS_INLINE void copy(const Array<T>& to, const Array<T>& source, Index elements) {
  RLS_UNROLL for (int i = 0; i < kParts<T>; ++i) {
    std::memcpy(to.data + i * to.plane, source.data + i * source.plane,
                elements * L::kChannels * sizeof(Real));
  }
}
template <class T>
RLS_INLINE void clear(const Array<T>& array) {
  std::memset(array.data, 0, array.plane * kParts<T> * sizeof(Real));
}

}  // namespace
}  // namespace rls
