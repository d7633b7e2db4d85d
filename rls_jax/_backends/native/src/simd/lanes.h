// The two ways to fill a SIMD register. A recursion is written once, over arrays of weights that it
// reads a pack at a time, and leaves whatever crosses from one weight to the next to its layout.
#pragma once

#include "simd/numbers.h"

namespace rls {
namespace {

// Numbers in memory, with each of their parts in a plane of its own.
struct Planes {
  Real* data;
  Index plane;
};

template <class T>
struct Array : Planes {
  Array() = default;
  Array(Planes planes) : Planes(planes) {}

  RLS_INLINE T operator[](Index pack) const {
    return assemble<T>([&](int i) RLS_LAMBDA -> Pack {
      return *reinterpret_cast<const LoosePack*>(data + i * plane + pack * kLanes);
    });
  }
  RLS_INLINE void set(Index pack, const T& a) const {
    RLS_UNROLL for (int i = 0; i < kParts<T>; ++i) {
      *reinterpret_cast<LoosePack*>(data + i * plane + pack * kLanes) = part(a, i);
    }
  }
  RLS_INLINE void add(Index pack, const T& a) const { set(pack, (*this)[pack] + a); }
  RLS_INLINE Array skip(Index reals) const { return Planes{data + reals, plane}; }
};

// Lane i of the result is lane `Source::of(i)` of a and b side by side.
template <class Source, class V, int... I>
RLS_INLINE V permute(V a, V b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Source::of(I)...);
#else
  return __builtin_shuffle(a, b, Mask{Source::of(I)...});
#endif
}
template <class Source, class V>
RLS_INLINE V permute(V a, V b) {
  return permute<Source>(a, b, std::make_integer_sequence<int, kLanes>{});
}
template <int By>
struct Swap {
  static constexpr int of(int i) { return i ^ By; }
};
template <int By>
struct Slide {
  static constexpr int of(int i) { return kLanes + i - By; }
};
template <int Lane>
struct Repeat {
  static constexpr int of(int) { return Lane; }
};

// The last lane of `below`, then the lanes of `a`.
RLS_INLINE Pack slide(Pack below, Pack a) {
#if RLS_BYTES == 64  // GCC takes a general permutation, which cannot broadcast its operand.
  if (kLanes == 16) return Pack(_mm512_maskz_alignr_epi32(-1, __m512i(a), __m512i(below), 15));
  return Pack(_mm512_maskz_alignr_epi64(-1, __m512i(a), __m512i(below), 7));
#else
  return permute<Slide<1>>(below, a);
#endif
}

template <int By = kLanes / 2, class V, class F>
RLS_INLINE V reduce_lanes(V a, F combine) {
  if constexpr (By == 0) {
    return a;
  } else {
    return reduce_lanes<By / 2>(combine(a, permute<Swap<By>>(a, a)), combine);
  }
}

// Each lane is a channel, and a pack is one weight of them all.
struct AcrossChannels {
  static constexpr int kChannels = kLanes;
  static constexpr int kWidth = 1;

  static RLS_INLINE Pack offsets() { return Pack{}; }
  static RLS_INLINE Mask any(Mask mask) { return mask; }
  template <class T>
  static RLS_INLINE T at(const Array<T>& array, Index i) {
    return array[i];
  }
  template <class T>
  static RLS_INLINE void put(const Array<T>& array, Index i, const T& a) {
    array.set(i, a);
  }
  template <class T>
  static RLS_INLINE T total(const T& a) {
    return a;
  }
  static RLS_INLINE Pack most(Pack a) { return a; }
  // The cumulative sum, going on from `sum`, which is updated.
  template <class T>
  static RLS_INLINE T running(const T& a, T& sum) {
    sum = sum + a;
    return sum;
  }
  // Each element's predecessor. `before` is the previous pack, and is updated.
  template <class T>
  static RLS_INLINE T shift(const T& a, T& before) {
    const T shifted = before;
    before = a;
    return shifted;
  }
};

// One channel: each lane is a weight, and a scalar fills all lanes.
struct AcrossTaps {
  static constexpr int kChannels = 1;
  static constexpr int kWidth = kLanes;

