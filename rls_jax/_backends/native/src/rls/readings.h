// The weights and the answer to a query, from the factor after a sample; and their reverse.
#pragma once

#include "rls/levels.h"
#include "rls/trace.h"
#include "runtime/reverse.h"

namespace rls {
namespace {

// Where the residuals of a query reach a signal that was zero up to and at sample t.
template <class N, class L>
RLS_INLINE Mask is_unknown(const Array<N>& residuals, Index size, Index inputs,
                           const Levels<N, L>& levels, Index t) {
  Mask found{};
  if (!some(levels.any_unexcited(t + 1))) return found;
  for (Index i = 0; i < size; ++i)
    found |= ~levels.is_excited(t + 1, i % inputs) & is_nonzero(L::at(residuals, i));
  return found;
}

template <class N, class L>
__attribute__((noinline)) void read(const System<N, L>& system, Index inputs,
                                    const Feed<N, L>& feed, const Levels<N, L>& levels, Index t,
                                    const Readings<N, L>& readings) {
  const auto shrinkage = [&] {
    Pack most{};
    for (Index b = 0; b < packs<L>(system.size); ++b) {
      most = larger(most, system.ridge[b] * value(system.inverse_energies(b)));
    }
    return L::most(most);
  };
  readings.keep(feed, t, [&](Index output, Array<N> to) { system.weights(output, to); }, shrinkage);
  readings.answer(feed, t, [&] {
    const Array<N> residuals = readings.vector;
    system.eliminate(residuals);
    system.outputs.multiply(residuals, system.rhs, system.size, readings.prediction, t);
    const Mask unknown = is_unknown(residuals, system.size, inputs, levels, t);
    return select(unknown, constant<RealOf<N>>(kInfinity), system.spread(residuals));
  });
}

template <class N, class L>
RLS_INLINE void advance(const Horizon<N, L>& horizon, const System<N, L>& system,
                        const State<N, L>& state, const Feed<N, L>& feed, Index t) {
  horizon.advance(
      state, feed, t, [&system](Index output, Array<N> to) { system.weights(output, to); },
      [&system](Array<N> q, Array<N> to, Index row) {
        system.eliminate(q);
        system.outputs.multiply(q, system.rhs, system.size, to, row);
      });
}

template <class N, class L>
class ReadingsReverse {
 public:
  ReadingsReverse(const Call& call, const Levels<N, L>& levels, Arena& arena)
      : levels_(levels),
        size_(size_of(call)),
        inputs_(call.inputs),
        pulled_(arena.array<N>(packs<L>(size_))),
        product_bar_(arena.array<N>(packs<L>(call.outputs) + 1)) {}

  __attribute__((noinline)) void step(const System<N, L>& after, const Feed<N, L>& feed, Index t,
                                      const Signals<N, L>& signals_bar, const System<N, L>& bar,
                                      const Array<N>& query_bar) const {
    const Readings<N, L>& readings_bar = signals_bar.readings;
    const Array<N> vector = readings_bar.vector;
    const bool read = signals_bar.has_weights_bar(feed, t);
    for (Index output = 0; read && output < after.outputs.count; ++output) {
      after.weights(output, vector);
      signals_bar.load_weights_bar(feed, t, output, size_, pulled_);
      conjugate<L>(pulled_, size_);
      after.eliminate(pulled_);
      conjugate<L>(pulled_, size_);
      after.outputs.add_to_column(bar.rhs, output, size_, pulled_);
      bar.subtract_outer(pulled_, vector);
    }
    if (!readings_bar.queries) return;

    Pack spread_bar = mask_query_bar(readings_bar, feed, t, product_bar_);
    after.eliminate(vector);
    spread_bar = only(~is_unknown(vector, size_, inputs_, levels_, t), spread_bar);
    after.outputs.multiply_reverse(vector, after.rhs, size_, product_bar_, pulled_, bar.rhs);
    for (Index b = 0; some(spread_bar != 0) && b < packs<L>(size_); ++b) {
      const N scaled = vector[b] * after.inverse_energies(b);
      pulled_.add(b, scaled * (2 * spread_bar));
      bar.energies.add(b, -inner(scaled * spread_bar, scaled));
    }
    conjugate<L>(pulled_, size_);
    after.back_substitute(pulled_);
    for (Index b = 0; b < packs<L>(size_); ++b) query_bar.add(b, conj(pulled_[b]));
    conjugate<L>(vector, size_);
    bar.subtract_outer(vector, pulled_);
  }

 private:
  const Levels<N, L>& levels_;
  const Index size_;
  const Index inputs_;
  const Array<N> pulled_;
  const Array<N> product_bar_;
};

}  // namespace
}  // namespace rls
