// Working memory, and the copies between it and XLA's buffers.
#pragma once

#include <cstdlib>
#include <cstring>

#include "lanes.h"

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
    void* block = std::calloc(count * sizeof(T) + sizeof(void*) + kCacheLine, 1);
    if (!block) {
      ok_ = false;
      return nullptr;
    }
    *static_cast<void**>(block) = last_;
    last_ = block;
    const auto start = reinterpret_cast<std::uintptr_t>(block) + sizeof(void*);
    return reinterpret_cast<T*>(parts_of(start, kCacheLine) * kCacheLine);
  }
  Planes planes(Index packs, int parts) {
    // An odd number of packs keeps the planes from meeting in the same cache sets.
    const Index plane = (packs | 1) * kLanes;
    return {objects<Real>(plane * parts), plane};
  }
  template <class T>
  Array<T> array(Index packs) {
    return planes(packs, kParts<T>);
  }

 private:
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

RLS_INLINE void transpose(Pack (&tile)[kLanes]) {
  RLS_UNROLL for (int round = 1; round < kLanes; round *= 2) {
    Pack next[kLanes];
    RLS_UNROLL for (int i = 0; i < kLanes / 2; ++i) {
      next[2 * i] = permute<Zip<0>>(tile[i], tile[i + kLanes / 2]);
      next[2 * i + 1] = permute<Zip<1>>(tile[i], tile[i + kLanes / 2]);
    }
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) tile[i] = next[i];
  }
}

RLS_INLINE Pack load_pack(const Real* at) { return *reinterpret_cast<const LoosePack*>(at); }
RLS_INLINE void store_pack(Real* at, Pack a) { *reinterpret_cast<LoosePack*>(at) = a; }

// The same stretch of each channel in a buffer.
struct Stretch {
  Stretch(const Group& group, const Buffer& buffer, Index start, Index count, Target lanes)
      : scalars(lanes.scalars(count)),
        ahead(lesser(scalars, lanes.scalars(buffer.count - start - count))) {
    for (int lane = 0; lane < group.lanes; ++lane) {
      rows[lane] = group.start<Real>(buffer, lane) + lanes.scalars(start);
    }
  }

  Real* rows[kLanes];
  const Index scalars;
  // So many rows at once are too many for the hardware to prefetch. The next stretch is this far.
  const Index ahead;
};

// Copies elements [start, start + count) of each channel into the lanes. An empty buffer is zeros.
__attribute__((noinline)) void gather(const Group& group, const Buffer& buffer, Index start,
                                      Index count, Target lanes) {
  if (buffer.count == 0) {
    std::memset(lanes.re, 0, count * group.lanes * sizeof(Real));
    if (lanes.im) std::memset(lanes.im, 0, count * group.lanes * sizeof(Real));
    return;
  }
  const Stretch from(group, buffer, start, count, lanes);
  if (group.lanes == 1 && !lanes.im) {
    std::memcpy(lanes.re, from.rows[0], count * sizeof(Real));
    return;
  }
  Index done = 0;
  for (; group.lanes > 1 && done + kLanes <= from.scalars; done += kLanes) {
    Pack tile[kLanes];
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
      __builtin_prefetch(from.rows[i] + done + from.ahead, 0, 2);
      tile[i] = load_pack(from.rows[i] + done);
    }
    transpose(tile);
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) store_pack(lanes.scalar(done + i, kLanes), tile[i]);
  }
  for (; done < from.scalars; ++done) {
    Real* inside = lanes.scalar(done, group.lanes);
    for (int lane = 0; lane < group.lanes; ++lane) inside[lane] = from.rows[lane][done];
  }
}

// The other way round. An empty buffer is not wanted.
__attribute__((noinline)) void scatter(const Group& group, const Buffer& buffer, Index start,
                                       Index count, Target lanes) {
  if (buffer.count == 0) return;
  const Stretch to(group, buffer, start, count, lanes);
  if (group.lanes == 1 && !lanes.im) {
    std::memcpy(to.rows[0], lanes.re, count * sizeof(Real));
    return;
  }
  Index done = 0;
  for (; group.lanes > 1 && done + kLanes <= to.scalars; done += kLanes) {
    Pack tile[kLanes];
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
      __builtin_prefetch(to.rows[i] + done + to.ahead, 1, 2);
      tile[i] = load_pack(lanes.scalar(done + i, kLanes));
    }
    transpose(tile);
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (i < group.count) store_pack(to.rows[i] + done, tile[i]);
    }
  }
  for (; done < to.scalars; ++done) {
    const Real* inside = lanes.scalar(done, group.lanes);
    for (int lane = 0; lane < group.count; ++lane) to.rows[lane][done] = inside[lane];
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
