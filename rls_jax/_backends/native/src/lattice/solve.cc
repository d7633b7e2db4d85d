// The entry of `LatticeRLS`. The build compiles it for each instruction set and precision.

#include "lattice/reverse.h"

namespace rls::RLS_TARGET {

bool solve_lattice(const Call& call, Plan plan, Index begin, Index end) {
  if (call.mode != kCotangent) return solve_forward<Lattice>(call, plan.layout, begin, end);
  return call.complex
             ? run_reverse<Lattice, LatticeReverse, Complex<Pack>, AcrossChannels>(call, begin, end)
             : run_reverse<Lattice, LatticeReverse, Pack, AcrossChannels>(call, begin, end);
}

}  // namespace rls::RLS_TARGET
