// Gradients by a pass backward in time, across channels. It keeps about 2√time states: one at the
// start of each block, and those within the block that is being reversed.
//
// The gradient for z is ∂loss/∂Re z + i ∂loss/∂Im z, so y = a·b gives a_bar += y_bar·conj(b).
#pragma once

#include "forward.h"

namespace rls {
namespace {

// The gradients for a row, which a reverse step adds to.
template <class N>
struct RowBar {
  Array<N> x;
  N d;
  Pack forgetting;
};

RLS_INLINE Index checkpoint_spacing(Index samples) {
  Index spacing = kLanes;
  while (spacing * spacing < samples) spacing += kLanes;
  return spacing;
}

template <template <class, class> class Recursion, template <class> class Reverse, class N>
bool run_reverse(const Call& call, Index begin, Index end) {
  using L = AcrossChannels;
  const Index spacing = checkpoint_spacing(call.length), blocks = parts_of(call.length, spacing);
  const Index inputs = call.inputs, delayed = count_of(call, kDelayed);
  const bool per_sample = call.in[kForgetting].count > 1;
  const Buffer* wanted = call.in_derivative;

  Arena arena;
  Stream<Recursion, N, L> stream(call, spacing, arena);
  Reverse<N> reverse(call, arena);
  const State& state = stream.state;
  const State bar(call, 1, L::kWidth, arena);
  const Index reals = state.reals(), bytes = reals * sizeof(Real);
  Real* const checkpoints = arena.reals(blocks * reals);
  Real* const steps = arena.reals(spacing * reals);
  const Signals<N, L> signals_bar(spacing, arena);
  const Array<N> window_bar = arena.array<N>(spacing * inputs + delayed);
  const Array<N> x_bar = arena.array<N>(spacing * inputs), d_bar = arena.array<N>(spacing);
  const Array<Pack> forgetting_bar = arena.array<Pack>(spacing);
  if (!arena.ok()) return false;

  for (Index first = begin; first < end; first += kLanes) {
    const Group group{call, first, lesser(kLanes, end - first), kLanes};
    state.load(group);
    for (Index block = 0; block < blocks; ++block) {
      std::memcpy(checkpoints + block * reals, state.data(), bytes);
      if (block + 1 == blocks) break;
      stream.feed.advance(group, state, block * spacing, spacing);
      stream.learn(0, spacing);
    }

    bar.clear();
    bar.exchange<false>(group, call.out_derivative, kLine);
    Pack forgetting_total{};
    for (Index block = blocks - 1; block >= 0; --block) {
      const Index start = block * spacing, count = lesser(spacing, call.length - start);
      std::memcpy(state.data(), checkpoints + block * reals, bytes);
      stream.feed.advance(group, state, start, count);
      for (Index t = 0; t < count; ++t) {
        std::memcpy(steps + t * reals, state.data(), bytes);
        stream.learn(t, t + 1);
      }

      signals_bar.template exchange<false>(group, call.out_derivative, start, count);
      const Array<N> line_bar = bar[kLine];
      clear(window_bar);
      copy<L>(window_bar, line_bar, delayed);
      State before = state;
      Pack forgetting_sum{};
      for (Index t = count - 1; t >= 0; --t) {
        const Row<N> row = stream.feed.row(t);
        const N error_bar = only(row.seen, signals_bar.error[t]);
        const Output<N> output_bar{only(row.whole, signals_bar.prediction[t]) - error_bar,
                                   only(row.seen, signals_bar.posterior_error[t]),
                                   only(row.seen, signals_bar.variance[t]), Mask{}};
        RowBar<N> row_bar{from<L>(window_bar, stream.feed.offset(t)), error_bar, Pack{}};
        before.move_to(steps + t * reals);
        reverse.step(before, row, output_bar, bar, row_bar);
        d_bar.set(t, only(row.seen, row_bar.d));
        forgetting_bar.set(t, row_bar.forgetting), forgetting_sum += row_bar.forgetting;
        for (Index k = 0; k < inputs; ++k) {
          x_bar.set(t * inputs + k, only(~stream.feed.is_hole(t, k), row_bar.x[k]));
        }
      }
      forgetting_total += forgetting_sum;
      copy<L>(line_bar, from<L>(window_bar, count * inputs), delayed);
      transfer<true>(group, wanted[kX], start * inputs, count * inputs, target(x_bar));
      transfer<true>(group, wanted[kD], start, count, target(d_bar));
      if (per_sample)
        transfer<true>(group, wanted[kForgetting], start, count, target(forgetting_bar));
    }
    forgetting_bar.set(0, forgetting_total);
    if (!per_sample) transfer<true>(group, wanted[kForgetting], 0, 1, target(forgetting_bar));
    bar.exchange<true>(group, wanted, kSettings);
  }
  return true;
}

}  // namespace
}  // namespace rls
