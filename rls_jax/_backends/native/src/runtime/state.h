// A filter's fields in lane order, in one block of memory so that a checkpoint is one copy.
#pragma once

#include "core/constants.h"
#include "simd/memory.h"
#include "simd/triangle.h"

namespace rls {
namespace {

enum Part { kValues, kTangents };

template <class N, class L>
class State {
  using R = RealOf<N>;
  // A triangle goes in and out by bands of rows of about this size, which the nearest cache holds.
  static constexpr Index kBandEntries = 256;

 public:
  __attribute__((noinline)) State(const Call& call, Arena& arena)
      : call_(call),
        fields_(fields_of(call.kind)),
        size_(size_of(call)),
        rows_(lesser(size_, parts_of(kBandEntries, size_))) {
    for (int slot = kFirstField; slot < fields_.slots; ++slot) {
      // An odd number of packs keeps long arrays from meeting in the same cache sets.
      planes_[slot] = (packs_of(fields_.at[slot].extent) | 1) * kLanes;
      offsets_[slot] = reals_;
      reals_ += planes_[slot] * (fields_.at[slot].element == kNumber ? kParts<N> : kParts<R>);
    }
    data_ = arena.objects<Real>(reals_);
    band_ = arena.array<N>(packs<L>(rows_ * size_));
  }

  RLS_INLINE Array<N> operator[](Field<kNumber> field) const { return planes(field.slot); }
  RLS_INLINE Array<R> operator[](Field<kReal> field) const { return planes(field.slot); }
  RLS_INLINE Array<Pack> operator[](Field<kReading> field) const { return planes(field.slot); }
  // The lanes hold a count as a real number.
  RLS_INLINE Array<Pack> operator[](Field<kCount> field) const { return planes(field.slot); }
  RLS_INLINE R operator[](Setting setting) const {
    return L::at((*this)[kCommon.settings], setting.index);
  }

  // For a field that holds one element.
  template <Element E>
  RLS_INLINE auto get(Field<E> field) const {
    return L::at((*this)[field], 0);
  }
  template <Element E, class T>
  RLS_INLINE void put(Field<E> field, const T& a) const {
    L::put((*this)[field], 0, a);
  }
  // For a state that holds gradients.
  RLS_INLINE void add(Setting setting, R a) const {
    L::put((*this)[kCommon.settings], setting.index, (*this)[setting] + a);
  }

  void add(const State& other) const {
    for (Index i = 0; i < reals_; i += kLanes) {
      store_pack(data_ + i, load_pack(data_ + i) + load_pack(other.data_ + i));
    }
  }
  void copy_from(const State& other) const {
    std::memcpy(data_, other.data_, reals_ * sizeof(Real));
  }

  Index reals() const { return reals_; }
  Real* data() const { return data_; }
  // Lays the same fields over another block of memory.
  void move_to(Real* data) { data_ = data; }
  void clear() const { std::memset(data_, 0, reals_ * sizeof(Real)); }

  // The state before the first sample, with the settings.
  __attribute__((noinline)) void start(const Group& group) const {
    clear();
    load(group, call_.in, kFirstField);
    if (kParts<R> == 2) load_derivative(group, call_.in_derivative, kFirstField, kTangents);
    for (int slot = kFirstOfState; slot < fields_.slots; ++slot) {
      if (fields_.at[slot].extent != kTriangleByColumns) continue;
      for (Index j = 0; j < size_; ++j) L::put(entry(slot, j, j), 0, constant<N>(1));
    }
  }

  // What a restart goes back to.
  __attribute__((noinline)) void start_fresh(const Group& group) const {
    clear();
    load(group, call_.fresh, kFirstLearned);
    if (kParts<R> == 2) load_derivative(group, call_.fresh_derivative, kFirstLearned, kTangents);
  }

  __attribute__((noinline)) void restart(const State& fresh, Mask where) const {
    for (Index i = offsets_[kFirstLearned]; i < reals_; i += kLanes) {
      store_pack(data_ + i, select(where, load_pack(fresh.data_ + i), load_pack(data_ + i)));
    }
  }

  // Its reverse, for states that hold gradients.
  __attribute__((noinline)) void reverse_restart(const State& fresh, Mask where) const {
    for (Index i = offsets_[kFirstLearned]; i < reals_; i += kLanes) {
      store_pack(fresh.data_ + i, load_pack(fresh.data_ + i) + only(where, load_pack(data_ + i)));
      store_pack(data_ + i, only(~where, load_pack(data_ + i)));
    }
  }

  void load_derivative(const Group& group, const Buffer* buffers, int first, Part part) const {
    for (int slot = first; slot < fields_.slots; ++slot) {
      if (fields_.at[slot].element != kReading) load_field(group, buffers[slot], slot, part);
    }
  }

  __attribute__((noinline)) void store(const Group& group, const Buffer* buffers, int first,
                                       Part part = kValues) const {
    for (int slot = first; slot < fields_.slots; ++slot) {
      store_field(group, buffers[slot], slot, part);
    }
  }

 private:
  RLS_INLINE Planes planes(int slot) const { return {data_ + offsets_[slot], planes_[slot]}; }

