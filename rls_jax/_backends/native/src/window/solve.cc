// The entry of `SlidingWindowRLS`. The build compiles it for each instruction set and precision.

#include "window/windows.h"

namespace rls::RLS_TARGET {

bool solve_window(const Call& call, Plan, Index begin, Index end) {
  return call.complex ? Windows<Complex<Pack>>(call, begin, end).run()
                      : Windows<Pack>(call, begin, end).run();
}

}  // namespace rls::RLS_TARGET
