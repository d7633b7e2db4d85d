// The number types that the recursions are templates over: a SIMD pack, dual numbers of packs for
// forward derivatives, and complex numbers of either.
#pragma once

#include <limits>
#include <utility>

#include "runtime/call.h"

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#ifdef __SANITIZE_ADDRESS__  // Instrumenting fully inlined recursions takes far too long.
#define RLS_LAMBDA
#else
#define RLS_LAMBDA __attribute__((always_inline))
#endif
#define RLS_INLINE inline RLS_LAMBDA
#define RLS_UNROLL _Pragma("GCC unroll 16")

// Everything has internal linkage, since each instruction set compiles its own copy.
namespace rls {
namespace {

using Real = RLS_REAL;
typedef Real Pack __attribute__((vector_size(RLS_BYTES)));
typedef Real LoosePack __attribute__((vector_size(RLS_BYTES), aligned(sizeof(Real))));
using Mask = decltype(Pack{} < Pack{});

constexpr int kLanes = RLS_BYTES / sizeof(Real);
// The vector registers: AVX-512 and ARM have twice as many as SSE and AVX2.
#if RLS_BYTES == 64 || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif
constexpr Real kEpsilon = std::numeric_limits<Real>::epsilon();
constexpr Real kTiny = std::numeric_limits<Real>::min();
constexpr Real kNan = std::numeric_limits<Real>::quiet_NaN();
constexpr Real kInfinity = std::numeric_limits<Real>::infinity();

RLS_INLINE Index lesser(Index a, Index b) { return a < b ? a : b; }
RLS_INLINE Index parts_of(Index total, Index each) { return (total + each - 1) / each; }
RLS_INLINE Pack splat(Real a) { return a - Pack{}; }
RLS_INLINE Pack smaller(Pack a, Pack b) { return a < b ? a : b; }
RLS_INLINE Pack larger(Pack a, Pack b) { return a > b ? a : b; }

// a·b + c, in one rounding where the processor can. Spelled out, it rounds alike on every path
// through a recursion, whereas the compiler's own choice of what to fuse depends on the code
// around.
RLS_INLINE Pack fused(Pack a, Pack b, Pack c) {
  [[maybe_unused]] constexpr bool kSingle = sizeof(Real) == 4;
#if RLS_BYTES == 64
  if (kSingle) return Pack(_mm512_fmadd_ps(__m512(a), __m512(b), __m512(c)));
  return Pack(_mm512_fmadd_pd(__m512d(a), __m512d(b), __m512d(c)));
#elif RLS_BYTES == 32
  if (kSingle) return Pack(_mm256_fmadd_ps(__m256(a), __m256(b), __m256(c)));
  return Pack(_mm256_fmadd_pd(__m256d(a), __m256d(b), __m256d(c)));
#elif defined(__aarch64__)
  if (kSingle) return Pack(vfmaq_f32(float32x4_t(c), float32x4_t(a), float32x4_t(b)));
  return Pack(vfmaq_f64(float64x2_t(c), float64x2_t(a), float64x2_t(b)));
#else
  return a * b + c;
#endif
}

// Whether any lane is set.
RLS_INLINE bool some(Mask mask) {
#if RLS_BYTES == 64
  return _mm512_movepi32_mask(__m512i(mask));
#elif RLS_BYTES == 32
  return _mm256_movemask_ps(__m256(mask));
#else
  typedef std::uint64_t Halves __attribute__((vector_size(RLS_BYTES)));
  return Halves(mask)[0] | Halves(mask)[1];
#endif
}

struct Dual {
  Pack value;
  Pack tangent;
};
template <class R>
struct Complex {
  R re;
  R im;
};

template <class N>
struct Traits {
  using Re = N;
  static constexpr bool kComplex = false;
};
template <class R>
struct Traits<Complex<R>> {
  using Re = R;
  static constexpr bool kComplex = true;
};
template <class N>
using RealOf = typename Traits<N>::Re;
template <class T>
constexpr int kParts = sizeof(T) / sizeof(Pack);

// A number from its packs, `part(0)`, `part(1)` and so on; and the other way round.
template <class T, class F>
RLS_INLINE T assemble(F part, int first = 0) {
  if constexpr (Traits<T>::kComplex) {
    using R = RealOf<T>;
    return {assemble<R>(part, first), assemble<R>(part, first + kParts<R>)};
  } else if constexpr (kParts<T> == 2) {
    return {part(first), part(first + 1)};
  } else {
    return part(first);
  }
}
RLS_INLINE Pack part(Pack a, int) { return a; }
RLS_INLINE Pack part(const Dual& a, int i) { return i ? a.tangent : a.value; }
template <class R>
RLS_INLINE Pack part(const Complex<R>& a, int i) {
  return i < kParts<R> ? part(a.re, i) : part(a.im, i - kParts<R>);
}

// Applies a linear function of packs to numbers.
template <class F, class T, class... Rest>
RLS_INLINE T each(F f, const T& a, const Rest&... rest) {
  return assemble<T>([&](int i) RLS_LAMBDA { return f(part(a, i), part(rest, i)...); });
}
template <class T>
RLS_INLINE T constant(Real c) {
  return assemble<T>([&](int i) RLS_LAMBDA { return i ? Pack{} : splat(c); });
}
template <class R>
RLS_INLINE R without_tangent(Pack a) {
  if constexpr (kParts<R> == 1) {
    return a;
  } else {
    return {a, Pack{}};
  }
}
template <class T>
RLS_INLINE Pack value(const T& a) {
  return part(a, 0);
}
template <class T>
RLS_INLINE T select(Mask mask, const T& a, const T& b) {
  return each([&](Pack p, Pack q) RLS_LAMBDA { return mask ? p : q; }, a, b);
}
template <class T>
RLS_INLINE T only(Mask mask, const T& a) {
  return select(mask, a, T{});
}

RLS_INLINE Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.tangent + b.tangent}; }
RLS_INLINE Dual operator-(Dual a, Dual b) { return {a.value - b.value, a.tangent - b.tangent}; }
RLS_INLINE Dual operator-(Dual a) { return {-a.value, -a.tangent}; }
RLS_INLINE Dual operator*(Dual a, Dual b) {
  return {a.value * b.value, fused(a.tangent, b.value, a.value * b.tangent)};
}
RLS_INLINE Dual fused(Dual a, Dual b, Dual c) {
  const Pack tangent = fused(a.tangent, b.value, fused(a.value, b.tangent, c.tangent));
  return {fused(a.value, b.value, c.value), tangent};
}
RLS_INLINE Pack reciprocal(Pack a) { return 1 / a; }
RLS_INLINE Dual reciprocal(Dual a) {
  const Pack inverse = 1 / a.value;
  return {inverse, -(a.tangent * inverse) * inverse};
}
RLS_INLINE Pack root(Pack a) {
  RLS_UNROLL for (int i = 0; i < kLanes; ++i) a[i] = __builtin_sqrt(a[i]);
  return a;
}
RLS_INLINE Dual root(Dual a) {
  const Pack result = root(a.value);
  return {result, a.tangent / (2 * result)};
}
template <class R>
RLS_INLINE R at_least(R a, R floor) {
  return select(value(a) < value(floor), floor, a);
}
template <class R>
RLS_INLINE R at_most(R a, R limit) {
  return select(value(a) > value(limit), limit, a);
}

