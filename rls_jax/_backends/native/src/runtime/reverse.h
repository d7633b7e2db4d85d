// Gradients by a pass backward in time. It keeps about 2√time states: one at the start of each
// block, and those within the block that is being reversed.
//
// The gradient for z is ∂loss/∂Re z + i ∂loss/∂Im z, so y = a·b gives a_bar += y_bar·conj(b).
#pragma once

#include "runtime/forward.h"

namespace rls {
namespace {

// The gradients for a row, which a reverse step adds to. Those of the signals that it is given are
// zero where the row is missing, and that for the prediction includes the error's.
template <class N>
struct RowBar {
  Array<N> x;
  Array<N> d;
  Array<N> query;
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

// How time is cut: into blocks of at most `spacing`, first the samples that are kept and then those
// ahead. Restarts cut each group of channels in other places.
struct Blocks {
  Blocks(const Call& call, Index state_bytes, Index begin, Index end, Index each, Arena& arena)
      : length(call.length), kept(kept_of(call)), channels(end - begin) {
    // About √samples, in whole tiles of a transposition. Down to a quarter of that, it pays to let
    // a block's states fit a second-level cache.
    constexpr Index kBytes = 1 << 19;
    while (spacing * spacing < length) spacing += kLanes;
    const Index fitting = kBytes / state_bytes / kLanes * kLanes;
    if (4 * fitting >= spacing) spacing = lesser(spacing, fitting);
    spacing = lesser(spacing, length + 1);
    for (Index first = begin; first < end; first += each) {
      cut({call, first, lesser(each, end - first), int(each)});
      most = count > most ? count : most;
    }
    starts = arena.objects<Index>(most + 1);
  }

  void cut(const Group& group) {
    count = kept_count = 0;
    for (Index start = 0; start < length;) {
      kept_count += start < kept;
      start += until_restart(group, start, lesser(spacing, (start < kept ? kept : length) - start));
      ++count;
      if (starts) starts[count] = start;
    }
  }

  Index start(Index block) const { return starts[block]; }
  Index samples(Index block) const { return start(block + 1) - start(block); }

