// A filter's state in lane order, in one block of memory so that a checkpoint is one copy.
#pragma once

#include "memory.h"

namespace rls {
namespace {

// The triangular factor is stored in panels of this many columns, each pack of rows side by side,
// down to the panel's last diagonal element. The diagonal holds ones, with zeros below it.
constexpr int kPanel = 4;

// Where a panel starts, in packs, if a pack holds `width` rows.
RLS_INLINE Index panel_start(Index panel, int width) {
  if (width <= kPanel) return kPanel * (kPanel / width) * panel * (panel + 1) / 2;
  const Index per_pack = width / kPanel, whole = panel / per_pack;
  return kPanel * (per_pack * whole * (whole + 1) / 2 + panel % per_pack * (whole + 1));
}

// A column of the factor. Its b-th pack of rows is element kPanel · b.
template <class L, class N>
RLS_INLINE Array<N> column(const Array<N>& factor, Index j) {
  return factor.skip((panel_start(j / kPanel, L::kWidth) + j % kPanel) * kLanes);
}

// Packs for this many elements, padded to whole panels.
RLS_INLINE Index padded_packs(Index elements, int width) {
  return parts_of(parts_of(elements, kPanel) * kPanel, width);
}

class State {
 public:
  // `duals` is 2 if the numbers carry tangents, and `width` is the layout's.
  State(const Call& call, int duals, int width, Arena& arena)
      : call_(call), fields_(fields_of(call.kind)), duals_(duals), width_(width) {
    const Index size = call.taps * call.inputs;
    fields_.at[kSettings] = {kReal, kOne};
    for (int slot = kSettings; slot < fields_.slots; ++slot) {
      const Extent extent = fields_.at[slot].extent;
      Index packs =
          parts_of(slot == kSettings ? Index{kSettingCount} : count_of(call, extent), width);
      if (extent == kPerWeight || extent == kPerSignal)
        packs = padded_packs(count_of(call, extent), width);
      if (extent == kTriangle) packs = panel_start(parts_of(size, kPanel), width);
      // An odd number of packs keeps long arrays from meeting in the same cache sets.
      offsets_[slot] = reals_, planes_[slot] = (packs | 1) * kLanes;
      reals_ += planes_[slot] * duals * (is_complex(slot) ? 2 : 1);
    }
    data_ = arena.reals(reals_);
    row_ = arena.planes(parts_of(size, width), 2);
  }

  Planes operator[](int slot) const { return {data_ + offsets_[slot], planes_[slot]}; }
  Index reals() const { return reals_; }
  Real* data() const { return data_; }
  // Lays the same fields over another block of memory.
  void move_to(Real* data) { data_ = data; }
  void clear() const { std::memset(data_, 0, reals_ * sizeof(Real)); }

  // Reads slots [first, …) from the buffers into the values or the tangents, or with Store writes.
  template <bool Store>
  __attribute__((noinline)) void exchange(const Group& group, const Buffer* buffers, int first,
                                          int tangent = 0) const {
    for (int slot = first; slot < fields_.slots; ++slot) {
      const Target lanes = target((*this)[slot], is_complex(slot), duals_, tangent);
      const Buffer& buffer = buffers[slot];
      if (buffer.count == 0) continue;
      if (fields_.at[slot].element == kCount) {
        transfer_count<Store>(group, buffer, lanes.re);
      } else if (fields_.at[slot].extent == kTriangle) {
        exchange_triangle<Store>(group, buffer, lanes);
      } else {
        transfer<Store>(group, buffer, 0, buffer.count, lanes);
      }
    }
  }

  // The state before the first sample, with the settings.
  void load(const Group& group) const {
    clear();
    exchange<false>(group, call_.in, kSettings);
    if (duals_ == 2) exchange<false>(group, call_.in_derivative, kSettings, 1);
    for (int slot = kCore; slot < fields_.slots; ++slot) {
      if (fields_.at[slot].extent != kTriangle) continue;
      for (Index j = 0; j < call_.taps * call_.inputs; ++j) {
        for (int lane = 0; lane < group.lanes; ++lane) (*this)[slot].data[place(j, j) + lane] = 1;
      }
    }
  }

 private:
  bool is_complex(int slot) const { return call_.complex && fields_.at[slot].element == kNumber; }

  Index place(Index i, Index j) const {
    return (panel_start(j / kPanel, width_) + i / width_ * kPanel + j % kPanel) * kLanes +
           i % width_;
  }

  // The buffer is a full matrix, of which the part above the diagonal counts.
  template <bool Store>
  void exchange_triangle(const Group& group, const Buffer& buffer, Target lanes) const {
    const Index size = call_.taps * call_.inputs;
    const Target row = target(row_, lanes.im, 1, 0);
    for (Index i = 0; i < size; ++i) {
      if (Store) std::memset(row_.data, 0, 2 * row_.plane * sizeof(Real));
      if (!Store) transfer<false>(group, buffer, i * size, size, row);
      for (int part = 0; part < (lanes.im ? 2 : 1); ++part) {
        for (Index j = i + 1; j < size; ++j) {
          Real* inside = (part ? lanes.im : lanes.re) + place(i, j);
          Real* outside = (part ? row.im : row.re) + j * group.lanes;
          if (group.lanes == 1) *(Store ? outside : inside) = *(Store ? inside : outside);
          if (group.lanes > 1)
            std::memcpy(Store ? outside : inside, Store ? inside : outside, sizeof(Pack));
        }
      }
      if (Store) transfer<true>(group, buffer, i * size, size, row);
    }
  }

  const Call& call_;
  Fields fields_;
  int duals_, width_;
  Index offsets_[kMaxSlots] = {}, planes_[kMaxSlots] = {}, reals_ = 0;
  Real* data_;
  Planes row_;
};

}  // namespace
}  // namespace rls
