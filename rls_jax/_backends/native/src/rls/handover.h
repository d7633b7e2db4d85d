// Taking a gradient past an ill-conditioned start. See moments.py.
//
// Where the state has just become well determined, its gradient is handed over to the sums R, r and
// Σ|d|², which are linear in the rows. It is handed back to a state from before the trouble.
// An energy that rises by far is such trouble too.
#pragma once

#include "core/moments.h"
#include "rls/rls.h"

namespace rls {
namespace {

template <class N, class L>
class Handover {
  static constexpr const RlsFields& kFields = kRlsFields;
  // What `phases_` holds for the state after a sample, if not zero.
  static constexpr Real kPending = 1;
  static constexpr Real kDue = 2;
  // The gradient for a smaller factor is too small a difference.
  static constexpr Real kSmallFactor = 1.0 / 16;

 public:
  Handover(const Call& call, const Stream<Rls, N, L>& stream, const Blocks& blocks, Arena& arena)
      : stream_(stream),
        rls_(stream.recursion),
        size_(size_of(call)),
        inputs_(call.inputs),
        outputs_{call.outputs},
        bounds_(arena.array<Pack>(blocks.most)),
        phases_(arena.array<Pack>(packs<L>(blocks.spacing))),
        bar_{arena.array<N>(row_start<L>(size_, size_)), arena.array<Pack>(packs<L>(size_)),
             arena.array<N>(outputs_.room(size_)), size_, outputs_},
        power_bar_(arena.array<Pack>(outputs_.room(1))),
        centre_(arena.array<N>(outputs_.room(size_))),
        errors_(arena.array<N>(outputs_.room(1))),
        errors_bar_(arena.array<N>(outputs_.room(1))),
        peaks_(arena.array<Pack>(packs<L>(size_))),
        handed_(arena.array<Pack>(packs<L>(size_))),
        sums_(arena.array<Pack>(packs<L>(size_))),
        a_(arena.array<N>(packs<L>(size_))),
        b_(arena.array<N>(packs<L>(size_))) {}

  // On the way forward: notes at which inflation each channel is to hand over.
  void checkpoint(Index block, Mask restarts, const System<N, L>& system) {
    const State<N, L>& state = stream_.state;
    if (!block) clear(peaks_);
    // A factor for each weight and a floor make the state more than a function of the sums.
    linear_ = rls_.per_sample.per_weight ? Mask{} : least_energy(state) <= kTiny;
    Mask unexcited{};
    for (Index b = 0; b < packs<L>(inputs_); ++b)
      unexcited |= trim<L>(state[kFields.signal_energy][b] == 0, b, inputs_);
    const Pack now = inflation(system, L::any(unexcited));
    // Once it has stopped falling, it is not worth watching.
    const Mask goes_on = block ? ~restarts : Mask{};
    bound_ = only(goes_on & ((bound_ == kUsableInflation) | (now < latest_)), bound_);
    // A leap tells of a tiny factor within the block, whose worst may be over.
    const Mask leapt =
        goes_on & linear_ & (now > larger(splat(kUsableInflation), kInflationStep * latest_));
    bound_ = select(leapt, splat(kUsableInflation), bound_);
    advance(now);
    bounds_.set(block, bound_);
    latest_ = now;
  }

  // In a replay: notes the phase after each sample.
  void begin(Index block) { bound_ = bounds_[block]; }
  RLS_INLINE void watch(Index t, const System<N, L>& after, bool careful) {
    const bool matters = some(bound_ > 0) || (careful && some(linear_));
    L::put(phases_, t,
           matters ? advance(inflation(after, rls_.levels.any_unexcited(t + 1))) : Pack{});
  }

  // On the way back: before the rotations of sample t are reversed,
  RLS_INLINE void exchange(Index t, const System<N, L>& before, const System<N, L>& after,
                           const State<N, L>& bar) {
    for (Index b = 0; b < packs<L>(size_); ++b) peaks_.set(b, larger(peaks_[b], after.energies[b]));
    const Mask rose = linear_ & is_far_below(before, peaks_);
    if (__builtin_expect(some(active_ | rose | (L::at(phases_, t) == kDue)), 0))
      exchange_now(t, after, rose, bar);
  }

