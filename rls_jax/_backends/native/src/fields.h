// The buffers of a call, by name. This is the only place that knows their order.
//
// A filter's fields are declared in the order of its Python core, and its settings in that of
// operands.py. The handler checks every buffer against these tables.
#pragma once

#include <cstdint>

namespace rls {

using Index = std::int64_t;

enum Kind { kRls, kLattice, kKalman, kLms, kNlms, kKinds };

// What runs over time comes first. The fields follow, of which the outputs have only the state's.
enum Input { kX, kD, kForgetting, kSampleWeight, kSeries };
enum Signal { kPrediction, kError, kPosteriorError, kVariance, kSignals };
constexpr int kMaxSlots = 26;

// The sliding window has a call of its own, which starts with x and d too.
enum WindowInput { kDelta = kD + 1, kSpan };
enum WindowOutput { kFitWeights, kFitVariance, kFitOverlooked, kFitLost };

enum Element {
  kNumber,  // Real or complex, like the data.
  kReal,
  kReading,  // Real, and without a derivative.
  kCount,
};
enum Extent {
  kOne,
  kPerSetting,
  kPerSignal,
  kPerWeight,
  kTriangleByRows,  // A square matrix, of which the part above the diagonal counts.
  kTriangleByColumns,
  kDelayed,
  kIfPerWeight,  // These two are empty unless a hyperparameter is a `PerWeight`.
  kIfPerSignal,
};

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
  };
  Entry at[kMaxSlots] = {};
  int slots = kSeries;
  int setting_count = 0;

  template <Element E>
  constexpr Field<E> add(Extent extent = kOne) {
    at[slots] = {E, extent};
    return {slots++};
  }
  constexpr Setting add_setting() { return {setting_count++}; }

  Field<kNumber> initial_weights = add<kNumber>(kPerWeight);
  Field<kReal> settings = add<kReal>(kPerSetting);
  // The forgetting factor, the process noise or the step size; and for RLS each signal's least.
  Field<kReal> per_weight = add<kReal>(kIfPerWeight);
  Field<kReal> per_signal = add<kReal>(kIfPerSignal);
  Field<kNumber> line = add<kNumber>(kDelayed);
  Field<kCount> gap = add<kCount>();
};

struct GuardedFields : Fields {
  Setting regularization_floor = add_setting();
  Setting limits_prediction = add_setting();  // 1 or 0.
  Setting rounding_share = add_setting();
};

struct RlsFields : GuardedFields {
  Setting growth = add_setting();

  Field<kNumber> ladder = add<kNumber>(kPerWeight);
  Field<kNumber> factor = add<kNumber>(kTriangleByRows);
  Field<kReal> energies = add<kReal>(kPerWeight);
  Field<kReading> ridge = add<kReading>(kPerWeight);
  Field<kReading> signal_energy = add<kReading>(kPerSignal);
  Field<kReading> ceiling = add<kReading>(kPerSignal);
  Field<kReal> faded = add<kReal>(kPerSignal);
  Field<kReal> residual_energy = add<kReal>();
  Field<kReal> degrees = add<kReal>();
  Field<kCount> rows = add<kCount>();
  Field<kReading> redundancy = add<kReading>();
  Field<kReading> peak = add<kReading>();
};

struct LatticeFields : GuardedFields {
  Setting restart_share = add_setting();
  Setting leap_share = add_setting();

  Field<kNumber> forward_reflection = add<kNumber>(kPerWeight);
  Field<kNumber> backward_reflection = add<kNumber>(kPerWeight);
  Field<kNumber> ladder = add<kNumber>(kPerWeight);
  Field<kNumber> backward = add<kNumber>(kPerWeight);
  Field<kNumber> gain = add<kNumber>(kPerWeight);
  Field<kReal> conversion = add<kReal>(kPerWeight);
  Field<kReal> forward_energy = add<kReal>(kPerWeight);
  Field<kReal> backward_energy = add<kReal>(kPerWeight);
  Field<kReading> ridge = add<kReading>();
  Field<kReading> signal_energy = add<kReading>();
  Field<kReal> faded = add<kReal>();
  Field<kReal> residual_energy = add<kReal>();
  Field<kCount> reached = add<kCount>();
  Field<kCount> sounding = add<kCount>();
  Field<kReading> redundancy = add<kReading>();
  Field<kReading> peak = add<kReading>();
};

struct KalmanFields : Fields {
  Setting process_noise = add_setting();
  Setting observation_noise = add_setting();

  Field<kNumber> weights = add<kNumber>(kPerWeight);
  Field<kNumber> factor = add<kNumber>(kTriangleByColumns);
  Field<kReal> precisions = add<kReal>(kPerWeight);
};

struct LmsFields : Fields {
  Setting step_size = add_setting();

  Field<kNumber> weights = add<kNumber>(kPerWeight);
};

struct NlmsFields : LmsFields {
  Setting regularization = add_setting();
  Setting peak_share = add_setting();
  Setting peak_decay = add_setting();
  Setting most_exposure = add_setting();

  Field<kReal> peak = add<kReal>();
  Field<kReal> exposure = add<kReal>();
  Field<kReading> hit_rate = add<kReading>();
};

constexpr Fields kCommon{};
constexpr GuardedFields kGuarded{};
constexpr RlsFields kRlsFields{};
constexpr LatticeFields kLatticeFields{};
constexpr KalmanFields kKalmanFields{};
constexpr LmsFields kLmsFields{};
constexpr NlmsFields kNlmsFields{};

constexpr int kFirstField = kCommon.initial_weights.slot;
constexpr int kFirstOfState = kCommon.line.slot;

static inline const Fields& fields_of(Kind kind) {
  const Fields* const all[kKinds] = {&kRlsFields, &kLatticeFields, &kKalmanFields, &kLmsFields,
                                     &kNlmsFields};
  return *all[kind];
}

}  // namespace rls
