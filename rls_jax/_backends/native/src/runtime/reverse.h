// Gradients by a pass backward in time. It keeps about 2√time states: one at the start of each
// block, and those within the block that is being reversed.
//
// The gradient for z is ∂loss/∂Re z + i ∂loss/∂Im z, so y = a·b gives a_bar += y_bar·conj(b).
#pragma once

#include "runtime/forward.h"

namespace rls {
namespace {

// The gradients for a row, which a reverse step adds to.
template <class N>
struct RowBar {
  Array<N> x;
  N d;
  Pack forgetting;
  Pack weight;
};

// Copies of a state. They hold only the lanes that have a channel.
template <class N, class L>
class Snapshots {
 public:
  Snapshots(const State<N, L>& like, Index count, Index channels, Arena& arena)
      : lanes_(L::kChannels == 1 ? kLanes : lesser(kLanes, channels)),
        packs_(like.reals() / kLanes),
        // Whole packs are written, each over the spare lanes of the one before.
        stride_(packs_ * lanes_ + kLanes),
        data_(arena.objects<Real>(count * stride_)) {}

  void save(Index number, const State<N, L>& state) const {
    Real* to = data_ + number * stride_;
    for (Index b = 0; b < packs_; ++b) {
      store_pack(to + b * lanes_, load_pack(state.data() + b * kLanes));
    }
  }

  void restore(Index number, const State<N, L>& state) const {
    const Real* source = data_ + number * stride_;
    const Mask used = AcrossTaps::offsets() < Real(lanes_);
    for (Index b = 0; b < packs_; ++b) {
      const Real* at = source + b * lanes_;
      store_pack(state.data() + b * kLanes, select(used, load_pack(at), splat(at[lanes_ - 1])));
    }
  }

  // Lays `view` over a copy, which is unpacked into `spare` if it must be.
  void show(Index number, State<N, L>& view, const State<N, L>& spare) const {
    if (lanes_ < kLanes) restore(number, spare);
    view.move_to(lanes_ < kLanes ? spare.data() : data_ + number * stride_);
  }

 private:
  const Index lanes_;
  const Index packs_;
  const Index stride_;
  Real* const data_;
};

// About √samples, in whole tiles of a transposition.
RLS_INLINE Index checkpoint_spacing(Index samples) {
  Index spacing = kLanes;
  while (spacing * spacing < samples) spacing += kLanes;
  return spacing;
}

// The gradient for a series that is either one number or one for each sample.
template <class L>
class SeriesBar {
 public:
  SeriesBar(const Buffer& given, const Buffer& wanted, Index capacity, Arena& arena)
      : wanted_(wanted),
        constant_(given.count == 1),
        bars_(arena.array<Pack>(packs<L>(capacity))) {}

  RLS_INLINE void put(Index t, Pack bar) const { L::put(bars_, t, bar); }

  void end_block(const Group& group, Index start, Index count) {
    if (!constant_) return scatter(group, wanted_, start, count, target(bars_));
    // A sum for each block loses fewer digits.
    Pack sum{};
    for (Index t = 0; t < count; ++t) sum += L::at(bars_, t);
    total_ += sum;
  }

  void end_group(const Group& group) {
    put(0, total_);
    if (constant_) scatter(group, wanted_, 0, 1, target(bars_));
    total_ = Pack{};
  }

