// R = Tᴴ diag(E) T with T unit upper triangular, and equations in it. See givens.py.
//
// A vector's padding is zero, and stays so.
#pragma once

#include "simd/outputs.h"
#include "simd/triangle.h"

namespace rls {
namespace {

// Applies `f(pack, number)` to each pack of a vector.
template <class L, class T, class F>
RLS_INLINE void transform(const Array<T>& v, Index size, F f) {
  for (Index b = 0; b < packs<L>(size); ++b) v.set(b, f(v[b], b));
}

template <class L, class N>
RLS_INLINE void conjugate(const Array<N>& v, Index size) {
  if (Traits<N>::kComplex) transform<L>(v, size, [](N a, Index) RLS_LAMBDA { return conj(a); });
}

// The start of an array, as a vector.
template <class L, class T>
RLS_INLINE void assign(const Array<T>& to, const Array<T>& source, Index size) {
  for (Index b = 0; b < packs<L>(size); ++b) to.set(b, trim<L>(source[b], b, size));
}

template <class N, class L>
struct Factor {
  using R = RealOf<N>;

  RLS_INLINE Array<N> row(Index i) const { return row_of<L>(triangle, i, size); }
  RLS_INLINE R inverse_energies(Index b) const {
    return reciprocal(pad<L>(energies[b], b, size, 1));
  }

  // v ← T⁻ᵀv.
  __attribute__((noinline)) void eliminate(const Array<N> v) const {
    const Factor self = *this;
    for (Index i = 0; i + 1 < self.size; ++i) {
      const N residual = L::at(v, i);
      const Array<N> coefficients = self.row(i);
      for (Index b = first_pack<L>(i); b < packs<L>(self.size); ++b) {
        v.set(b, add_product(v[b], -residual, coefficients[b]));
      }
    }
  }

  // v ← T⁻¹v, if the elements from `solved` on are those of the result already.
  __attribute__((noinline)) void back_substitute(const Array<N> v, Index solved) const {
    const Factor self = *this;
    // The other number types would not fit in registers.
    if constexpr (L::kWidth > 1 && kParts<N> == 1) {
      if (size <= L::kWidth && solved == size) return back_substitute_in_registers(v);
    }
    for (Index i = lesser(solved, self.size - 1) - 1; i >= 0; --i) {
      const Array<N> coefficients = self.row(i);
      // The newest element comes last, so that a row can begin before the one below it ends. Across
      // taps, those of the row's own pack go one by one, which no sum across lanes holds up.
      const Index own = i / L::kWidth;
      N sum{};
      for (Index b = packs<L>(self.size) - 1; b > own; --b)
        sum = add_product(sum, coefficients[b], v[b]);
      N rest = L::at(v, i) - (own + 1 < packs<L>(self.size) ? L::total(sum) : N{});
      for (Index j = lesser((own + 1) * L::kWidth, self.size) - 1; L::kWidth > 1 && j > i; --j) {
        rest = add_product(rest, -L::at(coefficients, j), L::at(v, j));
      }
      L::put(v, i, rest);
    }
  }
  RLS_INLINE void back_substitute(const Array<N>& v) const { back_substitute(v, size); }

  // Σ |f|²/E, which is vᵀR⁻¹v* if f is T⁻ᵀv.
  RLS_INLINE R spread(const Array<N>& f) const {
    R sum{};
    for (Index b = 0; b < packs<L>(size); ++b) sum = fused(abs2(f[b]), inverse_energies(b), sum);
    return L::total(sum);
  }

  // v ← R⁻¹v*. Returns vᵀR⁻¹v*.
  RLS_INLINE R to_gain(const Array<N>& v) const {
    eliminate(v);
    const R found = spread(v);
    transform<L>(v, size, [&](N f, Index b) RLS_LAMBDA { return conj(f) * inverse_energies(b); });
    back_substitute(v);
    return found;
  }

  // v ← R⁻¹v.
  RLS_INLINE void solve(const Array<N>& v) const {
    conjugate<L>(v, size);
    to_gain(v);
  }

  // For a single pack, where each row of T is one too. The loops then have constant bounds.
  RLS_INLINE void back_substitute_in_registers(const Array<N>& v) const {
    N solution[L::kWidth] = {};
    N packed{};
    RLS_UNROLL for (int i = L::kWidth - 1; i >= 0; --i) {
      if (i >= size) continue;
      N rest = L::at(v, i);
      RLS_UNROLL for (int j = L::kWidth - 1; j > i; --j) {
        rest = add_product(rest, -solution[j], L::at(triangle, i * L::kWidth + j));
      }
      solution[i] = rest;
      packed = select(is_lane_of<L>(i), rest, packed);
    }
    v.set(0, packed);
  }

  Array<N> triangle;
  Array<R> energies;
  Index size;
};

}  // namespace
}  // namespace rls
