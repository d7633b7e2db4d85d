// The buffers of a call, by name. This is the only place that knows their order.
//
// Python asks for the names (see `describe`), which are those of its own fields. The handler checks
// every buffer against these tables.
#pragma once

#include <cstdint>

namespace rls {

using Index = std::int64_t;

enum Kind { kRls, kLattice, kKalman, kLms, kNlms, kRidge, kKinds };
constexpr const char* kKindNames[kKinds] = {"rls", "lattice", "kalman", "lms", "nlms", "ridge"};

// What runs over time comes first. The fields follow, of which the outputs have only the state's.
enum Input { kX, kD, kForgetting, kSampleWeight, kQuery, kSeries };
enum Signal {
  kPrediction,
  kError,
  kPosteriorError,
  kVariance,
  kQueryPrediction,
  kQueryVariance,
  kHistory,
  kShrinkage,
  kExactError,  // That of the newest weights, where a horizon or the limiter hides it.
  kSignals
};
constexpr int kFirstFieldSlot = int(kSeries) > int(kSignals) ? int(kSeries) : int(kSignals);
constexpr int kMaxSlots = kFirstFieldSlot + 25;

// The sliding window has a call of its own, which starts with x and d too.
enum WindowInput { kDelta = kD + 1, kSpan };
enum WindowOutput { kFitWeights, kFitVariance, kFitOverlooked, kFitLost };

enum Element {
  kNumber,  // Real or complex, like the data.
  kReal,
  kReading,  // Real, and without a derivative.
  kCount,
  kFlag,
};
enum Extent {
  kOne,
  kPerSetting,
  kPerSignal,
  kPerWeight,
  kPerOutput,
  kPerWeightAndOutput,  // The outputs are the last axis.
  kInitial,             // The same, but empty for a filter that always starts from zero.
  kTriangleByRows,      // A square matrix, of which the part above the diagonal counts.
  kTriangleByColumns,
  kDelayed,
  kIfPerWeight,  // These two are empty unless a hyperparameter is a `PerWeight`.
  kIfPerSignal,
  kIfHorizon,  // Without a horizon, the buffers from here on are left out.
  kPastWeights,
  kPastOutputs,
};

struct SeriesEntry {
  const char* name;
  Element element;
};
constexpr SeriesEntry kInputTable[kSeries] = {{"x", kNumber},
                                              {"d", kNumber},
                                              {"forgetting", kReal},
                                              {"sample_weight", kReal},
                                              {"query", kNumber}};
constexpr SeriesEntry kSignalTable[kSignals] = {
    {"prediction", kNumber},       {"error", kNumber},
    {"posterior_error", kNumber},  {"variance", kReal},
    {"query_prediction", kNumber}, {"query_variance", kReal},
    {"history", kNumber},          {"shrinkage", kReal},
    {"exact_error", kNumber}};

template <Element>
struct Field {
  int slot;
};
struct Setting {
  int index;
};

struct Fields {
  struct Entry {
    Element element;
    Extent extent;
    const char* name;
  };
  Entry at[kMaxSlots] = {};
  const char* setting_names[kMaxSlots] = {};
  int slots = kFirstFieldSlot;
  int setting_count = 0;

  template <Element E>
  constexpr Field<E> add(const char* name, Extent extent = kOne) {
    at[slots] = {E, extent, name};
    return {slots++};
  }
  constexpr Setting add_setting(const char* name) {
    setting_names[setting_count] = name;
    return {setting_count++};
  }

  Field<kNumber> initial_weights = add<kNumber>("initial_weights", kInitial);
  Field<kReal> settings = add<kReal>("settings", kPerSetting);
  // The forgetting factor, the process noise or the step size; and for RLS each signal's least.
  Field<kReal> per_weight = add<kReal>("per_weight", kIfPerWeight);
  Field<kReal> per_signal = add<kReal>("per_signal", kIfPerSignal);
  Field<kNumber> line = add<kNumber>("line", kDelayed);
  Field<kCount> gap = add<kCount>("gap");
  Field<kNumber> past_weights = add<kNumber>("past_weights", kPastWeights);
  Field<kReal> reach = add<kReal>("reach", kPastOutputs);
  Field<kReading> input_energy = add<kReading>("input_energy", kIfHorizon);
};

struct GuardedFields : Fields {
  Setting regularization_floor = add_setting("regularization_floor");
  Setting limits_prediction = add_setting("limits_prediction");  // 1 or 0.
  Setting rounding_share = add_setting("rounding_share");
};

struct RlsFields : GuardedFields {
  Setting growth = add_setting("growth");

