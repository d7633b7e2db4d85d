// The entries of all filters but `RLS`. The build compiles them for each instruction set and
// precision. Apart, each would compile the runtime's templates again.

#include "kalman/kalman.h"
#include "lattice/reverse.h"
#include "lms/lms.h"
#include "ridge/reverse.h"
#include "window/windows.h"

namespace rls::RLS_TARGET {

bool solve_kalman(const Call& call, Layout layout, Index begin, Index end) {
  return solve_forward<Kalman>(call, layout, begin, end);
}

bool solve_lattice(const Call& call, Layout layout, Index begin, Index end) {
  if (call.mode != kCotangent) return solve_forward<Lattice>(call, layout, begin, end);
  return call.complex
             ? run_reverse<Lattice, LatticeReverse, Complex<Pack>, AcrossChannels>(call, begin, end)
             : run_reverse<Lattice, LatticeReverse, Pack, AcrossChannels>(call, begin, end);
}

bool solve_lms(const Call& call, Layout layout, Index begin, Index end) {
  return solve_forward<Lms>(call, layout, begin, end);
}

bool solve_ridge(const Call& call, Layout layout, Index begin, Index end) {
  if (call.mode == kCotangent) return solve_reverse<Ridge, RidgeReverse>(call, layout, begin, end);
  return solve_forward<Ridge>(call, layout, begin, end);
}

bool solve_window(const Call& call, Layout, Index begin, Index end) {
  return call.complex ? Windows<Complex<Pack>>(call, begin, end).run()
                      : Windows<Pack>(call, begin, end).run();
}

}  // namespace rls::RLS_TARGET
