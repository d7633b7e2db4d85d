// The entry of `RLS`. The build compiles it for each instruction set and precision.

#include "rls/reverse.h"

namespace rls::RLS_TARGET {

bool solve_rls(const Call& call, Layout layout, Index begin, Index end) {
  if (call.mode == kCotangent) return solve_reverse<Rls, RlsReverse>(call, layout, begin, end);
  return solve_forward<Rls>(call, layout, begin, end);
}

}  // namespace rls::RLS_TARGET
