// A forgetting factor for each weight: R ← Λ^½ R Λ^½ with the weights held still. See
// `givens.scale_per_weight`.
#pragma once

#include "rls/levels.h"
#include "rls/trace.h"

namespace rls {
namespace {

template <class N, class L>
class ScalePerWeight {
  using R = RealOf<N>;
  static constexpr const RlsFields& kFields = kRlsFields;

 public:
  ScalePerWeight(const Call& call, const Levels<N, L>& levels, Arena& arena)
      : levels_(levels),
        size_(size_of(call)),
        inputs_(call.inputs),
        roots_(arena.array<R>(packs<L>(size_))),
        weights_(arena.array<N>(call.per_weight ? call.outputs * packs<L>(size_) : 0)),
        roots_bar_(arena.array<Pack>(packs<L>(size_))),
        weights_bar_(arena.array<N>(call.per_weight ? call.outputs * packs<L>(size_) : 0)) {}

  // The limits of row i. A weight's own factor gives way where its signal's is held, or is zero.
  RLS_INLINE Limits<R> limits(const State<N, L>& state, Index t, Index i, Index signal) const {
    Limits<R> limits = levels_.limits(t, signal);
    limits.forgetting =
        select(is_own(state, limits.forgetting, t, i), own(state, i), limits.forgetting);
    return limits;
  }

  void apply(const State<N, L>& state, const System<N, L>& system, Index t) const {
    for (Index b = 0; b < packs<L>(size_); ++b) roots_.set(b, constant<R>(1));
    for (Index i = 0; i < size_; ++i) L::put(roots_, i, root(decay_of(state, system, t, i).factor));
    clear(weights_);
    for (Index i = size_ - 1; i >= 0; --i) {
      const Array<N> row = system.row(i);
      const R own_root = L::at(roots_, i);
      const R inverse = reciprocal(own_root);
      for (Index output = 0; output < system.outputs.count; ++output) {
        const Array<N> weights = of_output(weights_, output);
        const bool last = output + 1 == system.outputs.count;
        N along{};
        N moved{};
        for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b) {
          const N change = row[b] * ((roots_[b] - own_root) * inverse);
          along = add_product(along, row[b], weights[b]);
          moved = add_product(moved, change, weights[b]);
          if (last) row.add(b, change);
        }
        const Index place = i * system.outputs.count + output;
        const N rhs = L::at(system.rhs, place);
        L::put(weights, i, rhs - L::total(along));
        L::put(system.rhs, place, rhs + L::total(moved));
      }
    }
  }

  // The reverse of the latest `apply`, which started from `before`.
  void reverse(const State<N, L>& state, const System<N, L>& before, Index t,
               const State<N, L>& bar, const Array<Pack>& signal_bars, Pack& least_bar) const {
    clear(roots_bar_);
    clear(weights_bar_);
    for (Index i = 0; i < size_; ++i) {
      for (Index output = 0; output < before.outputs.count; ++output)
        reverse_row(before, i, output, bar);
      const Decay decay = decay_of(state, before, t, i);
      const Pack factor_bar = L::at(roots_bar_, i) / (2 * L::at(roots_, i));
      const Pack floored_bar = only(decay.floored, factor_bar / L::at(before.energies, i));
      least_bar += only(decay.by_user, floored_bar);
      add_at<L>(bar[kFields.energies], i, -floored_bar * decay.factor);
      reverse_limits(state, t, i, only(decay.free, factor_bar), bar, signal_bars);
    }
  }

  // Sends the gradient for the factor of row i to where that came from.
  RLS_INLINE void reverse_limits(const State<N, L>& state, Index t, Index i, Pack factor_bar,
                                 const State<N, L>& bar, const Array<Pack>& signal_bars) const {
    const Mask owned = is_own(state, levels_.limits(t, i % inputs_).forgetting, t, i);
    add_at<L>(bar[kFields.per_weight], i, only(owned, factor_bar));
    add_at<L>(signal_bars, i % inputs_, only(~owned, factor_bar));
  }

 private:
  // What a row's energy really fades by.
  struct Decay {
    R factor;
    Mask free;     // Where that is its limits' factor,
    Mask floored;  // and where it is what a hold allows. Elsewhere it is 1.
    Mask by_user;  // Whether that hold is the user's floor.
  };

  static RLS_INLINE R own(const State<N, L>& state, Index i) {
    return L::at(state[kFields.per_weight], i);
  }
  RLS_INLINE Mask is_own(const State<N, L>& state, R of_signal, Index t, Index i) const {
    return levels_.passes[t] & (value(of_signal) > 0) & ~(value(own(state, i)) < value(of_signal));
  }

  RLS_INLINE Decay decay_of(const State<N, L>& state, const System<N, L>& system, Index t,
                            Index i) const {
    const Limits<R> own_limits = limits(state, t, i, i % inputs_);
    const R factor = own_limits.forgetting;
    const R energy = L::at(system.energies, i);
    const R least = at_least(least_energy(state), least_held(energy, own_limits.hold));
    const Mask update = value(factor) > 0;
    const Mask held = value(factor) * value(energy) < value(least);
    const Mask floored = update & held & (value(least) < value(energy));
    const R otherwise = select(floored, least * reciprocal(energy), constant<R>(1));
    return {select(update & ~held, factor, otherwise), update & ~held, floored,
            value(least) == value(least_energy(state))};
  }

  RLS_INLINE Array<N> of_output(const Array<N>& vectors, Index output) const {
    return vectors.skip(output * packs<L>(size_) * kLanes);
  }

  // For one output. The first also takes the row's own gradient back.
  RLS_INLINE void reverse_row(const System<N, L>& before, Index i, Index output,
                              const State<N, L>& bar) const {
    const Array<N> row = before.row(i);
    const Array<N> row_bar = row_of<L>(bar[kFields.triangle], i, size_);
    const Array<N> weights = of_output(weights_, output);
    const Array<N> weights_bar = of_output(weights_bar_, output);
    const Pack own_root = L::at(roots_, i);
    const Pack inverse = 1 / own_root;
    const Index place = i * before.outputs.count + output;
    const N rhs_bar = L::at(bar[kFields.rhs], place);
    const N weight_bar = L::at(weights_bar, i);
    Pack own_bar{};
    for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b) {
      const Pack ratio = (roots_[b] - own_root) * inverse;
      const N change_bar = add_product(output ? N{} : row_bar[b], rhs_bar, conj(weights[b]));
      const Pack ratio_bar = inner(change_bar, row[b]) * inverse;
      roots_bar_.add(b, ratio_bar);
      own_bar = fused(ratio_bar, roots_[b], own_bar);
      weights_bar.add(b, conj(row[b]) * (rhs_bar * ratio - weight_bar));
      row_bar.add(b,
                  beyond<L>(add_product(change_bar * ratio, -weight_bar, conj(weights[b])), b, i));
    }
    add_at<L>(roots_bar_, i, -L::total(own_bar) * inverse);
    L::put(bar[kFields.rhs], place, rhs_bar + weight_bar);
  }

  const Levels<N, L>& levels_;
  const Index size_;
  const Index inputs_;
  const Array<R> roots_;
  const Array<N> weights_;
  const Array<Pack> roots_bar_;
  const Array<N> weights_bar_;
};

}  // namespace
}  // namespace rls