template <class R>
RLS_INLINE Complex<R> operator+(Complex<R> a, Complex<R> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class R>
RLS_INLINE Complex<R> operator-(Complex<R> a, Complex<R> b) {
  return {a.re - b.re, a.im - b.im};
}
template <class R>
RLS_INLINE Complex<R> operator-(Complex<R> a) {
  return {-a.re, -a.im};
}
template <class R>
RLS_INLINE Complex<R> operator*(Complex<R> a, Complex<R> b) {
  return {fused(a.re, b.re, -(a.im * b.im)), fused(a.re, b.im, a.im * b.re)};
}
template <class R>
RLS_INLINE Complex<R> operator*(Complex<R> a, R b) {
  return {a.re * b, a.im * b};
}

// sum + a·b.
template <class N>
RLS_INLINE N add_product(N sum, N a, N b) {
  if constexpr (Traits<N>::kComplex) {
    return {fused(-a.im, b.im, fused(a.re, b.re, sum.re)),
            fused(a.im, b.re, fused(a.re, b.im, sum.im))};
  } else {
    return fused(a, b, sum);
  }
}
// sum + Re(a·conj(b)).
template <class N>
RLS_INLINE RealOf<N> add_inner(RealOf<N> sum, N a, N b) {
  if constexpr (Traits<N>::kComplex) {
    return fused(a.im, b.im, fused(a.re, b.re, sum));
  } else {
    return fused(a, b, sum);
  }
}
template <class N>
RLS_INLINE N conj(N a) {
  if constexpr (Traits<N>::kComplex) a.im = -a.im;
  return a;
}
// Re(a·conj(b)).
template <class N>
RLS_INLINE RealOf<N> inner(N a, N b) {
  if constexpr (Traits<N>::kComplex) {
    return fused(a.im, b.im, a.re * b.re);
  } else {
    return a * b;
  }
}
template <class N>
RLS_INLINE RealOf<N> abs2(N a) {
  return inner(a, a);
}

// Where `test` holds for the real or the imaginary part.
template <class N, class F>
RLS_INLINE Mask either_part(const N& a, F test) {
  if constexpr (Traits<N>::kComplex) return test(value(a.re)) | test(value(a.im));
  return test(value(a));
}
template <class N>
RLS_INLINE Mask is_nan(const N& a) {
  return either_part(a, [](Pack p) RLS_LAMBDA { return p != p; });
}
template <class N>
RLS_INLINE Mask is_infinite(const N& a) {
  return either_part(a, [](Pack p) RLS_LAMBDA { return (p == kInfinity) | (p == -kInfinity); });
}
template <class N>
RLS_INLINE Mask is_nonzero(const N& a) {
  return either_part(a, [](Pack p) RLS_LAMBDA { return p != 0; });
}

}  // namespace
}  // namespace rls
