// Least squares on every window of some rows, as window/fits.py defines it. Each lane works through
// one period of one channel. Times count from the start of that period.
#pragma once

#include "window/householder.h"

namespace rls {
namespace {

template <class N>
class Windows {
 public:
  // Jobs are numbered by channel, then by period.
  Windows(const Call& call, Index begin, Index end)
      : call_(call), cuts_(call.cuts), size_(call.inputs), lanes_(end - begin) {
    for (int i = 0; i < kLanes; ++i) read_lane(i, lesser(begin + i, end - 1));
  }

  bool run() {
    if (first_ > last_) return true;
    if (!allocate()) return false;
    stack_tails();
    const Index stride = cuts_.stride;
    for (Index time = 0; time <= last_; time += stride) {
      if (time + stride > first_) {
        share(time);
        halve(0, time, stride);
      }
      add(head_, time, stride);
    }
    return true;
  }

 private:
  // The share of a column that is lost, as in sliding_window.py.
  static constexpr Real kMostInflation = 1 / (kRounding * kRounding);

  struct Lane {
    const Real* x;
    const Real* d;
    Index channel;
    Index origin;  // The row with which its period starts.
    Index first;   // The windows that are wanted of the channel.
    Index last;
  };

  template <class T>
  T* start(const Buffer& buffer, Index channel) const {
    return reinterpret_cast<T*>(address(call_, buffer, channel));
  }

  void read_lane(int i, Index job) {
    const Index channel = job / cuts_.periods;
    const Index origin = (kEarlierPeriods + job % cuts_.periods) * cuts_.period;
    const auto* span = start<const std::int32_t>(call_.in[kSpan], channel);
    const Index first = span[0] - origin;
    const Index last = lesser(span[1] - origin, first + call_.out[kFitVariance].count - 1);
    const Real* x = start<const Real>(call_.in[kX], channel);
    const Real* d = start<const Real>(call_.in[kD], channel);
    lane_[i] = {x, d, channel, origin, first, last};
    delta_[i] = *start<const Real>(call_.in[kDelta], channel);
    if (last < 0) return;
    first_ = lesser(first_, first);
    if (last > last_) last_ = lesser(last, cuts_.period - 1);
  }

  Matrix<N> matrix(Index rows) { return {arena_.objects<N>(rows * (size_ + 1)), size_ + 1}; }
  Matrix<N> factor(const Matrix<N>& stack, Index i) const {
    return stack.from_row(i * (size_ + 1));
  }

  bool allocate() {
    const Index width = size_ + 1;
    tails_ = matrix(cuts_.period / cuts_.stride * width);
    halves_ = matrix((__builtin_ctzll(cuts_.stride) + 1) * width);
    head_ = matrix(width);
    spare_ = matrix(width + cuts_.stride);
    vector_ = matrix(1)[0];
    for (Pack** array : {&spread_, &energies_, &units_, &ridge_}) {
      *array = arena_.objects<Pack>(width);
    }
    return arena_.ok();
  }

  void load(Index time, N* row) const {
    constexpr int kEach = kParts<N>;
    Real* lanes = reinterpret_cast<Real*>(row);
    for (int i = 0; i < kLanes; ++i) {
      const Index at = (lane_[i].origin + time) * kEach;
      const Real* x = lane_[i].x + at * size_;
      for (Index j = 0; j < size_ * kEach; ++j) lanes[j * kLanes + i] = x[j];
      for (Index j = 0; j < kEach; ++j)
        lanes[(size_ * kEach + j) * kLanes + i] = lane_[i].d[at + j];
    }
  }

  void add(const Matrix<N>& upper, Index time, Index count) {
    for (Index done = 0; done < count; done += cuts_.stride) {
      const Index rows = lesser(cuts_.stride, count - done);
      for (Index r = 0; r < rows; ++r) load(time + done + r, spare_[r]);
      add_rows(upper, spare_, rows);
    }
  }

  // For each stride of the period before, the factor of δ and of the rows from there to its end.
  void stack_tails() {
    const Index strides = cuts_.period / cuts_.stride;
    for (Index j = 0; j < size_; ++j) ridge_[j] = root(delta_);
    factor(tails_, strides - 1).make_diagonal(ridge_);
    for (Index i = strides - 1; i >= 0 && (i + 1) * cuts_.stride > first_; --i) {
      if (i + 1 < strides) factor(tails_, i).copy_factor(factor(tails_, i + 1));
      add(factor(tails_, i), i * cuts_.stride - cuts_.period, cuts_.stride);
    }
  }

  // The factor of what the windows of one stride have in common.
  void share(Index time) {
    const Index oldest = time + cuts_.stride - 1 - cuts_.window;
    halves_.copy_factor(factor(tails_, time / cuts_.stride));
    spare_.copy_factor(head_);
    add_factor(halves_, spare_);
    add(halves_, oldest, time - cuts_.period - oldest);
    for (Index j = 0; j < size_; ++j) {
      inverse_column(halves_, j, vector_);
      spread_[j] = Pack{};
      for (Index i = 0; i <= j; ++i) spread_[i] += abs2(vector_[i]);
    }
  }

