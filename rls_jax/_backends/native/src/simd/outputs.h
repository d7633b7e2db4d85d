// Arrays with a row of outputs for each sample or weight. Across taps, the lanes hold the outputs,
// unless there is only one: that fills all lanes, as any scalar does.
#pragma once

#include <type_traits>

#include "simd/lanes.h"

namespace rls {
namespace {

template <class L>
struct Outputs {
  RLS_INLINE Index packs() const { return ::rls::packs<L>(count); }
  // The packs of an array with this many rows.
  RLS_INLINE Index room(Index rows) const { return ::rls::packs<L>(rows * count) + 1; }

  template <class T>
  RLS_INLINE T at(const Array<T>& array, Index row, Index b) const {
    if (L::kWidth > 1 && count == 1) return L::at(array, row);
    return trim<L>(from<L>(array, row * count)[b], b, count);
  }
  template <class T>
  RLS_INLINE void put(const Array<T>& array, Index row, Index b, const T& a) const {
    if (L::kWidth > 1 && count == 1) return L::put(array, row, a);
    const Array<T> own = from<L>(array, row * count);
    const bool full = L::kWidth == 1 || (b + 1) * L::kWidth <= count;
    own.set(b, full ? a : select(within<L>(b, count), a, own[b]));
  }
  template <class T>
  RLS_INLINE void add(const Array<T>& array, Index row, Index b, const T& a) const {
    put(array, row, b, at(array, row, b) + a);
  }
  // The sum over the outputs in a pack.
  template <class T>
  RLS_INLINE T total(const T& a) const {
    return count == 1 ? a : L::total(a);
  }

  // Calls `visit(bundle, first)` for a few packs at a time, whose chains of multiply-adds overlap.
  template <class N, class Visit>
  RLS_INLINE void for_each_bundle(Visit visit) const {
    constexpr int kBundle = 4 / kParts<N>;
    Index b = 0;
    if constexpr (kBundle > 1) {
      for (; b + kBundle <= packs(); b += kBundle) visit(std::integral_constant<int, kBundle>{}, b);
    }
    for (; b < packs(); ++b) visit(std::integral_constant<int, 1>{}, b);
  }

  // One output's column, as a vector whose padding is left alone.
  template <class T>
  void get_column(const Array<T>& array, Index output, Index rows, const Array<T>& to) const {
    if (count == 1) {
      for (Index b = 0; b < ::rls::packs<L>(rows); ++b) to.set(b, trim<L>(array[b], b, rows));
    } else {
      for (Index i = 0; i < rows; ++i) L::put(to, i, L::at(array, i * count + output));
    }
  }
  template <class T>
  void add_to_column(const Array<T>& array, Index output, Index rows, const Array<T>& a) const {
    for (Index i = 0; i < rows; ++i) add_at<L>(array, i * count + output, L::at(a, i));
  }

  // A row of `to` becomes vᵀ matrix.
  template <class N>
  __attribute__((noinline)) void multiply(const Array<N> v, const Array<N> matrix, Index rows,
                                          const Array<N> to, Index row) const {
    const Outputs outputs = *this;
    for_each_bundle<N>([&](auto bundle, Index first) RLS_LAMBDA {
      constexpr int kPacks = decltype(bundle)::value;
      N sums[kPacks] = {};
      for (Index i = 0; i < rows; ++i) {
        const N factor = L::at(v, i);
        RLS_UNROLL for (int b = 0; b < kPacks; ++b) {
          sums[b] = add_product(sums[b], factor, outputs.at(matrix, i, first + b));
        }
      }
      RLS_UNROLL for (int b = 0; b < kPacks; ++b) outputs.put(to, row, first + b, sums[b]);
    });
  }
  // Its reverse, from the gradient for the product. It sets `v_bar`, and adds to `matrix_bar`.
  template <class N>
  __attribute__((noinline)) void multiply_reverse(const Array<N> v, const Array<N> matrix,
                                                  Index rows, const Array<N> product_bar,
                                                  const Array<N> v_bar,
                                                  const Array<N> matrix_bar) const {
    const Outputs outputs = *this;
    for (Index i = 0; i < rows; ++i) {
      const N factor = conj(L::at(v, i));
      N sum{};
      for (Index b = 0; b < outputs.packs(); ++b) {
        const N bar = outputs.at(product_bar, 0, b);
        sum = add_product(sum, bar, conj(outputs.at(matrix, i, b)));
        outputs.put(matrix_bar, i, b, add_product(outputs.at(matrix_bar, i, b), bar, factor));
      }
      L::put(v_bar, i, outputs.total(sum));
    }
  }

  Index count;
};

}  // namespace
}  // namespace rls
