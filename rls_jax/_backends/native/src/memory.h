// Working memory, and the copies between it and XLA's buffers.
#pragma once

#include <cstdlib>
#include <cstring>

#include "lanes.h"

namespace rls {
namespace {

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

  Real* reals(Index count) {
    void* block = std::calloc(count * sizeof(Real) + sizeof(void*) + 64, 1);
    if (!block) return ok_ = false, nullptr;
    *static_cast<void**>(block) = last_;
    last_ = block;
    const auto start = reinterpret_cast<std::uintptr_t>(block) + sizeof(void*);
    return reinterpret_cast<Real*>((start + 63) / 64 * 64);
  }
  Planes planes(Index packs, int parts) { return {reals(packs * kLanes * parts), packs * kLanes}; }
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
  Index first, count;
  int lanes;  // The reals from one element to the next: kLanes across channels, 1 across taps.
};

// Where the real and imaginary parts of a buffer's elements go. `im` is null for real numbers.
struct Target {
  Real *re, *im;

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

// Copies elements [start, start + count) of each channel into the lanes, or with Store out of them.
template <bool Store>
__attribute__((noinline)) void transfer(const Group& group, const Buffer& buffer, Index start,
                                        Index count, Target lanes) {
  const Index scalars = lanes.scalars(count);
  if (buffer.count == 0) {
    for (Real* plane : {lanes.re, lanes.im}) {
      if (!Store && plane) std::memset(plane, 0, count * group.lanes * sizeof(Real));
    }
    return;
  }
  Real* rows[kLanes];
  for (int lane = 0; lane < group.lanes; ++lane) {
    const Index channel = group.first + lesser(lane, group.count - 1);
    rows[lane] =
        reinterpret_cast<Real*>(address(group.call, buffer, channel)) + lanes.scalars(start);
  }
  if (group.lanes == 1 && !lanes.im) {
    std::memcpy(Store ? rows[0] : lanes.re, Store ? lanes.re : rows[0], count * sizeof(Real));
    return;
  }
  // So many rows at once are too many for the hardware to prefetch.
  const Index ahead = lesser(scalars, lanes.scalars(buffer.count - start - count));
  Index done = 0;
  for (; group.lanes > 1 && done + kLanes <= scalars; done += kLanes) {
    Pack tile[kLanes];
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
      __builtin_prefetch(rows[i] + done + ahead, Store, 2);
      tile[i] =
          *reinterpret_cast<LoosePack*>(Store ? lanes.scalar(done + i, kLanes) : rows[i] + done);
    }
    transpose(tile);
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) {
      if (Store && i >= group.count) continue;
      *reinterpret_cast<LoosePack*>(Store ? rows[i] + done : lanes.scalar(done + i, kLanes)) =
          tile[i];
    }
  }
  for (; done < scalars; ++done) {
    Real* inside = lanes.scalar(done, group.lanes);
    for (int lane = 0; lane < (Store ? group.count : group.lanes); ++lane) {
      (Store ? rows[lane][done] : inside[lane]) = Store ? inside[lane] : rows[lane][done];
    }
  }
}

// The same for one integer per channel, which the lanes hold as a real number.
template <bool Store>
void transfer_count(const Group& group, const Buffer& buffer, Real* lanes) {
  for (int lane = 0; buffer.count && lane < (Store ? group.count : group.lanes); ++lane) {
    const Index channel = group.first + lesser(lane, group.count - 1);
    auto* count = reinterpret_cast<std::int32_t*>(address(group.call, buffer, channel));
    if constexpr (Store) {
      *count = std::int32_t(lanes[lane]);
    } else {
      lanes[lane] = Real(*count);
    }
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