 private:
  const Buffer& wanted_;
  const bool constant_;
  const Array<Pack> bars_;
  Pack total_{};
};

// `Reverse` has `begin` for a block, `replay` for one of its steps, and `step` to reverse that.
template <template <class, class> class Recursion, template <class, class> class Reverse, class N,
          class L>
bool run_reverse(const Call& call, Index begin, Index end) {
  const Index spacing = checkpoint_spacing(call.length);
  const Index kept = kept_of(call);
  const Index kept_blocks = parts_of(kept, spacing);
  const Index blocks = kept_blocks + parts_of(call.ahead, spacing);
  const auto start_of = [&](Index block) {
    if (block < kept_blocks) return block * spacing;
    return lesser(kept + (block - kept_blocks) * spacing, call.length);
  };
  const Index inputs = call.inputs;
  const Index delayed = count_of(call, kDelayed);
  const Buffer* wanted = call.in_derivative;

  Arena arena;
  Stream<Recursion, N, L> stream(call, spacing, arena);
  Reverse<N, L> reverse(call, stream.recursion, arena);
  const State<N, L>& state = stream.state;
  const Feed<N, L>& feed = stream.feed;
  const State<N, L> bar(call, arena);
  const State<N, L> given(call, arena);  // The gradient for the state that was returned.
  const Snapshots<N, L> checkpoints(state, blocks, end - begin, arena);
  const Snapshots<N, L> steps(state, lesser(spacing, call.length), end - begin, arena);
  const Signals<N, L> signals_bar(spacing, arena);
  const Array<N> window_bar = arena.array<N>(packs<L>(spacing * inputs + delayed) + 1);
  const Array<N> x_bar = arena.array<N>(packs<L>(spacing * inputs));
  const Array<N> d_bar = arena.array<N>(packs<L>(spacing));
  SeriesBar<L> forgetting_bar(call.in[kForgetting], wanted[kForgetting], spacing, arena);
  SeriesBar<L> weight_bar(call.in[kSampleWeight], wanted[kSampleWeight], spacing, arena);
  if (!arena.ok()) return false;

  const auto reverse_step = [&](Index t) {
    State<N, L> before = state;
    steps.show(t, before, state);
    const Row<N> row = feed.row(t);
    const N error_bar = only(row.seen, L::at(signals_bar.error, t));
    const Output<N> output_bar{only(row.whole, L::at(signals_bar.prediction, t)) - error_bar,
                               only(row.seen, L::at(signals_bar.posterior_error, t)),
                               only(row.seen, L::at(signals_bar.variance, t)), Mask{}};
    RowBar<N> row_bar{from<L>(window_bar, feed.offset(t)), error_bar, Pack{}, Pack{}};
    reverse.step(before, feed, t, output_bar, bar, row_bar);
    L::put(d_bar, t, only(row.seen, row_bar.d));
    forgetting_bar.put(t, row_bar.forgetting);
    weight_bar.put(t, only(row.seen, row_bar.weight));
    for (Index k = 0; k < inputs; ++k) {
      L::put(x_bar, t * inputs + k, only(~feed.is_hole(t, k), L::at(row_bar.x, k)));
    }
  };

  const auto reverse_block = [&](const Group& group, Index block) {
    const Index start = start_of(block);
    const Index count = start_of(block + 1) - start;
    if (block + 1 < blocks) checkpoints.restore(block, state);
    stream.feed.advance(group, state, start, count);
    reverse.begin(state, feed);
    for (Index t = 0; t < count; ++t) {
      steps.save(t, state);
      reverse.replay(state, feed, t);
    }

    signals_bar.exchange(gather, group, call.out_derivative, start, count);
    clear(window_bar);
    copy<L>(window_bar, bar[kCommon.line], delayed);
    for (Index t = count - 1; t >= 0; --t) reverse_step(t);
    copy<L>(bar[kCommon.line], from<L>(window_bar, count * inputs), delayed);
    scatter(group, wanted[kX], start * inputs, count * inputs, target(x_bar));
    scatter(group, wanted[kD], start, count, target(d_bar));
    forgetting_bar.end_block(group, start, count);
    weight_bar.end_block(group, start, count);
  };

  for (Index first = begin; first < end; first += L::kChannels) {
    const Group group{call, first, lesser(L::kChannels, end - first), L::kChannels};
    state.start(group);
    for (Index block = 0; block < blocks; ++block) {
      if (block + 1 < blocks) checkpoints.save(block, state);
      const Index start = start_of(block);
      if (block + 1 < blocks) stream.learn(group, start, start_of(block + 1) - start);
    }
    bar.clear();
    for (Index block = blocks - 1; block >= kept_blocks; --block) reverse_block(group, block);
    given.load_derivative(group, call.out_derivative, kFirstOfState, kValues);
    bar.add(given);
    for (Index block = kept_blocks - 1; block >= 0; --block) reverse_block(group, block);
    forgetting_bar.end_group(group);
    weight_bar.end_group(group);
    bar.store(group, wanted, kFirstField);
  }
  return true;
}

}  // namespace
}  // namespace rls
