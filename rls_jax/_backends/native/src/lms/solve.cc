// The entry of `LMS` and `NLMS`. The build compiles it for each instruction set and precision.

#include "lms/lms.h"

namespace rls::RLS_TARGET {

bool solve_lms(const Call& call, Plan plan, Index begin, Index end) {
  return solve_forward<Lms>(call, plan.layout, begin, end);
}

}  // namespace rls::RLS_TARGET
