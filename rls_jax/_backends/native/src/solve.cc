// The kernels for one instruction set and one precision, which the build sets through RLS_SOLVE,
// RLS_REAL and RLS_BYTES.

#include "kalman.h"
#include "lattice_reverse.h"
#include "lms.h"
#include "rls_reverse.h"
#include "shared_input.h"
#include "windows.h"

namespace rls {
namespace {

template <class N, class L>
bool forward(const Call& call, Index begin, Index end) {
  switch (call.kind) {
    case kRls:
      return run_forward<Rls, N, L>(call, begin, end);
    case kLattice:
      return run_forward<Lattice, N, L>(call, begin, end);
    case kKalman:
      return run_forward<Kalman, N, L>(call, begin, end);
    default:
      return run_forward<Lms, N, L>(call, begin, end);
  }
}

template <class N>
bool reverse(const Call& call, Layout layout, Index begin, Index end) {
  if (call.kind == kLattice) {
    return run_reverse<Lattice, LatticeReverse, N, AcrossChannels>(call, begin, end);
  }
  return layout == kAcrossTaps ? run_reverse<Rls, RlsReverse, N, AcrossTaps>(call, begin, end)
                               : run_reverse<Rls, RlsReverse, N, AcrossChannels>(call, begin, end);
}

template <class N, class WithTangent>
bool solve(const Call& call, Plan plan, Index begin, Index end) {
  if (call.cuts.window) return Windows<N>(call, begin, end).run();
  if (call.mode == kCotangent) return reverse<N>(call, plan.layout, begin, end);
  if (call.mode == kTangent) {
    return plan.layout == kAcrossTaps ? forward<WithTangent, AcrossTaps>(call, begin, end)
                                      : forward<WithTangent, AcrossChannels>(call, begin, end);
  }
  if (plan.shared_input) {
    const SharedInput<N> shared(call, begin, end);
    if (shared.applies()) return shared.run();
  }
  return plan.layout == kAcrossTaps ? forward<N, AcrossTaps>(call, begin, end)
                                    : forward<N, AcrossChannels>(call, begin, end);
}

}  // namespace

bool RLS_SOLVE(const Call& call, Plan plan, Index begin, Index end) {
  return call.complex ? solve<Complex<Pack>, Complex<Dual>>(call, plan, begin, end)
                      : solve<Pack, Dual>(call, plan, begin, end);
}

}  // namespace rls
