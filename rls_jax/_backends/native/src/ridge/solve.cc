// The entry of `RidgeRLS`. The build compiles it for each instruction set and precision.

#include "ridge/reverse.h"

namespace rls::RLS_TARGET {

bool solve_ridge(const Call& call, Plan plan, Index begin, Index end) {
  if (call.mode == kCotangent)
    return solve_reverse<Ridge, RidgeReverse>(call, plan.layout, begin, end);
  return solve_forward<Ridge>(call, plan.layout, begin, end);
}

}  // namespace rls::RLS_TARGET
