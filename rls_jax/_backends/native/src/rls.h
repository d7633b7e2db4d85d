// Exponentially weighted recursive least squares. See rls.py.
#pragma once

#include "factored.h"
#include "guard.h"

namespace rls {
namespace {

template <class N, class L>
class Rls {
  using R = RealOf<N>;

 public:
  enum { kSignalEnergy = kEnergies + 1, kFaded, kResidualEnergy, kDegrees, kRows };

  Rls(const Call& call, Arena& arena)
      : taps(call.taps),
        inputs(call.inputs),
        size(taps * inputs),
        delays(call.delays),
        power(arena.array<R>(packs<L>(inputs))),
        factors_(arena.array<R>(padded_packs(size, L::kWidth))),
        firsts_(arena.array<R>(padded_packs(size, L::kWidth))),
        floors_(arena.array<R>(padded_packs(size, L::kWidth))),
        factored_(size, arena) {}

  RLS_INLINE Output<N> step(const State& state, const Row<N>& row) {
    const Array<R> settings = state[kSettings], cost = state[kResidualEnergy];
    const Array<R> degrees = state[kDegrees], rows = state[kRows];
    const Mask underflowed = listen<true>(state, row);
    const R floor = L::at(settings, kRegularizationFloor), one = constant<R>(1);
    Mask lifted{};
    const auto forget = [&](Index b, R energy) RLS_LAMBDA {
      Mask here;
      energy = rule(b).apply(energy, floor, here);
      lifted |= trim<L>(here, b, size);
      return energy;
    };
    Output<N> output =
        factored_.measure(state, row, forget, [](R energy) RLS_LAMBDA { return energy; });

    const Mask enough = value(L::at(rows, 0)) >= Real(size);
    const R forgetting = select(row.seen, row.forgetting, one);
    L::put(cost, 0,
           forgetting * L::at(cost, 0) +
               only(row.seen, inner(row.d - output.prediction, output.posterior_error)));
    L::put(degrees, 0, forgetting * L::at(degrees, 0) + only(row.seen & enough, one));
    L::put(rows, 0, L::at(rows, 0) + only(row.seen & ~enough, one));
    output.guarded = L::any((lifted & enough) | underflowed);
    return output;
  }

  // Sets each signal's power and rule, and with Commit moves its own state on.
  template <bool Commit>
  RLS_INLINE Mask listen(const State& state, const Row<N>& row) {
    const Array<R> settings = state[kSettings], energies = state[kSignalEnergy],
                   fades = state[kFaded];
    any_audible = measure_power(row);
    Mask underflowed{};
    for (Index b = 0; b < packs<L>(inputs); ++b) {
      const R energy = energies[b], faded = fades[b];
      const Mask audible = value(power[b]) >= kQuietest, silent = is_silent(audible);
      const R factor = fade_factor(faded, trim<L>(silent, b, inputs), row.forgetting,
                                   L::at(settings, kSilentFade));
      const R next =
          select(audible, row.forgetting * energy + power[b] * constant<R>(Real(1) / taps), energy);
      factors_.set(b, factor);
      firsts_.set(b, first_energy(energy, audible, power[b], L::at(settings, kDefaultShare)));
      floors_.set(b, next * constant<R>(kEpsilon));
      if constexpr (Commit) {
        energies.set(b, select(row.seen, next, energy));
        fades.set(b, select(row.seen, select(silent, faded * factor, constant<R>(1)), faded));
      }
      underflowed |= trim<L>(~audible & is_nonzero(row.x[b]), b, inputs);
    }
    for (Index j = inputs; inputs > 1 && j < size; ++j) {
      for (const Array<R>& array : {factors_, firsts_, floors_})
        L::put(array, j, L::at(array, j - inputs));
    }
    return underflowed;
  }

  RLS_INLINE Mask is_silent(Mask audible) const { return delays ? ~audible : ~any_audible; }

  RLS_INLINE Forgetting<R> rule(Index b) const {
    if (inputs == 1) return {L::at(factors_, 0), L::at(firsts_, 0), L::at(floors_, 0)};
    return {factors_[b], firsts_[b], floors_[b]};
  }

  const Index taps, inputs, size;
  const bool delays;
  const Array<R> power;
  Mask any_audible;

 private:
  RLS_INLINE Mask measure_power(const Row<N>& row) const {
    if (inputs == 1) {
      R sum{};
      for (Index b = 0; b < packs<L>(taps); ++b) sum = sum + abs2(trim<L>(row.x[b], b, taps));
      power.set(0, sum = L::total(sum));
      return value(sum) >= kQuietest;
    }
    Mask audible{};
    for (Index b = 0; b < packs<L>(inputs); ++b) {
      R sum{};
      for (Index m = 0; m < taps; ++m) sum = sum + abs2(from<L>(row.x, m * inputs)[b]);
      power.set(b, sum = trim<L>(sum, b, inputs));
      audible |= value(sum) >= kQuietest;
    }
    return L::any(audible);
  }

  const Array<R> factors_, firsts_, floors_;
  const Factored<N, L> factored_;
};

}  // namespace
}  // namespace rls
