// The reverse of `RidgeRLS`. Each solution goes back through its equation, not through the factor.
#pragma once

#include "ridge/ridge.h"
#include "runtime/reverse.h"

namespace rls {
namespace {

template <class N, class L>
class RidgeReverse {
  static constexpr const RidgeFields& kFields = kRidgeFields;

 public:
  RidgeReverse(const Call& call, Stream<Ridge, N, L>& stream, const Blocks& blocks, Arena& arena)
      : ridge_(stream.recursion),
        state_(stream.state),
        feed_(stream.feed),
        horizon_(stream.signals.horizon),
        size_(size_of(call)),
        outputs_{call.outputs},
        steps_(state_, blocks.spacing + 1, blocks.channels, arena),
        x_(arena.array<N>(packs<L>(size_))),
        gain_(arena.array<N>(packs<L>(size_))),
        solved_bar_(arena.array<N>(packs<L>(size_))),
        product_bar_(arena.array<N>(outputs_.room(1))) {}

  void checkpoint(Index, Mask) const {}

  void pass() const {
    for (Index t = 0; t < feed_.count; ++t) learn(t);
  }

  void replay(Index) {
    for (Index t = 0; t < feed_.count; ++t) {
      steps_.save(t, state_);
      learn(t);
    }
    steps_.save(feed_.count, state_);
    factored_ = -1;
  }

  __attribute__((noinline)) void step(Index t, const Signals<N, L>& signals_bar,
                                      const State<N, L>& bar, RowBar<N>& row_bar) {
    const Row<N> row = feed_.row(t);
    State<N, L> view = state_;
    steps_.show(t + 1, view, state_);
    reverse_readings(view, t, signals_bar, bar, row_bar);
    assign<L>(x_, row.x, size_);
    for (Index b = 0; b < outputs_.packs(); ++b) {
      const N error_bar = outputs_.at(signals_bar.posterior_error, t, b);
      outputs_.add(row_bar.d, 0, b, error_bar);
      outputs_.put(product_bar_, 0, b, -error_bar);
    }
    reverse_query(view, t + 1, x_, product_bar_, Pack{}, bar, row_bar.x);

    steps_.show(t, view, state_);
    const Moments<N, L> sums_bar = ridge_.moments(bar);
    row_bar.weight += sums_bar.reverse_row(x_, from<L>(feed_.d, t * outputs_.count), row.weight,
                                           row_bar.x, row_bar.d);
    row_bar.forgetting +=
        only(row.seen, sums_bar.fade(L::at(feed_.factor, t), ridge_.moments(view)));

    // The variance is 1/weight + spread/λ.
    const Pack variance_bar = only(row.weight > 0, L::at(signals_bar.variance, t));
    const Pack spread_bar = only(row.seen, variance_bar / row.forgetting);
    const Array<N> prediction_bar = from<L>(signals_bar.prediction, t * outputs_.count);
    const Pack spread = reverse_query(view, t, x_, prediction_bar, spread_bar, bar, row_bar.x);
    row_bar.forgetting -= only(row.seen, spread_bar * spread / row.forgetting);
    row_bar.weight -= only(row.weight > 0, variance_bar / row.weight / row.weight);
  }

  void finish(const State<N, L>&, Mask) const {}

 private:
  RLS_INLINE void learn(Index t) const {
    ridge_.add_row(state_, feed_, t);
    if (!horizon_.rows) return;
    ridge_.factorize(state_);
    ridge_.advance(horizon_, state_, feed_, t);
  }

  // Only where some gradient needs it.
  RLS_INLINE void factorize(const State<N, L>& state, Index step) {
    if (factored_ != step) ridge_.factorize(state);
    factored_ = step;
  }

  void reverse_readings(const State<N, L>& after, Index t, const Signals<N, L>& signals_bar,
                        const State<N, L>& bar, RowBar<N>& row_bar) {
    const Readings<N, L>& readings_bar = signals_bar.readings;
    if (readings_bar.queries) {
      const Pack spread_bar = mask_query_bar(readings_bar, feed_, t, product_bar_);
      reverse_query(after, t + 1, readings_bar.vector, product_bar_, spread_bar, bar,
                    row_bar.query);
    }
    if (!signals_bar.has_weights_bar(feed_, t)) return;
    for (Index output = 0; output < outputs_.count; ++output) {
      factorize(after, t + 1);
      ridge_.solve(after[kFields.cross], output, gain_);
      signals_bar.load_weights_bar(feed_, t, output, size_, solved_bar_);
      ridge_.factor.solve(solved_bar_);
      outputs_.add_to_column(bar[kFields.cross], output, size_, solved_bar_);
      reverse_solution(bar);
    }
  }

  // For wᵀq and qᵀPq*, of which it returns the second. It adds to `q_bar`.
  __attribute__((noinline)) Pack reverse_query(const State<N, L>& state, Index step,
                                               const Array<N> q, const Array<N> product_bar,
                                               Pack spread_bar, const State<N, L>& bar,
                                               const Array<N> q_bar) {
    Mask needed = spread_bar != 0;
    for (Index b = 0; b < outputs_.packs(); ++b)
      needed |= is_nonzero(outputs_.at(product_bar, 0, b));
    if (!some(needed)) return Pack{};

    factorize(state, step);
    assign<L>(gain_, q, size_);
    const Pack spread = ridge_.factor.to_gain(gain_);
    conjugate<L>(gain_, size_);
    outputs_.multiply_reverse(gain_, state[kFields.cross], size_, product_bar, solved_bar_,
                              bar[kFields.cross]);
    transform<L>(solved_bar_, size_, [&](N a, Index b) { return a + q[b] * spread_bar; });
    ridge_.factor.to_gain(solved_bar_);
    for (Index b = 0; b < packs<L>(size_); ++b)
      q_bar.add(b, conj(solved_bar_[b]) + gain_[b] * spread_bar);
    conjugate<L>(gain_, size_);
    reverse_solution(bar);
    return spread;
  }

  // `gain_` solves an equation in R + δ, whose right-hand side has the gradient `solved_bar_`.
  RLS_INLINE void reverse_solution(const State<N, L>& bar) const {
    transform<L>(solved_bar_, size_, [](N a, Index) { return -a; });
    ridge_.moments(bar).add_outer(solved_bar_, gain_);
    for (Index b = 0; b < packs<L>(size_); ++b)
      bar[kFields.regularization].add(b, inner(solved_bar_[b], gain_[b]));
  }

  const Ridge<N, L>& ridge_;
  const State<N, L>& state_;
  const Feed<N, L>& feed_;
  const Horizon<N, L>& horizon_;
  const Index size_;
  const Outputs<L> outputs_;
  const Snapshots<N, L> steps_;
  const Array<N> x_;
  const Array<N> gain_;
  const Array<N> solved_bar_;
  const Array<N> product_bar_;
  Index factored_ = -1;  // The step whose factor is at hand.
};

}  // namespace
}  // namespace rls
