// Where the entries of an upper triangle lie in memory.
#pragma once

#include "simd/lanes.h"

namespace rls {
namespace {

// By rows: each row holds the packs of columns from the first that reaches beyond the diagonal.
// Lanes on or before the diagonal are zero.

template <class L>
RLS_INLINE Index first_pack(Index row) {
  return std::size_t(row + 1) / L::kWidth;
}

// The packs before a row.
template <class L>
RLS_INLINE Index row_start(Index row, Index size) {
  // Unsigned, these divisions are plain shifts.
  const std::size_t band = std::size_t(row) / L::kWidth;
  const Index skipped =
      L::kWidth * band * (band - 1) / 2 + band * (std::size_t(row) % L::kWidth + 1);
  return row * packs<L>(size) - skipped;
}

// A row, in which packs have the numbers that they would have in a full one.
template <class L, class N>
RLS_INLINE Array<N> row_of(const Array<N>& triangle, Index row, Index size) {
  return triangle.skip((row_start<L>(row, size) - first_pack<L>(row)) * kLanes);
}

// By columns: panels of columns, each pack of rows side by side, down to the panel's last diagonal
// element. The diagonal holds ones, with zeros below it.

// Four sums at a time hide the latency of a multiply-add.
constexpr int kPanel = 4;

// The packs before a panel.
template <class L>
RLS_INLINE Index panel_start(Index panel) {
  if constexpr (L::kWidth <= kPanel) {
    return kPanel * (kPanel / L::kWidth) * panel * (panel + 1) / 2;
  } else {
    constexpr Index kPerPack = L::kWidth / kPanel;
    const Index whole = panel / kPerPack;
    return kPanel * (kPerPack * whole * (whole + 1) / 2 + panel % kPerPack * (whole + 1));
  }
}

// A column. Its b-th pack of rows is element kPanel · b.
template <class L, class N>
RLS_INLINE Array<N> column_of(const Array<N>& triangle, Index column) {
  return triangle.skip((panel_start<L>(column / kPanel) + column % kPanel) * kLanes);
}

// Packs for this many elements, padded to whole panels.
template <class L>
RLS_INLINE Index padded_packs(Index elements) {
  return packs<L>(parts_of(elements, kPanel) * kPanel);
}

}  // namespace
}  // namespace rls
