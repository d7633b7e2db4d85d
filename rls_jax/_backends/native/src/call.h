// One call from XLA, in plain data: what the handler and the kernels agree on.
//
// This header is compiled for every instruction set, so its functions are static: the linker must
// never hand the handler a copy that was built for a wider one.
#pragma once

#include <cstdint>

namespace rls {

using Index = std::int64_t;

enum Kind { kRls, kLattice, kKalman, kLms, kNlms, kKinds };
enum Mode { kRun, kTangent, kCotangent, kModes };

// The buffers, in order. From kLine on, the inputs and the outputs are the leaves of the state.
enum Input { kX, kD, kForgetting, kSettings };
enum Signal { kPrediction, kError, kPosteriorError, kVariance };
enum { kLine = 4, kGap, kCore, kMaxSlots = 20, kMaxRank = 32, kSettingCount = 4 };

struct Buffer {
  char* data;
  Index count;              // Elements per channel. An empty derivative is zero, or not wanted.
  Index strides[kMaxRank];  // In bytes, and zero along the axes that are broadcast.
};

struct Call {
  Kind kind;
  Mode mode;
  bool complex;
  bool delays;  // Whether the filter declares taps.
  Index taps, inputs;
  Index samples, length;  // Samples from `length` on are padding.
  int rank;
  Index shape[kMaxRank];
  Buffer in[kMaxSlots], out[kMaxSlots];
  Buffer in_derivative[kMaxSlots], out_derivative[kMaxSlots];
  Buffer tally;  // Per channel: the samples at which the guard acted, and any infinite input.
};

// What the lanes of a SIMD register hold.
enum Layout { kAcrossChannels, kAcrossTaps };
struct Plan {
  Layout layout;
  bool shared_input;  // Try one factorization for all the channels first.
};

// Runs channels [begin, end). False if memory ran out.
using Solve = bool(const Call&, Plan, Index begin, Index end);

enum Element { kNumber, kReal, kCount };
enum Extent { kOne, kPerSignal, kPerWeight, kTriangle, kDelayed };
struct Field {
  Element element;
  Extent extent;
};

// The leaves of a state from kLine on, in the order of the Python classes.
struct Fields {
  int slots;
  Field at[kMaxSlots];
};

static inline Fields fields_of(Kind kind) {
  Fields fields{kLine, {}};
  auto add = [&](Element element, Extent extent, int times = 1) {
    while (times--) fields.at[fields.slots++] = {element, extent};
  };
  add(kNumber, kDelayed), add(kCount, kOne);
  add(kNumber, kPerWeight, kind == kLattice ? 5 : 1);
  if (kind == kRls || kind == kKalman) add(kNumber, kTriangle), add(kReal, kPerWeight);
  if (kind == kRls) add(kReal, kPerSignal, 2), add(kReal, kOne, 2), add(kCount, kOne);
  if (kind == kLattice) add(kReal, kPerWeight, 3), add(kReal, kOne, 3), add(kCount, kOne, 2);
  if (kind == kNlms) add(kReal, kOne);
  return fields;
}

static inline Index count_of(const Call& call, Extent extent) {
  const Index size = call.taps * call.inputs;
  switch (extent) {
    case kOne:
      return 1;
    case kPerSignal:
      return call.inputs;
    case kPerWeight:
      return size;
    case kTriangle:
      return size * size;
    case kDelayed:
      return call.kind == kLattice ? 0 : size - call.inputs;
  }
  return 0;
}

// Where a channel, numbered in row-major order, starts in a buffer.
static inline char* address(const Call& call, const Buffer& buffer, Index channel) {
  char* at = buffer.data;
  for (int axis = call.rank - 1; axis > 0; --axis) {
    at += channel % call.shape[axis] * buffer.strides[axis];
    channel /= call.shape[axis];
  }
  return call.rank ? at + channel * buffer.strides[0] : at;
}

}  // namespace rls
