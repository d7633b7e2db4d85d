// The entry of `Kalman`. The build compiles it for each instruction set and precision.

#include "kalman/kalman.h"

namespace rls::RLS_TARGET {

bool solve_kalman(const Call& call, Plan plan, Index begin, Index end) {
  return solve_forward<Kalman>(call, plan.layout, begin, end);
}

}  // namespace rls::RLS_TARGET