  // and after that.
  RLS_INLINE void reverse_sample(Index t, const System<N, L>& before, RowBar<N>& row_bar) {
    if (__builtin_expect(some(active_), 0)) reverse_sums(t, before, row_bar);
  }

  // The rows of T, with the weights E, have the same sums as all the rows before sample t.
  __attribute__((noinline)) void hand_back(const System<N, L>& system, Index t, Mask where,
                                           const State<N, L>& bar) {
    where &= active_;
    if (!some(where)) return;
    const auto system_bar = System<N, L>::of(bar, size_, outputs_);
    for (Index i = 0; i < size_; ++i) {
      const Mask counts = where & rls_.levels.is_excited(t, i % inputs_);
      const Pack energy_bar = reverse_own_row(system, i, only(counts, L::at(system.energies, i)));
      add_at<L>(system_bar.energies, i, only(counts, energy_bar));
      for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b)
        system_bar.row(i).add(b, only(counts, beyond<L>(b_[b], b, i)));
      for (Index b = 0; b < outputs_.packs(); ++b)
        outputs_.add(system_bar.rhs, i, b, only(counts, outputs_.at(errors_bar_, 0, b)));
    }
    for (Index b = 0; b < outputs_.packs(); ++b) {
      outputs_.add(bar[kFields.residual_energy], 0, b, only(where, outputs_.at(power_bar_, 0, b)));
    }
    erase(where, bar_.above, bar_.diagonal, bar_.cross_correlation, power_bar_);
    erase(where, centre_, outputs_.room(size_));
    move_peaks(where, handed_, peaks_);
    product_ = only(~where, product_);
    active_ &= ~where;
  }

 private:
  // Where any energy is far below its peak.
  RLS_INLINE Mask is_far_below(const System<N, L>& system, const Array<Pack>& peaks) const {
    Mask found{};
    for (Index b = 0; b < packs<L>(size_); ++b)
      found |= trim<L>(kRuinousRise * system.energies[b] < peaks[b], b, size_);
    return L::any(found);
  }

  void move_peaks(Mask where, Array<Pack> from, Array<Pack> to) const {
    transform<L>(to, size_, [&](Pack a, Index b) { return larger(a, only(where, from[b])); });
    erase(where, from, packs<L>(size_));
  }

  __attribute__((noinline)) void exchange_now(Index t, const System<N, L>& after, Mask rose,
                                              const State<N, L>& bar) {
    const Pack phase = L::at(phases_, t);
    const Mask held = rls_.levels.is_held_back(stream_.feed, t);
    const Mask harmless = (phase == 0) & ~is_far_below(after, handed_);
    hand_back(after, t + 1, harmless | held | restarted_, bar);
    Mask due = phase == kDue;
    if (some(rose))
      due |= rose & (inflation(after, rls_.levels.any_unexcited(t + 1)) <= kUsableInflation);
    if (some(due & ~held)) hand_over(after, t + 1, due & ~held, bar);
    erase(rose, peaks_, packs<L>(size_));
  }

  __attribute__((noinline)) Pack inflation(const System<N, L>& system, Mask unexcited) const {
    assign<L>(sums_, system.energies, size_);
    for (Index i = 0; i < size_; ++i) {
      const Pack energy = L::at(system.energies, i);
      const Array<N> row = system.row(i);
      for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b)
        sums_.set(b, add_inner(sums_[b], row[b] * energy, row[b]));
    }
    for (Index tap = inputs_; tap < size_; tap += inputs_) {
      for (Index k = 0; k < inputs_; ++k)
        L::put(sums_, tap + k, larger(L::at(sums_, tap + k), L::at(sums_, k)));
    }
    Pack most{};
    for (Index b = 0; b < packs<L>(size_); ++b)
      most = larger(most, sums_[b] * system.inverse_energies(b));
    return select(unexcited, splat(kInfinity), L::most(most));
  }

  // Moves the bound past a state, and returns its phase.
  RLS_INLINE Pack advance(Pack inflation) {
    bound_ = select(linear_ & ~(inflation <= kRuinousInflation), splat(kUsableInflation), bound_);
    const Mask pending = bound_ > 0;
    const Mask due = pending & (inflation <= bound_);
    bound_ = select(due, only(inflation > kHarmlessInflation, inflation / kInflationStep), bound_);
    return select(due, splat(kDue), only(pending, splat(kPending)));
  }

