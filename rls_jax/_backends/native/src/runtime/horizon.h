// Predictions from the weights of h rows before. See horizon.py.
//
// The state keeps the last h sets of weights, and sample s has slot s mod h while a call lasts. But
// weights cost a substitution for each output. So wherever the call also holds row s + h, that row
// is a query after sample s, and only the answer waits in a queue.
#pragma once

#include "core/factor.h"
#include "runtime/feed.h"

namespace rls {
namespace {

template <class N, class L>
class Horizon {
 public:
  Horizon(const Call& call, Index capacity, Array<N> prediction, Arena& arena)
      : rows(past_of(call)),
        size_(size_of(call)),
        outputs_{call.outputs},
        entry_(size_ * call.outputs),
        queried_(queried_of(call)),
        reversed(rows && call.mode == kCotangent),
        prediction(prediction),
        weights_bar(arena.array<N>(reversed ? packs<L>(entry_) + 1 : 0)),
        queue_(arena.array<N>(rows ? outputs_.room(rows) : 0)),
        vector_(arena.array<N>(rows ? packs<L>(size_) : 0)),
        used_(arena.array<N>(reversed ? packs<L>(capacity * entry_) + 1 : 0)),
        spare_(arena.array<N>(packs<L>(rows * entry_))) {}

  RLS_INLINE bool queries_all(const Feed<N, L>& feed) const {
    return rows && feed.first + feed.count <= queried_;
  }

  // After sample t. `fill(output, to)` puts the weights into a vector. `answer(q, to, row)` puts
  // wᵀq into a row of outputs, and may change q.
  template <class Weights, class Answer>
  __attribute__((noinline)) void advance(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                                         Weights fill, Answer answer) const {
    const Index time = feed.first + t;
    const Index slot = time % rows;
    predict(state, feed, t, slot);
    if (time < queried_) {
      assign<L>(vector_, feed.ahead(t), size_);
      return answer(vector_, queue_, slot);
    }
    if (reversed) copy<L>(from<L>(used_, t * entry_), weights(state, slot, 0), entry_);
    for (Index output = 0; output < outputs_.count; ++output) {
      fill(output, vector_);
      copy<L>(weights(state, slot, output), vector_, size_);
    }
  }

  // For a filter with one output, which keeps its weights as they are.
  RLS_INLINE void advance(const State<N, L>& state, const Feed<N, L>& feed, Index t,
                          const Array<N>& own) const {
    advance(
        state, feed, t, [&](Index, Array<N> to) { copy<L>(to, own, size_); },
        [&](Array<N> q, Array<N> to, Index row) { L::put(to, row, dot<L>(q, own, size_)); });
  }

  // After a block of one output, all of whose queries have their answers.
  __attribute__((noinline)) void advance(const State<N, L>& state, const Feed<N, L>& feed,
                                         const Array<N> answers) const {
    for (Index t = 0, run; t < feed.count; t += run) {
      const Index slot = (feed.first + t) % rows;
      run = lesser(rows - slot, feed.count - t);
      if (feed.first + t >= rows) {
        copy<L>(from<L>(prediction, t), from<L>(queue_, slot), run);
      } else {
        for (Index k = 0; k < run; ++k) predict(state, feed, t + k, slot + k);
      }
      copy<L>(from<L>(queue_, slot), from<L>(answers, t), run);
    }
  }

  // Makes slot `first` mod h the first. The state has its oldest weights there.
  __attribute__((noinline)) void rotate(const State<N, L>& state, Index first) const {
    const auto rotate_field = [&](auto array, Index width) {
      const decltype(array) spare = Planes{spare_};
      const Index before = (first % rows + rows) % rows * width;
      copy<L>(spare, array, rows * width);
      copy<L>(array, from<L>(spare, before), rows * width - before);
      copy<L>(from<L>(array, rows * width - before), spare, before);
    };
    rotate_field(state[kCommon.past_weights], entry_);
    rotate_field(state[kCommon.reach], outputs_.count);
  }

  // The reverse of `advance`, where this object holds gradients and `replayed` the values. It sets
  // `weights_bar` to the gradient for the weights after sample t.
  __attribute__((noinline)) void reverse(const Horizon& replayed, const Feed<N, L>& feed, Index t,
                                         const State<N, L>& bar, const Array<N> x_bar) const {
    const Index slot = (feed.first + t) % rows;
    const Array<N> x = feed.row(t).x;
    copy<L>(weights_bar, weights(bar, slot, 0), entry_);
    for (Index output = 0; output < outputs_.count; ++output) {
      const Index place = t * outputs_.count + output;
      const N own_bar = L::at(prediction, place);
      const Array<N> used = from<L>(replayed.used_, place * size_);
      for (Index b = 0; b < packs<L>(size_); ++b) {
        vector_.set(b, own_bar * conj(x[b]));
        x_bar.add(b, trim<L>(own_bar * conj(used[b]), b, size_));
      }
      copy<L>(weights(bar, slot, output), vector_, size_);
    }
  }

  const Index rows;  // h, or zero for a filter that predicts from its newest weights.

 private:
  RLS_INLINE Array<N> weights(const State<N, L>& state, Index slot, Index output) const {
    return from<L>(state[kCommon.past_weights], slot * entry_ + output * size_);
  }

  void predict(const State<N, L>& state, const Feed<N, L>& feed, Index t, Index slot) const {
    const Index count = outputs_.count;
    const Index source = feed.first + t - rows;
    if (source >= 0 && source < queried_) {
      return copy<L>(from<L>(prediction, t * count), from<L>(queue_, slot * count), count);
    }
    const Array<N> x = feed.row(t).x;
    for (Index output = 0; output < count; ++output) {
      const Array<N> old = weights(state, slot, output);
      N sum{};
      for (Index b = 0; b < packs<L>(size_); ++b) sum = sum + trim<L>(old[b] * x[b], b, size_);
      L::put(prediction, t * count + output, L::total(sum));
    }
  }

  const Index size_;
  const Outputs<L> outputs_;
  const Index entry_;  // The elements of one set of weights.
  const Index queried_;

 public:
  const bool reversed;
  const Array<N> prediction;
  const Array<N> weights_bar;  // For a reverse pass.

 private:
  const Array<N> queue_;
  const Array<N> vector_;
  const Array<N> used_;  // The weights that each sample of a block was predicted from.
  const Array<N> spare_;
};

}  // namespace
}  // namespace rls
