// Triangular factors, one in each lane, that take further rows by Householder reflections.
#pragma once

#include "simd/memory.h"

namespace rls {
namespace {

RLS_INLINE Pack inverse_or_zero(Mask zero, Pack a) { return only(~zero, reciprocal(a)); }

// Rows of `width` numbers. As a factor it is upper triangular, with a real diagonal.
template <class N>
struct Matrix {
  N* data;
  Index width;

  RLS_INLINE N* operator[](Index row) const { return data + row * width; }
  RLS_INLINE Pack pivot(Index i) const { return value((*this)[i][i]); }
  Matrix from_row(Index row) const { return {(*this)[row], width}; }

  void copy_factor(const Matrix& source) const {
    for (Index i = 0; i < width; ++i) {
      for (Index j = i; j < width; ++j) (*this)[i][j] = source[i][j];
    }
  }
  void make_diagonal(const Pack* diagonal) const {
    std::memset(static_cast<void*>(data), 0, width * width * sizeof(N));
    for (Index i = 0; diagonal && i < width; ++i) (*this)[i][i] = constant<N>(1) * diagonal[i];
  }
};

// Zeroes column i of `count` rows into row i of the factor. Lanes where it is zero keep every bit.
template <class N>
RLS_INLINE void reflect(const Matrix<N>& upper, const Matrix<N>& rows, Index count, Index i) {
  Pack energy{};
  for (Index r = 0; r < count; ++r) energy = add_inner(energy, rows[r][i], rows[r][i]);
  const Mask idle = energy == 0;
  const Pack pivot = upper.pivot(i);
  // The diagonal keeps clear of cancellation by changing its sign.
  const Pack norm = root(fused(pivot, pivot, energy));
  const Pack length = select(pivot < 0, -norm, norm);
  const Pack inverse = inverse_or_zero(idle, length);
  const Pack share = inverse_or_zero(idle, pivot + length);
  const Pack kept = select(idle, splat(1), -pivot * inverse);

  for (Index j = i + 1; j < upper.width; ++j) {
    N along{};
    for (Index r = 0; r < count; ++r) {
      along = add_product(along, conj(rows[r][i]) * inverse, rows[r][j]);
    }
    const N old = upper[i][j];
    upper[i][j] = old * kept - along;
    const N change = upper[i][j] - old;
    for (Index r = 0; r < count; ++r) {
      rows[r][j] = add_product(rows[r][j], rows[r][i] * share, change);
    }
  }
  upper[i][i] = constant<N>(1) * select(idle, pivot, -length);
}

// Both of these use up what they add.
template <class N>
void add_rows(const Matrix<N>& upper, const Matrix<N>& rows, Index count) {
  for (Index i = 0; count && i < upper.width; ++i) reflect(upper, rows, count, i);
}
template <class N>
void add_factor(const Matrix<N>& upper, const Matrix<N>& other) {
  for (Index i = 0; i < upper.width; ++i) reflect(upper, other, i + 1, i);
}

// b ← U⁻¹b, for the first `count` rows and columns of U.
template <class N>
void substitute(const Matrix<N>& upper, N* b, Index count) {
  for (Index j = count - 1; j >= 0; --j) {
    b[j] = b[j] * reciprocal(upper.pivot(j));
    for (Index i = 0; i < j; ++i) b[i] = add_product(b[i], upper[i][j], -b[j]);
  }
}

// b ← U⁻ᵀb.
template <class N>
void substitute_transposed(const Matrix<N>& upper, N* b, Index count) {
  for (Index i = 0; i < count; ++i) {
    b[i] = b[i] * reciprocal(upper.pivot(i));
    for (Index j = i + 1; j < count; ++j) b[j] = add_product(b[j], upper[i][j], -b[i]);
  }
}

// Column j of U⁻¹, down to the diagonal.
template <class N>
void inverse_column(const Matrix<N>& upper, Index j, N* column) {
  for (Index i = 0; i <= j; ++i) column[i] = constant<N>(i == j);
  substitute(upper, column, j + 1);
}

}  // namespace
}  // namespace rls
