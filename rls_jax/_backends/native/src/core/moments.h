// The sums R = Σ g x* xᵀ and r = Σ g x* d, or the gradient for them.
#pragma once

#include "core/factor.h"

namespace rls {
namespace {

template <class N, class L>
struct Moments {
  using R = RealOf<N>;

  RLS_INLINE Array<N> row(Index i) const { return row_of<L>(above, i, size); }

  // Fades the sums, and adds a row. x is a vector, and d the first row of its array.
  __attribute__((noinline)) void add_row(const Array<N> x, const Array<N> d, R forgetting,
                                         R weight) const {
    const Moments self = *this;
    for (Index i = 0; i < self.size; ++i) {
      const N weighted = conj(L::at(x, i)) * weight;
      const Array<N> entries = self.row(i);
      for (Index b = first_pack<L>(i); b < packs<L>(self.size); ++b) {
        entries.set(b, add_product(entries[b] * forgetting, weighted, beyond<L>(x[b], b, i)));
      }
      for (Index b = 0; b < self.outputs.packs(); ++b) {
        const N decayed = self.outputs.at(self.cross_correlation, i, b) * forgetting;
        self.outputs.put(self.cross_correlation, i, b,
                         add_product(decayed, weighted, self.outputs.at(d, 0, b)));
      }
    }
    transform<L>(diagonal, size, [&](R sum, Index b) RLS_LAMBDA {
      return add_inner(sum * forgetting, x[b] * weight, x[b]);
    });
  }

  // The methods below are for a gradient.

  // Adds to the gradients for a row's x and d, and returns that for its weight.
  __attribute__((noinline)) R reverse_row(const Array<N> x, const Array<N> d, R weight,
                                          const Array<N> x_bar, const Array<N> d_bar) const {
    const Moments self = *this;
    R weight_bar{};
    for (Index i = 0; i < self.size; ++i) {
      const N own = L::at(x, i);
      const N weighted = own * weight;
      const Array<N> entries = self.row(i);
      N along_x{};
      for (Index b = first_pack<L>(i); b < packs<L>(self.size); ++b) {
        along_x = add_product(along_x, entries[b], conj(x[b]));
        x_bar.set(b, add_product(x_bar[b], entries[b], weighted));
      }
      N along_d{};
      for (Index b = 0; b < self.outputs.packs(); ++b) {
        const N entry = self.outputs.at(self.cross_correlation, i, b);
        along_d = add_product(along_d, entry, conj(self.outputs.at(d, 0, b)));
        self.outputs.add(d_bar, 0, b, entry * weighted);
      }
      const N on_diagonal = own * L::at(self.diagonal, i);
      const N pulled = conj(L::total(along_x) + self.outputs.total(along_d)) + on_diagonal;
      x_bar.add(i / L::kWidth, only(is_lane_of<L>(i), (pulled + on_diagonal) * weight));
      weight_bar = add_inner(weight_bar, pulled, own);
    }
    return weight_bar;
  }

  // Adds u kᴴ to the gradient for the whole of R, of which only the upper half is free.
  __attribute__((noinline)) void add_outer(const Array<N> u, const Array<N> k) const {
    const Moments self = *this;
    for (Index i = 0; i < self.size; ++i) {
      const N own_u = L::at(u, i);
      const N own_k = L::at(k, i);
      const Array<N> entries = self.row(i);
      for (Index b = first_pack<L>(i); b < packs<L>(self.size); ++b) {
        entries.add(b, beyond<L>(add_product(own_u * conj(k[b]), own_k, conj(u[b])), b, i));
      }
    }
    transform<L>(diagonal, size,
                 [&](R sum, Index b) RLS_LAMBDA { return add_inner(sum, u[b], k[b]); });
  }

  // Multiplies it by a factor, and returns its inner product with `sums` from before that.
  __attribute__((noinline)) R fade(R factor, const Moments& sums) const {
    R products[3] = {};
    const auto fade_all = [&](const auto bars, const auto values, Index count, R& sum) RLS_LAMBDA {
      for (Index b = 0; b < count; ++b) {
        sum = add_inner(sum, bars[b], values[b]);
        bars.set(b, bars[b] * factor);
      }
    };
    fade_all(above, sums.above, row_start<L>(size, size), products[0]);
    fade_all(cross_correlation, sums.cross_correlation, packs<L>(size * outputs.count),
             products[1]);
    fade_all(diagonal, sums.diagonal, packs<L>(size), products[2]);
    return L::total(products[0] + products[1] + products[2]);
  }

  Array<N> above;  // R above its diagonal.
  Array<R> diagonal;
  Array<N> cross_correlation;
  Index size;
  Outputs<L> outputs;
};

}  // namespace
}  // namespace rls