  __attribute__((noinline)) void hand_over(const System<N, L>& system, Index t, Mask where,
                                           const State<N, L>& bar) {
    const auto system_bar = System<N, L>::of(bar, size_, outputs_);
    const auto masked = [&](const Array<N>& v) {
      transform<L>(v, size_, [&](N a, Index) { return only(where, a); });
    };
    Pack product{};
    for (Index output = 0; output < outputs_.count; ++output) {
      system.weights(output, b_);
      masked(b_);
      // rhs = T w, so its gradient goes to T and, through w, to r.
      outputs_.get_column(system_bar.rhs, output, size_, a_);
      transform<L>(a_, size_, [&](N a, Index) { return only(where, -a); });
      system_bar.subtract_outer(a_, b_);
      take_offset(output, where);

      outputs_.get_column(system_bar.rhs, output, size_, a_);
      transform<L>(a_, size_, [&](N a, Index b) { return a * system.inverse_energies(b); });
      system.back_substitute(a_);
      masked(a_);
      const Pack cost_bar = only(where, L::at(bar[kFields.residual_energy], output));
      // With o the offset, w moves by R⁻¹(dr − dR o), and the cost by dΣ|d|² + oᴴ(dR o − 2 dr).
      transform<L>(a_, size_, [&](N a, Index b) { return a - b_[b] * (2 * cost_bar); });
      outputs_.add_to_column(bar_.cross_correlation, output, size_, a_);
      transform<L>(a_, size_, [&](N a, Index b) { return -(a + b_[b] * cost_bar); });
      bar_.add_outer(a_, b_);
      add_at<L>(power_bar_, output, cost_bar);
      product += cost_bar * L::at(rls_.costs, t * outputs_.count + output);
    }
    // With a the columns of T⁻¹, E[i] moves by a[i]ᴴ dR a[i], and row i by the same with the later
    // a.
    for (Index i = 0; i < size_; ++i) {
      const Pack energy = L::at(system.energies, i);
      const Pack energy_bar = L::at(system_bar.energies, i);
      const Pack inverse = 1 / energy;
      product += energy_bar * energy;
      set_unit(a_, i, constant<N>(1));
      system.back_substitute(a_, i);
      set_unit(b_, i, constant<N>(1) * energy_bar);
      for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b)
        b_.add(b, conj(system_bar.row(i)[b]) * inverse);
      system.back_substitute(b_, i + 1);
      masked(a_);
      masked(b_);
      bar_.add_outer(a_, b_);
    }
    erase(where, system_bar.triangle, system_bar.energies, system_bar.rhs,
          bar[kFields.residual_energy]);
    move_peaks(where, peaks_, handed_);
    product_ += only(where, product);
    active_ |= where;
  }

  // The sums are of d − xᵀ·centre, so that a level in d does not cancel. The centre is the weights
  // at the latest handover, since earlier ones can be wild. Turns those in b_ into their offset.
  void take_offset(Index output, Mask where) const {
    transform<L>(a_, size_, [&](N, Index b) { return only(~active_, b_[b]); });
    outputs_.add_to_column(centre_, output, size_, a_);
    outputs_.get_column(centre_, output, size_, a_);
    transform<L>(b_, size_, [&](N weight, Index b) { return only(where, weight - a_[b]); });
  }

  __attribute__((noinline)) void reverse_sums(Index t, const System<N, L>& before,
                                              RowBar<N>& row_bar) {
    const Feed<N, L>& feed = stream_.feed;
    const Row<N> row = feed.row(t);
    const Pack factor = L::at(feed.factor, t);
    assign<L>(a_, row.x, size_);
    const Pack weight_bar = reverse_row(from<L>(feed.d, t * outputs_.count), row.weight);
    for (Index b = 0; b < packs<L>(size_); ++b) row_bar.x.add(b, b_[b]);
    for (Index b = 0; b < outputs_.packs(); ++b)
      outputs_.add(row_bar.d, 0, b, outputs_.at(errors_bar_, 0, b));
    row_bar.weight += weight_bar;

    // λ scales all the earlier rows, whose share of the product is what this one leaves.
    Pack factor_bar = (product_ - row.weight * weight_bar) / factor;
    const Mask small = active_ & (factor < kSmallFactor);
    if (some(small)) factor_bar = select(small, product_with(before, t), factor_bar);
    row_bar.forgetting += only(active_ & row.seen, factor_bar);
    product_ = only(active_, factor_bar * factor);
    restarted_ = factor <= kRestart;
    bar_.fade(factor, bar_);
    transform<L>(handed_, size_, [&](Pack a, Index) { return a * factor; });
    transform<L>(power_bar_, outputs_.count, [&](Pack a, Index) { return a * factor; });
  }

  Pack product_with(const System<N, L>& system, Index t) const {
    Pack sum{};
    for (Index i = 0; i < size_; ++i) {
      const Pack term = L::at(system.energies, i) * reverse_own_row(system, i, Pack{});
      sum += only(rls_.levels.is_excited(t, i % inputs_), term);
    }
    for (Index b = 0; b < outputs_.packs(); ++b)
      sum += outputs_.total(outputs_.at(power_bar_, 0, b) * outputs_.at(rls_.costs, t, b));
    return sum;
  }

  // For the regressor in a_. Sets b_ and errors_bar_ to the gradients for x and d, and returns that
  // for the weight.
  __attribute__((noinline)) Pack reverse_row(const Array<N> d, Pack weight) const {
    outputs_.multiply(a_, centre_, size_, errors_, 0);
    Pack weight_bar{};
    for (Index b = 0; b < outputs_.packs(); ++b) {
      const N error = outputs_.at(d, 0, b) - outputs_.at(errors_, 0, b);
      const N pulled = error * outputs_.at(power_bar_, 0, b);
      outputs_.put(errors_, 0, b, error);
      outputs_.put(errors_bar_, 0, b, pulled * (2 * weight));
      weight_bar += outputs_.total(inner(pulled, error));
    }
    clear(b_);
    weight_bar += bar_.reverse_row(a_, errors_, weight, b_, errors_bar_);
    for (Index i = 0; i < size_; ++i) {
      N sum{};
      for (Index b = 0; b < outputs_.packs(); ++b)
        sum = add_product(sum, outputs_.at(errors_bar_, 0, b), conj(outputs_.at(centre_, i, b)));
      add_at<L>(b_, i, -outputs_.total(sum));
    }
    return weight_bar;
  }

  Pack reverse_own_row(const System<N, L>& system, Index i, Pack weight) const {
    set_unit(a_, i, constant<N>(1));
    for (Index b = first_pack<L>(i); b < packs<L>(size_); ++b) a_.add(b, system.row(i)[b]);
    return reverse_row(from<L>(system.rhs, i * outputs_.count), weight);
  }

  static void set_unit(const Array<N>& v, Index i, N element) {
    clear(v);
    L::put(v, i, element);
  }

  template <class T>
  static void erase(Mask where, Array<T> array, Index count) {
    for (Index b = 0; b < count; ++b) array.set(b, only(~where, array[b]));
  }

  void erase(Mask where, Array<N> triangle, Array<Pack> diagonal, Array<N> columns,
             Array<Pack> powers) const {
    erase(where, triangle, row_start<L>(size_, size_));
    erase(where, diagonal, packs<L>(size_));
    erase(where, columns, packs<L>(size_ * outputs_.count));
    erase(where, powers, outputs_.packs());
  }

  const Stream<Rls, N, L>& stream_;
  const Rls<N, L>& rls_;
  const Index size_;
  const Index inputs_;
  const Outputs<L> outputs_;
  const Array<Pack> bounds_;  // At each checkpoint.
  const Array<Pack> phases_;
  const Moments<N, L> bar_;
  const Array<Pack> power_bar_;
  const Array<N> centre_;
  const Array<N> errors_;
  const Array<N> errors_bar_;
  const Array<Pack> peaks_;   // The largest energies that the rotations' gradient has met,
  const Array<Pack> handed_;  // and the same for that of the sums, faded like it.
  const Array<Pack> sums_;
  const Array<N> a_;
  const Array<N> b_;
  Mask linear_{};
  Mask active_{};     // Where the sums have a gradient.
  Mask restarted_{};  // Where next to nothing is left of it.
  Pack product_{};    // Of that gradient with the sums themselves.
  Pack bound_{};      // Zero if there is no need to hand over.
  Pack latest_{};     // The inflation at the latest checkpoint.
};

}  // namespace
}  // namespace rls