  Field<kNumber> rhs = add<kNumber>("rhs", kPerWeightAndOutput);
  Field<kNumber> triangle = add<kNumber>("triangle", kTriangleByRows);
  Field<kReal> energies = add<kReal>("energies", kPerWeight);
  Field<kReading> ridge = add<kReading>("ridge", kPerWeight);
  Field<kReading> signal_energy = add<kReading>("signal_energy", kPerSignal);
  Field<kReading> ceiling = add<kReading>("ceiling", kPerSignal);
  Field<kReal> faded = add<kReal>("faded", kPerSignal);
  Field<kReal> residual_energy = add<kReal>("residual_energy", kPerOutput);
  Field<kReal> degrees = add<kReal>("degrees");
  Field<kCount> rows = add<kCount>("rows");
  Field<kReading> redundancy = add<kReading>("redundancy", kPerOutput);
  Field<kReal> peak = add<kReal>("peak", kPerOutput);
};

struct RidgeFields : Fields {
  Field<kNumber> cross = add<kNumber>("cross", kPerWeightAndOutput);
  Field<kNumber> correlation = add<kNumber>("correlation", kTriangleByRows);
  Field<kReal> diagonal = add<kReal>("diagonal", kPerWeight);
  Field<kReal> regularization = add<kReal>("regularization", kPerWeight);
};

struct LatticeFields : GuardedFields {
  Setting restart_share = add_setting("restart_share");
  Setting leap_share = add_setting("leap_share");

  Field<kNumber> forward_reflection = add<kNumber>("forward_reflection", kPerWeight);
  Field<kNumber> backward_reflection = add<kNumber>("backward_reflection", kPerWeight);
  Field<kNumber> ladder = add<kNumber>("ladder", kPerWeight);
  Field<kNumber> backward = add<kNumber>("backward", kPerWeight);
  Field<kNumber> gain = add<kNumber>("gain", kPerWeight);
  Field<kReal> conversion = add<kReal>("conversion", kPerWeight);
  Field<kReal> forward_energy = add<kReal>("forward_energy", kPerWeight);
  Field<kReal> backward_energy = add<kReal>("backward_energy", kPerWeight);
  Field<kReading> ridge = add<kReading>("ridge");
  Field<kReading> signal_energy = add<kReading>("signal_energy");
  Field<kReal> faded = add<kReal>("faded");
  Field<kReal> residual_energy = add<kReal>("residual_energy");
  Field<kCount> reached = add<kCount>("reached");
  Field<kCount> sounding = add<kCount>("sounding");
  Field<kReading> redundancy = add<kReading>("redundancy");
  Field<kReal> peak = add<kReal>("peak");
};

struct KalmanFields : Fields {
  Setting process_noise = add_setting("process_noise");
  Setting observation_noise = add_setting("observation_noise");
  Setting gains = add_setting("gains");  // 1 for `KalmanGains`.
  Setting least_share = add_setting("least_share");

  Field<kNumber> weights = add<kNumber>("weights", kPerWeight);
  Field<kNumber> triangle = add<kNumber>("triangle", kTriangleByColumns);
  Field<kReal> precisions = add<kReal>("precisions", kPerWeight);
};

struct LmsFields : Fields {
  Setting step_size = add_setting("step_size");

  Field<kNumber> weights = add<kNumber>("weights", kPerWeight);
};

struct NlmsFields : LmsFields {
  Setting regularization = add_setting("regularization");
  Setting peak_share = add_setting("peak_share");
  Setting peak_decay = add_setting("peak_decay");
  Setting most_exposure = add_setting("most_exposure");

  Field<kReal> peak = add<kReal>("peak");
  Field<kReal> exposure = add<kReal>("exposure");
  Field<kReading> hit_rate = add<kReading>("hit_rate");
};

constexpr Fields kCommon{};
constexpr GuardedFields kGuarded{};
constexpr RlsFields kRlsFields{};
constexpr RidgeFields kRidgeFields{};
constexpr LatticeFields kLatticeFields{};
constexpr KalmanFields kKalmanFields{};
constexpr LmsFields kLmsFields{};
constexpr NlmsFields kNlmsFields{};

constexpr int kFirstField = kCommon.initial_weights.slot;
constexpr int kFirstOfState = kCommon.line.slot;
constexpr int kFirstLearned = kCommon.past_weights.slot;  // A restart leaves the earlier ones.

static inline const Fields& fields_of(Kind kind) {
  const Fields* const all[kKinds] = {&kRlsFields, &kLatticeFields, &kKalmanFields,
                                     &kLmsFields, &kNlmsFields,    &kRidgeFields};
  return *all[kind];
}

}  // namespace rls