  Index length;
  Index kept;
  Index channels;
  Index spacing = kLanes;
  Index kept_count;
  Index count;
  Index most = 0;  // The largest count of any group.
  Index* starts = nullptr;
};

// Loads a query, and sets `product_bar` to the gradient for its prediction. Returns that for its
// variance. Both are zero if the query holds a NaN.
template <class N, class L>
RLS_INLINE Pack mask_query_bar(const Readings<N, L>& bar, const Feed<N, L>& feed, Index t,
                               const Array<N>& product_bar) {
  const Mask whole = ~bar.load_query(feed, t);
  for (Index b = 0; b < feed.outputs.packs(); ++b) {
    feed.outputs.put(product_bar, 0, b, only(whole, feed.outputs.at(bar.prediction, t, b)));
  }
  return only(whole, L::at(bar.variance, t));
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

// The gradients for the series of a block.
template <class N, class L>
class BlockBar {
 public:
  BlockBar(const Call& call, Index capacity, Arena& arena)
      : signals(call, capacity, arena),
        call_(call),
        delayed_(count_of(call, kDelayed)),
        window_(arena.array<N>(packs<L>(capacity * call.inputs + delayed_) + 1)),
        x_(arena.array<N>(packs<L>(capacity * call.inputs))),
        query_(arena.array<N>(call.queries ? packs<L>(capacity * size_of(call)) + 1 : 0)),
        forgetting_(call.in[kForgetting], call.in_derivative[kForgetting], capacity, arena),
        weight_(call.in[kSampleWeight], call.in_derivative[kSampleWeight], capacity, arena) {}

  // Reads those for the signals. The error's is where that for d starts from.
  void begin(const Group& group, const Feed<N, L>& feed, const State<N, L>& bar) const {
    const Outputs<L> outputs = feed.outputs;
    if (signals.apart && !call_.exact_error) clear(signals.error);
    signals.exchange(gather, group, call_.out_derivative, feed.first, feed.count);
    for (Index t = 0; feed.gaps && t < feed.count; ++t) {
      const Row<N> row = feed.row(t);
      for (Index b = 0; b < outputs.packs(); ++b) {
        const auto unless = [&](Mask known, const Array<N>& signal) RLS_LAMBDA {
          outputs.put(signal, t, b, only(known, outputs.at(signal, t, b)));
        };
        unless(row.whole, signals.reported);
        unless(row.seen, signals.error);
        unless(row.seen, signals.posterior_error);
        if (signals.apart) unless(row.seen, signals.reported_error);
      }
      L::put(signals.variance, t, only(row.seen, L::at(signals.variance, t)));
    }
    if (signals.apart) clear(signals.prediction);
    for (Index b = 0; b < packs<L>(feed.count * outputs.count); ++b) {
      signals.prediction.add(b, -signals.error[b]);
      if (!signals.apart) continue;
      signals.reported.add(b, -signals.reported_error[b]);
      signals.error.add(b, signals.reported_error[b]);
    }
    clear(window_);
    clear(query_);
    copy<L>(window_, bar[kCommon.line], delayed_);
  }

  RLS_INLINE RowBar<N> row(const Feed<N, L>& feed, Index t) const {
    const Array<N> query = from<L>(query_, call_.queries ? t * size_of(call_) : 0);
    return {from<L>(window_, feed.offset(t)), from<L>(signals.error, t * call_.outputs), query,
            Pack{}, Pack{}};
  }

  RLS_INLINE void end_row(const Feed<N, L>& feed, Index t, const RowBar<N>& row_bar) const {
    const Mask seen = feed.row(t).seen;
    for (Index b = 0; feed.gaps && b < feed.outputs.packs(); ++b) {
      feed.outputs.put(row_bar.d, 0, b, only(seen, feed.outputs.at(row_bar.d, 0, b)));
    }
    forgetting_.put(t, row_bar.forgetting);
    weight_.put(t, only(seen, row_bar.weight));
    for (Index k = 0; call_.in_derivative[kX].count && k < call_.inputs; ++k) {
      L::put(x_, t * call_.inputs + k, only(~feed.is_hole(t, k), L::at(row_bar.x, k)));
    }
  }

  void end(const Group& group, const Feed<N, L>& feed, const State<N, L>& bar) {
    const auto write = [&](Input series, Index width, const Array<N>& array) {
      scatter(group, call_.in_derivative[series], feed.first * width, feed.count * width,
              target(array));
    };
    copy<L>(bar[kCommon.line], from<L>(window_, feed.count * call_.inputs), delayed_);
    write(kX, call_.inputs, x_);
    write(kD, call_.outputs, signals.error);
    write(kQuery, size_of(call_), query_);
    forgetting_.end_block(group, feed.first, feed.count);
    weight_.end_block(group, feed.first, feed.count);
  }

  void end_group(const Group& group) {
    forgetting_.end_group(group);
    weight_.end_group(group);
  }

  const Signals<N, L> signals;

 private:
  const Call& call_;
  const Index delayed_;
  const Array<N> window_;
  const Array<N> x_;
  const Array<N> query_;
  SeriesBar<L> forgetting_;
  SeriesBar<L> weight_;
};

// On the way forward, `Reverse` sees each `checkpoint`, and has the state `pass` a block. On the
// way back it must `replay` the block, and reverse each `step`, which turns `bar` from the gradient
// for the next state into that for the one before. It must `finish` a channel at its start,
// and at each restart.
template <template <class, class> class Recursion, template <class, class> class Reverse, class N,
          class L>
bool run_reverse(const Call& call, Index begin, Index end) {
  Arena arena;
  const State<N, L> bar(call, arena);
  const State<N, L> given(call, arena);  // The gradient for the state that was returned.
  const auto fresh_bar = state_if<N, L>(call.has_restarts, call, arena);
  Blocks blocks(call, bar.reals() * sizeof(Real), begin, end, L::kChannels, arena);
  Stream<Recursion, N, L> stream(call, blocks.spacing, arena);
  Reverse<N, L> reverse(call, stream, blocks, arena);
  const State<N, L>& state = stream.state;
  Feed<N, L>& feed = stream.feed;
  const Snapshots<N, L> checkpoints(state, blocks.most, blocks.channels, arena);
  BlockBar<N, L> block_bar(call, blocks.spacing, arena);
  const Signals<N, L>& signals_bar = block_bar.signals;
  if (!arena.ok()) return false;

  // With the state that was returned at hand.
  const auto add_given = [&](const Group& group) {
    given.load_derivative(group, call.out_derivative, kFirstOfState, kValues);
    if (past_of(call)) signals_bar.horizon.rotate(given, -call.length);
    stream.limiter.to_sizes(state, given);
    bar.add(given);
  };
  const auto reverse_block = [&](const Group& group, Index block) {
    if (block + 1 < blocks.count) checkpoints.restore(block, state);
    feed.advance(group, state, blocks.start(block), blocks.samples(block));
    reverse.replay(block);
    stream.limit();
    if (block + 1 == blocks.kept_count) add_given(group);
    const bool limited =
        call.limits && stream.limiter.prepare_reverse(state, feed, stream.signals, bar);
    block_bar.begin(group, feed, bar);
    for (Index t = feed.count - 1; t >= 0; --t) {
      RowBar<N> row_bar = block_bar.row(feed, t);
      if (limited)
        stream.limiter.reverse(state, feed, t, signals_bar.reported, bar, row_bar.x, row_bar.d);
      if (past_of(call)) {
        signals_bar.horizon.reverse(stream.signals.horizon, feed, t, bar, row_bar.x);
      } else if (call.limits) {
        for (Index b = 0; b < feed.outputs.packs(); ++b)
          feed.outputs.add(signals_bar.prediction, t, b,
                           feed.outputs.at(signals_bar.reported, t, b));
      }
      reverse.step(t, signals_bar, bar, row_bar);
      block_bar.end_row(feed, t, row_bar);
    }
    block_bar.end(group, feed, bar);
    if (const Mask where = restarting<L>(group, feed.first); some(where)) {
      reverse.finish(bar, where);
      bar.reverse_restart(*fresh_bar, where);
    }
  };

  for (Index first = begin; first < end; first += L::kChannels) {
    const Group group{call, first, lesser(L::kChannels, end - first), L::kChannels};
    blocks.cut(group);
    stream.start(group);
    for (Index block = 0; block < blocks.count; ++block) {
      reverse.checkpoint(block, stream.restart(group, blocks.start(block)));
      if (block + 1 == blocks.count) break;
      checkpoints.save(block, state);
      feed.advance(group, state, blocks.start(block), blocks.samples(block));
      reverse.pass();
      stream.limit();
    }
    bar.clear();
    if (fresh_bar) fresh_bar->clear();
    for (Index block = blocks.count - 1; block >= 0; --block) reverse_block(group, block);
    if (past_of(call) || !blocks.kept_count) state.start(group);
    if (!blocks.kept_count) add_given(group);
    stream.limiter.to_sizes(state, bar);
    reverse.finish(bar, ~Mask{});
    block_bar.end_group(group);
    bar.store(group, call.in_derivative, kFirstField);
    if (fresh_bar) fresh_bar->store(group, call.fresh_derivative, kFirstLearned);
  }
  return true;
}

// The same for the call's number type and the schedule's layout.
template <template <class, class> class Recursion, template <class, class> class Reverse>
bool solve_reverse(const Call& call, Layout layout, Index begin, Index end) {
  const auto run = [&](auto number) {
    using N = decltype(number);
    return layout == kAcrossTaps
               ? run_reverse<Recursion, Reverse, N, AcrossTaps>(call, begin, end)
               : run_reverse<Recursion, Reverse, N, AcrossChannels>(call, begin, end);
  };
  return call.complex ? run(Complex<Pack>{}) : run(Pack{});
}

}  // namespace
}  // namespace rls
