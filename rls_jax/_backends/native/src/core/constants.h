// The constants that the kernels share with Python, which explains them. A test holds each equal to
// the expression beside it.
#pragma once

#include <algorithm>

#include "simd/numbers.h"

namespace rls {
namespace {

// The guard.
constexpr Real kQuietest = kTiny / kEpsilon;               // guard.quietest(dtype)
constexpr Real kRestart = kEpsilon * kEpsilon * kEpsilon;  // guard.least_factor(dtype)
constexpr Real kSilentFade = 1e-3;                         // guard.SILENT_FADE
constexpr Real kGapLimit = kEpsilon * kEpsilon;            // guard.gap_limit(dtype)
constexpr Real kFloorShare = 1.0 / 16;                     // guard.FLOOR_SHARE
constexpr Real kHeldShare = 1.0 / 4;                       // guard.FLOOR_SHARE**0.5
constexpr Real kFirstFloorExponent = 0.75;                 // guard.FIRST_FLOOR_EXPONENT
constexpr Real kHeadroom = 16;                             // guard.HEADROOM
constexpr Real kLead = 2048;                               // guard.LEAD
constexpr Real kToleratedError = 3e-3;                     // guard.TOLERATED_ERROR

// The limiter.
constexpr Real kUncertain = 10;  // limiter.UNCERTAIN
constexpr Real kUnknown = 3000;  // limiter.UNKNOWN

// The handover.
constexpr Real kUsableInflation = 1e5;   // moments.USABLE_INFLATION
constexpr Real kInflationStep = 16;      // moments.INFLATION_STEP
constexpr Real kHarmlessInflation = 16;  // moments.HARMLESS_INFLATION
constexpr Real kRuinousInflation = 1e7;  // moments.RUINOUS_INFLATION
constexpr Real kRuinousRise = 1e6;       // moments.RUINOUS_RISE

// Single filters.
constexpr Real kSteep = 0.5;                                      // givens.STEEP
constexpr Real kStartingShare = 1e-4;                             // lattice.STARTING_SHARE
constexpr Real kLeastLoading = 2;                                 // ridge.LEAST_LOADING
constexpr Real kTrustedHitRate = 0.5;                             // onsets.TRUSTED_HIT_RATE
constexpr Real kHitMemory = 32;                                   // onsets.HIT_MEMORY
constexpr Real kRounding = std::max<Real>(16 * kEpsilon, 1e-12);  // sliding_window.rounding(dtype)

}  // namespace
}  // namespace rls