  static RLS_INLINE Pack offsets() {
    Pack lanes{};
    RLS_UNROLL for (int i = 0; i < kLanes; ++i) lanes[i] = i;
    return lanes;
  }
  static RLS_INLINE Mask any(Mask mask) { return some(mask) ? ~Mask{} : Mask{}; }
  template <class T>
  static RLS_INLINE T at(const Array<T>& array, Index i) {
    return assemble<T>([&](int p) RLS_LAMBDA { return splat(array.data[p * array.plane + i]); });
  }
  template <class T>
  static RLS_INLINE void put(const Array<T>& array, Index i, const T& a) {
    RLS_UNROLL for (int p = 0; p < kParts<T>; ++p) array.data[p * array.plane + i] = part(a, p)[0];
  }
  template <class T>
  static RLS_INLINE T total(const T& a) {
    const auto plus = [](Pack p, Pack q) RLS_LAMBDA { return p + q; };
    return each([&](Pack p) RLS_LAMBDA { return reduce_lanes(p, plus); }, a);
  }
  static RLS_INLINE Pack most(Pack a) {
    return reduce_lanes(a, [](Pack p, Pack q) RLS_LAMBDA { return larger(p, q); });
  }
  template <class T>
  static RLS_INLINE T running(const T& a, T& sum) {
    const T within = each([](Pack p) RLS_LAMBDA { return prefix<1>(p); }, a);
    const T result = sum + within;
    sum = sum + each([](Pack p) RLS_LAMBDA { return permute<Repeat<kLanes - 1>>(p, p); }, within);
    return result;
  }
  template <class T>
  static RLS_INLINE T shift(const T& a, T& before) {
    const T shifted = each([](Pack p, Pack q) RLS_LAMBDA { return slide(p, q); }, before, a);
    before = a;
    return shifted;
  }

 private:
  template <int By>
  static RLS_INLINE Pack prefix(Pack a) {
    if constexpr (By == kLanes) {
      return a;
    } else {
      return prefix<2 * By>(a + permute<Slide<By>>(Pack{}, a));
    }
  }
};

template <class L>
RLS_INLINE Index packs(Index elements) {
  return parts_of(elements, L::kWidth);
}
// The array from this element on.
template <class L, class T>
RLS_INLINE Array<T> from(const Array<T>& array, Index element) {
  return array.skip(element * L::kChannels);
}
template <class L, class T>
RLS_INLINE void add_at(const Array<T>& array, Index i, const T& a) {
  L::put(array, i, L::at(array, i) + a);
}
// Which lanes of a pack hold one of the first `count` elements.
template <class L>
RLS_INLINE Mask within(Index pack, Index count) {
  return L::offsets() < splat(Real(count - pack * L::kWidth));
}
// The lane of element i, in the pack that holds it.
template <class L>
RLS_INLINE Mask is_lane_of(Index i) {
  return L::offsets() == Real(i % L::kWidth);
}
// A pack with its padding cleared.
template <class L, class T>
RLS_INLINE T trim(const T& a, Index pack, Index count) {
  if (L::kWidth == 1 || __builtin_expect((pack + 1) * L::kWidth <= count, 1)) return a;
  return only(within<L>(pack, count), a);
}
// The same, with this in the padding.
template <class L, class T>
RLS_INLINE T pad(const T& a, Index pack, Index count, Real padding) {
  if (L::kWidth == 1 || __builtin_expect((pack + 1) * L::kWidth <= count, 1)) return a;
  return select(within<L>(pack, count), a, constant<T>(padding));
}
template <class L>
RLS_INLINE Mask trim(Mask mask, Index pack, Index count) {
  return L::kWidth == 1 ? mask : mask & within<L>(pack, count);
}

// A pack of a triangle's i-th row, with the lanes up to the diagonal cleared.
template <class L, class T>
RLS_INLINE T beyond(const T& a, Index pack, Index i) {
  return L::kWidth == 1 ? a : only(~within<L>(pack, i + 1), a);
}

// Σ a[i]·b[i], where the padding of `a` is zero.
template <class L, class N>
RLS_INLINE N dot(const Array<N>& a, const Array<N>& b, Index count) {
  // Two sums, since each addition waits four cycles for the one before.
  N even{};
  N odd{};
  Index i = 0;
  for (; i + 1 < packs<L>(count); i += 2) {
    even = add_product(even, a[i], b[i]);
    odd = add_product(odd, a[i + 1], b[i + 1]);
  }
  if (i < packs<L>(count)) even = add_product(even, a[i], b[i]);
  return L::total(even + odd);
}

}  // namespace
}  // namespace rls