  // The first half of `count` windows has further old rows in common, and the second new ones.
  void halve(Index depth, Index time, Index count) {
    const Matrix<N> upper = factor(halves_, depth);
    if (time > last_ || time + count <= first_) return;
    if (count == 1) return fit(upper, time);
    const Matrix<N> next = factor(halves_, depth + 1);
    const Index half = count / 2;
    next.copy_factor(upper);
    add(next, time + half - 1 - cuts_.window, half);
    halve(depth + 1, time, half);
    next.copy_factor(upper);
    add(next, time, half);
    halve(depth + 1, time + half, half);
  }

  void fit(const Matrix<N>& upper, Index time) {
    const Mask doubtful = measure(upper);
    Mask lost{};
    Mask overlooked{};
    if (some(doubtful)) {
      lost = mend(upper, doubtful);
      load(time - 1, vector_);
      for (Index j = 0; j < size_; ++j) overlooked |= is_empty(j) & is_nonzero(vector_[j]);
    }
    const Pack variance = variance_at(upper, time, doubtful);
    for (Index j = 0; j < size_; ++j) vector_[j] = upper[j][size_];
    substitute(upper, vector_, size_);
    const Pack unit_of_d = reciprocal(units_[size_]);
    for (Index j = 0; j < size_; ++j) vector_[j] = vector_[j] * (units_[j] * unit_of_d);
    store(time, variance, overlooked, lost);
  }

  Mask is_empty(Index column) const { return energies_[column] < kQuietest; }

  // Finds the columns' energies, and the lanes in which one may be empty or lost in the others.
  Mask measure(const Matrix<N>& upper) {
    for (Index j = 0; j <= size_; ++j) {
      Pack energy{};
      for (Index i = 0; i <= j; ++i) energy = add_inner(energy, upper[i][j], upper[i][j]);
      energies_[j] = energy;
      units_[j] = splat(1);
    }
    Pack inflation{};
    Mask empty{};
    for (Index j = 0; j < size_; ++j) {
      inflation += energies_[j] * spread_[j];
      empty |= is_empty(j);
    }
    return empty | ~(inflation < kMostInflation);
  }

  static Pack inverse_norm(Pack energy) {
    return select(energy < kQuietest, splat(1), reciprocal(root(energy)));
  }

  // `SlidingWindowRLS.solve`, in the doubtful lanes alone. Returns those that have lost a column.
  Mask mend(const Matrix<N>& upper, Mask doubtful) {
    for (Index j = 0; j <= size_; ++j) {
      units_[j] = select(doubtful, inverse_norm(energies_[j]), splat(1));
      for (Index i = 0; i <= j; ++i) upper[i][j] = upper[i][j] * units_[j];
      ridge_[j] = only(doubtful, splat(j < size_ ? kEpsilon / 4 : 0));
    }
    spare_.make_diagonal(ridge_);
    add_factor(upper, spare_);

    Mask any_lost{};
    for (Index j = 0; j < size_; ++j) {
      inverse_column(upper, j, vector_);
      Pack inflation{};
      for (Index i = 0; i <= j; ++i) inflation += abs2(vector_[i]);
      const Mask lost = doubtful & ~(inflation < kMostInflation);
      ridge_[j] = only(lost, root(splat(kEpsilon)));
      any_lost |= lost & ~is_empty(j);
    }
    spare_.make_diagonal(ridge_);
    add_factor(upper, spare_);
    return any_lost;
  }

  // A column that is empty so far takes its unit from the row.
  Pack variance_at(const Matrix<N>& upper, Index time, Mask doubtful) {
    load(time, vector_);
    for (Index j = 0; some(doubtful) && j < size_; ++j) {
      vector_[j] = vector_[j] * select(is_empty(j), inverse_norm(abs2(vector_[j])), units_[j]);
    }
    substitute_transposed(upper, vector_, size_);
    Pack variance = splat(1);
    for (Index j = 0; j < size_; ++j) variance = add_inner(variance, vector_[j], vector_[j]);
    return variance;
  }

  void store(Index time, Pack variance, Mask overlooked, Mask lost) const {
    const Index scalars = size_ * kParts<N>;
    const Real* lanes = reinterpret_cast<const Real*>(vector_);
    for (int i = 0; i < lanes_; ++i) {
      const Lane& lane = lane_[i];
      if (time < lane.first || time > lane.last) continue;
      const Index at = time - lane.first;
      Real* weights = start<Real>(call_.out[kFitWeights], lane.channel) + at * scalars;
      for (Index j = 0; j < scalars; ++j) weights[j] = lanes[j * kLanes + i];
      start<Real>(call_.out[kFitVariance], lane.channel)[at] = variance[i];
      start<Real>(call_.out[kFitOverlooked], lane.channel)[at] = overlooked[i] != 0;
      start<Real>(call_.out[kFitLost], lane.channel)[at] = lost[i] != 0;
    }
  }

  const Call& call_;
  const Cuts cuts_;
  const Index size_;
  const Index lanes_;
  Lane lane_[kLanes];
  Pack delta_{};
  Index first_ = cuts_.period;  // The times that any lane wants.
  Index last_ = -1;

  Arena arena_;
  Matrix<N> tails_, head_;
  Matrix<N> halves_;  // A factor for each depth of `halve`.
  Matrix<N> spare_;
  N* vector_;
  Pack* spread_;  // The diagonal of the shared inverse, which further rows only shrink.
  Pack* energies_;
  Pack* units_;
  Pack* ridge_;
};

}  // namespace
}  // namespace rls
