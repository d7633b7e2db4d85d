// One call from XLA, in plain data: what the handler and the kernels agree on.
//
// This header is compiled for every instruction set, so its functions are static: the linker must
// never hand the handler a copy that was built for a wider one.
#pragma once

#include "runtime/fields.h"

namespace rls {

enum Mode { kRun, kTangent, kCotangent, kModes };

// A history this sparse is read between blocks, and leaves their loops as they are.
constexpr Index kSparseHistory = 32;

// As many axes as NumPy 1 allowed.
constexpr int kMaxRank = 32;

struct Buffer {
  char* data;
  Index count;              // Elements per channel. An empty derivative is zero, or not wanted.
  Index strides[kMaxRank];  // In bytes, and zero along the axes that are broadcast.
};

// How two_stacks.py cuts a sliding window's rows. The window is zero in any other call.
struct Cuts {
  Index window;
  Index stride;
  Index period;
  Index periods;  // Those in which windows end. The earlier ones only hold their rows.
};
constexpr Index kEarlierPeriods = 2;

struct Call {
  Kind kind;
  Mode mode;
  bool complex;
  bool delays;  // Whether the filter declares taps.
  bool elapse;  // Whether time passes over a missing row.
  bool per_weight;
  bool packed;  // Whether the triangle of RLS comes without its diagonal and what lies below it.
  bool queries;
  bool limits;        // Whether predictions are limited.
  bool exact_error;   // Whether there is a buffer for it.
  bool has_restarts;  // Whether there are buffers for them,
  bool any_restart;   // and whether any row has one.
  Index taps;
  Index inputs;
  Index outputs;
  Index every;  // The samples from one entry of the history to the next. Zero keeps none.
  Index horizon;
  Index samples;
  Index length;  // Samples from here on are padding.
  Index ahead;   // The last samples, which give signals but leave the state as it was.
  Cuts cuts;
  int rank;
  Index shape[kMaxRank];
  Buffer in[kMaxSlots];
  Buffer out[kMaxSlots];
  Buffer in_derivative[kMaxSlots];
  Buffer out_derivative[kMaxSlots];
  // Only a call with a factor for each sample has these: where to restart, and from which state.
  Buffer restarts;
  Buffer fresh[kMaxSlots];
  Buffer fresh_derivative[kMaxSlots];
  Buffer tally;  // Per channel: the samples at which the guard acted, and any infinite input.
};

// What the lanes of a SIMD register hold.
enum Layout { kAcrossChannels, kAcrossTaps };

// Runs channels [begin, end). False if memory ran out.
using Solve = bool(const Call&, Layout, Index begin, Index end);

static inline Index size_of(const Call& call) { return call.taps * call.inputs; }

static inline bool reads_densely(const Call& call) {
  return call.queries || (call.every && call.every < kSparseHistory);
}

// The sets of weights that the state keeps for a horizon.
static inline Index past_of(const Call& call) { return call.horizon > 1 ? call.horizon : 0; }

// The samples after which the row at the horizon is a query. A reverse pass needs all the weights,
// and a restart would outdate the answers.
static inline Index queried_of(const Call& call) {
  const bool any = call.horizon > 1 && call.mode != kCotangent && call.length > call.horizon;
  return any && !call.any_restart ? call.length - call.horizon : 0;
}

// The samples that the state takes in.
static inline Index kept_of(const Call& call) {
  return call.length < call.samples - call.ahead ? call.length : call.samples - call.ahead;
}

static inline Index count_of(const Call& call, Extent extent) {
  switch (extent) {
    case kOne:
      return 1;
    case kPerSetting:
      return fields_of(call.kind).setting_count;
    case kPerSignal:
      return call.inputs;
    case kPerWeight:
      return size_of(call);
    case kPerOutput:
      return call.outputs;
    case kPerWeightAndOutput:
      return size_of(call) * call.outputs;
    case kInitial:
      return call.kind == kRidge ? 0 : size_of(call) * call.outputs;
    case kTriangleByRows:
      return call.packed ? size_of(call) * (size_of(call) - 1) / 2 : size_of(call) * size_of(call);
    case kTriangleByColumns:
      return size_of(call) * size_of(call);
    case kIfPerWeight:
      return call.per_weight ? size_of(call) : 0;
    case kIfPerSignal:
      return call.per_weight && call.kind == kRls ? call.inputs : 0;
    case kDelayed:
      return call.kind == kLattice ? 0 : size_of(call) - call.inputs;
    case kIfHorizon:
      return call.horizon > 1;
    case kPastWeights:
      return past_of(call) * call.outputs * size_of(call);
    case kPastOutputs:
      return past_of(call) * call.outputs;
  }
  return 0;
}

// The elements that a signal has in the first samples.
static inline Index count_of(const Call& call, Signal signal, Index samples) {
  const Index queries = call.queries ? samples : 0;
  const Index entries = call.every ? samples / call.every : 0;
  switch (signal) {
    case kVariance:
      return samples;
    case kQueryPrediction:
      return queries * call.outputs;
    case kQueryVariance:
      return queries;
    case kHistory:
      return entries * call.outputs * size_of(call);
    case kShrinkage:
      return entries;
    case kExactError:
      return call.exact_error ? samples * call.outputs : 0;
    default:
      return samples * call.outputs;
  }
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
