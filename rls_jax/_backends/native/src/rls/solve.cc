// The entry of `RLS`. The build compiles it for each instruction set and precision.

#include "rls/reverse.h"
#include "rls/shared_input.h"

namespace rls::RLS_TARGET {
namespace {

template <class N>
bool solve(const Call& call, Plan plan, Index begin, Index end) {
  if (call.mode == kRun && plan.shared_input) {
    const SharedInput<N> shared(call, begin, end);
    if (shared.applies()) return shared.run();
  }
  return solve_forward<Rls>(call, plan.layout, begin, end);
}

}  // namespace

bool solve_rls(const Call& call, Plan plan, Index begin, Index end) {
  if (call.mode == kCotangent) return solve_reverse<Rls, RlsReverse>(call, plan.layout, begin, end);
  return call.complex ? solve<Complex<Pack>>(call, plan, begin, end)
                      : solve<Pack>(call, plan, begin, end);
}

}  // namespace rls::RLS_TARGET