  Index packs_of(Extent extent) const {
    if (extent == kTriangleByRows) return row_start<L>(size_, size_);
    if (extent == kTriangleByColumns) return panel_start<L>(parts_of(size_, kPanel));
    if (extent == kPerWeight) return padded_packs<L>(size_);
    // A row of outputs, or a set of past weights, may start anywhere in a pack.
    return packs<L>(count_of(call_, extent)) + (call_.outputs > 1 || extent == kPastWeights);
  }

  bool is_triangle(int slot) const {
    const Extent extent = fields_.at[slot].extent;
    return extent == kTriangleByRows || extent == kTriangleByColumns;
  }

  // An array that starts at this entry of a triangle.
  Array<N> entry(int slot, Index i, Index j) const {
    const Array<N> triangle = planes(slot);
    if (fields_.at[slot].extent == kTriangleByRows)
      return from<L>(row_of<L>(triangle, i, size_), j);
    return column_of<L>(triangle, j).skip(i / L::kWidth * kPanel * kLanes + i % L::kWidth);
  }

  Target target_of(int slot, Part part) const {
    if (fields_.at[slot].element == kNumber) return target(Array<N>(planes(slot)), part);
    return target(Array<R>(planes(slot)), part);
  }

  void load(const Group& group, const Buffer* buffers, int first) const {
    for (int slot = first; slot < fields_.slots; ++slot) {
      load_field(group, buffers[slot], slot, kValues);
    }
  }

  __attribute__((noinline)) void load_field(const Group& group, const Buffer& buffer, int slot,
                                            Part part) const {
    if (buffer.count == 0) return;
    if (fields_.at[slot].element == kCount) {
      for (int lane = 0; lane < group.lanes; ++lane) {
        planes(slot).data[lane] = Real(*group.start<std::int32_t>(buffer, lane));
      }
    } else if (is_triangle(slot) && call_.packed) {
      exchange_packed(gather, group, buffer, slot, part);
    } else if (is_triangle(slot)) {
      for (Index first = 0; first < size_; first += rows_) {
        const Index end = lesser(first + rows_, size_);
        gather(group, buffer, first * size_, (end - first) * size_, target(band_, part));
        for_each_run(slot, first, end, [&](Array<N> entries, Array<N> row, Index count) {
          move(entries, row, count, part);
        });
      }
    } else {
      gather(group, buffer, 0, buffer.count, target_of(slot, part));
    }
  }

  void store_field(const Group& group, const Buffer& buffer, int slot, Part part) const {
    if (buffer.count == 0) return;
    if (fields_.at[slot].element == kCount) {
      for (int lane = 0; lane < group.count; ++lane) {
        *group.start<std::int32_t>(buffer, lane) = std::int32_t(planes(slot).data[lane]);
      }
    } else if (is_triangle(slot) && call_.packed) {
      exchange_packed(scatter, group, buffer, slot, part);
    } else if (is_triangle(slot)) {
      for (Index first = 0; first < size_; first += rows_) {
        const Index end = lesser(first + rows_, size_);
        ::rls::clear(band_);
        for_each_run(slot, first, end, [&](Array<N> entries, Array<N> row, Index count) {
          move(row, entries, count, part);
        });
        scatter(group, buffer, first * size_, (end - first) * size_, target(band_, part));
      }
    } else {
      scatter(group, buffer, 0, buffer.count, target_of(slot, part));
    }
  }

  // `move` is `gather` or `scatter`. Across channels, the buffer is in our own order.
  template <class Move>
  void exchange_packed(Move move, const Group& group, const Buffer& buffer, int slot,
                       Part part) const {
    if (L::kWidth == 1) return move(group, buffer, 0, buffer.count, target_of(slot, part));
    for (Index i = 0; i + 1 < size_; ++i) {
      const Index start = row_start<AcrossChannels>(i, size_);
      move(group, buffer, start, size_ - 1 - i, target(entry(slot, i, i + 1), part));
    }
  }

  // Visits the entries of some rows that lie together, with their place in `band_`.
  template <class Visit>
  RLS_INLINE void for_each_run(int slot, Index first, Index end, Visit visit) const {
    for (Index i = first; i < end; ++i) {
      const Index run = fields_.at[slot].extent == kTriangleByRows ? size_ - 1 - i : 1;
      for (Index j = i + 1; j < size_; j += run) {
        visit(entry(slot, i, j), from<L>(band_, (i - first) * size_ + j), run);
      }
    }
  }

  // Copies the values, or the tangents.
  static void move(const Array<N>& to, const Array<N>& source, Index count, Part part) {
    for (int i = part; i < kParts<N>; i += kParts<R>) {
      std::memcpy(to.data + i * to.plane, source.data + i * source.plane,
                  count * L::kChannels * sizeof(Real));
    }
  }

  const Call& call_;
  const Fields& fields_;
  const Index size_;
  const Index rows_;  // In a band.
  Index offsets_[kMaxSlots] = {};
  Index planes_[kMaxSlots] = {};
  Index reals_ = 0;
  Real* data_;
  Array<N> band_;
};

}  // namespace
}  // namespace rls
