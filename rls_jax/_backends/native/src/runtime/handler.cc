// The entry from XLA: checks every buffer, picks the instruction set and starts the tasks.

#include <cstdlib>
#include <cstring>
#include <string>

#include "runtime/fused.h"
#include "runtime/processor.h"
#include "runtime/reader.h"
#include "runtime/tasks.h"

namespace rls {

// The entries of one instruction set and precision.
struct Solvers {
  Solve* of_kind[kKinds];
  Solve* window;
};

#define RLS_DECLARE(target)                                                                       \
  namespace target {                                                                              \
  Solve solve_rls, solve_lattice, solve_kalman, solve_lms, solve_ridge, solve_window;             \
  constexpr Solvers kSolvers{                                                                     \
      {solve_rls, solve_lattice, solve_kalman, solve_lms, solve_lms, solve_ridge}, solve_window}; \
  }
RLS_DECLARE(baseline_float)
RLS_DECLARE(baseline_double)
RLS_DECLARE(avx2_float)
RLS_DECLARE(avx2_double)
RLS_DECLARE(avx512_float)
RLS_DECLARE(avx512_double)

namespace {

struct InstructionSet {
  const char* name;
  int bytes;
  const Solvers* single;
  const Solvers* twice;
};

// Whether RLS_JAX_INSTRUCTION_SET asks for no wider instructions than these.
[[maybe_unused]] bool is_limit(const char* name) {
  const char* limit = std::getenv("RLS_JAX_INSTRUCTION_SET");
  return limit && std::strcmp(limit, name) == 0;
}

// The widest that was built, that the processor has and that is allowed. It has no name if there is
// none.
InstructionSet choose_instruction_set() {
#ifdef RLS_WITH_avx512
  if (has_avx512() && !is_limit("avx2") && !is_limit("baseline"))
    return {"avx512", 64, &avx512_float::kSolvers, &avx512_double::kSolvers};
#endif
#ifdef RLS_WITH_avx2
  if (has_avx2() && !is_limit("baseline"))
    return {"avx2", 32, &avx2_float::kSolvers, &avx2_double::kSolvers};
#endif
#ifdef RLS_WITH_baseline
  return {"baseline", 16, &baseline_float::kSolvers, &baseline_double::kSolvers};
#else
  return {};
#endif
}

const InstructionSet& instruction_set() {
  static const InstructionSet chosen = choose_instruction_set();
  return chosen;
}

// XLA's pool may be larger than this, for example with many virtual devices or in a container.
std::atomic<int> usable_cores{1};

// A run reads how many samples are real, the same in all channels, and reports on each channel.
void read_run(Reader& reader, Call& call) {
  const Buffer length = reader.next(reader.operands, kCount, 1);
  if (reader.channels) call.length = *reinterpret_cast<const std::int32_t*>(length.data);
  require(call.length >= 0 && call.length <= call.samples, "the length is out of range");
  reader.outputs(reader.results, false, call.out);
  call.tally = reader.next(reader.results, kCount, 2);
}

// The lanes count stages and rows in floating point, which is exact up to here.
constexpr Index kMostWeights = 1 << 24;

int lanes_of(const Reader& reader) { return instruction_set().bytes / (reader.wide ? 8 : 4); }

Index threads_of(const ffi::ThreadPool& pool) {
  return std::max<Index>(std::min<Index>(pool.num_threads(), usable_cores), 1);
}

void launch(const Call& call, const Reader& reader, const Schedule& schedule,
            ffi::ThreadPool& pool) {
  for (const ffi::AnyBuffer& result : reader.results.buffers) {
    prefer_huge_pages(result.untyped_data(), result.size_bytes());
  }
  const Solvers& solvers = *(reader.wide ? instruction_set().twice : instruction_set().single);
  Solve* solve = call.cuts.window ? solvers.window : solvers.of_kind[call.kind];
  const auto task = [&](Index number) {
    const Index begin = number * schedule.each;
    return solve(call, schedule.layout, begin, std::min(begin + schedule.each, schedule.channels));
  };
  if (!run_tasks(task, schedule.tasks, schedule.cycles, pool, threads_of(pool)))
    throw std::bad_alloc();
}

fused::Kernels fused_kernels;

void run_fused(ffi::ThreadPool pool, Index key, std::string_view code, Index lanes, Index memory,
               Index operations, ffi::RemainingArgs args, ffi::RemainingRets rets) {
  require(lanes > 0 && memory >= 0 && rets.size() > 0, "a fused kernel is called wrongly");
  std::vector<ffi::AnyBuffer> buffers = buffers_of(args);
  for (const ffi::AnyBuffer& result : buffers_of(rets)) {
    prefer_huge_pages(result.untyped_data(), result.size_bytes());
    buffers.push_back(result);
  }
  if (buffers.back().element_count() == 0) return;
  fused::run(fused_kernels.find(key, code), buffers, lanes, memory, double(operations), pool,
             threads_of(pool));
}

void solve(ffi::ThreadPool pool, ffi::Dictionary attributes, ffi::RemainingArgs args,
           ffi::RemainingRets rets) {
  // Programs that earlier releases exported lack the newer ones.
  const auto get = [&](const char* name, Index otherwise = -1) {
    const ffi::ErrorOr<Index> found = attributes.get<Index>(name);
    return found.has_value() ? *found : otherwise;
  };
  const Index kind = get("kind"), mode = get("mode"), taps = get("taps"), inputs = get("inputs");
  const Index outputs = get("outputs"), every = get("every"), horizon = get("horizon");
  // Only the programs of release d2d4e24 look ahead, for a policy that acts at each sample.
  const Index ahead = get("ahead", 0), elapse = get("elapse", 0);
  require(kind >= 0 && kind < kKinds && mode >= 0 && mode < kModes, "unknown filter or mode");
  require(mode != kCotangent || (kind == kRls && !elapse) || kind == kLattice || kind == kRidge,
          "this filter has no reverse pass");
  const auto call = std::make_unique<Call>();
  call->kind = Kind(kind);
  call->mode = Mode(mode);
  call->elapse = elapse && (kind == kRls || kind == kKalman);
  call->delays = taps != 0;
  call->taps = taps ? taps : 1;
  call->inputs = inputs;
  require(call->taps > 0 && inputs > 0 && call->taps <= kMostWeights / inputs,
          "the size is out of range");
  require(kind != kLattice || inputs == 1, "a lattice has one input");
  call->outputs = outputs;
  call->every = every;
  const bool has_outputs = kind == kRls || kind == kRidge;
  require(outputs > 0 && outputs <= (has_outputs ? kMostWeights : 1),
          "the outputs are out of range");
  require(every == 0 || (every > 0 && kind != kLattice), "this history cannot be kept");
  call->horizon = horizon;
  call->has_restarts = get("restarts", 0);
  call->exact_error = get("exact_error", horizon > 1);
  require(horizon == 1 || (horizon > 1 && horizon <= kMostWeights && kind != kLattice && !ahead),
          "the horizon is out of range");

  Reader reader(*call, args, rets);
  require(ahead >= 0 && ahead <= call->samples, "too many samples lie ahead");
  call->ahead = ahead;
  reader.inputs(reader.operands, false, call->in);
  require(!call->queries || has_outputs || kind == kKalman, "this filter takes no query");
  if (mode == kRun) {
    read_run(reader, *call);
  } else {
    reader.inputs(mode == kCotangent ? reader.results : reader.operands, true, call->in_derivative);
    reader.outputs(mode == kTangent ? reader.results : reader.operands, true, call->out_derivative);
  }
  require(reader.exhausted(), "too many buffers");
  if (reader.channels == 0) return;
  const Schedule schedule =
      make_schedule(*call, reader.channels, lanes_of(reader), threads_of(pool));
  launch(*call, reader, schedule, pool);
}

void fit_windows(ffi::ThreadPool pool, Index size, Index window, Index stride, Index period,
                 ffi::RemainingArgs args, ffi::RemainingRets rets) {
  require(size > 0 && size <= kMostWeights, "the size is out of range");
  require(stride > 0 && (stride & (stride - 1)) == 0 && period > 0 && period % stride == 0,
          "the period is not made of strides");
  const auto call = std::make_unique<Call>();
  call->outputs = 1;
  Reader reader(*call, args, rets);
  require(call->samples / period > kEarlierPeriods, "too few rows");
  require(window >= period + stride - 1 && window <= kEarlierPeriods * period + stride - 1,
          "the window does not fit the period");
  call->inputs = size;
  call->cuts = {window, stride, period, call->samples / period - kEarlierPeriods};

  call->in[kX] = reader.next(reader.operands, kNumber, call->samples * size);
  call->in[kD] = reader.next(reader.operands, kNumber, call->samples);
  call->in[kDelta] = reader.next(reader.operands, kReal, 1);
  call->in[kSpan] = reader.next(reader.operands, kCount, 2);
  const Index windows = reader.results.buffers[0].dimensions().back() / size;
  call->out[kFitWeights] = reader.next(reader.results, kNumber, windows * size);
  for (int slot : {kFitVariance, kFitOverlooked, kFitLost}) {
    call->out[slot] = reader.next(reader.results, kReal, windows);
  }
  require(reader.exhausted(), "too many buffers");
  if (reader.channels == 0) return;
  launch(*call, reader, make_window_schedule(*call, reader.channels, lanes_of(reader)), pool);
}

// A line for each kind: its name; then the names of its inputs, settings and outputs, in order;
// then those of them that only a call with a horizon has.
std::string describe() {
  std::string text;
  const auto add = [&](const char* name) { text += std::string(" ") + name; };
  for (int kind = 0; kind < kKinds; ++kind) {
    const Fields& fields = fields_of(Kind(kind));
    text += std::string(kKindNames[kind]) + ";";
    for (const SeriesEntry& series : kInputTable) add(series.name);
    for (int slot = kFirstField; slot < fields.slots; ++slot) add(fields.at[slot].name);
    text += ";";
    for (int i = 0; i < fields.setting_count; ++i) add(fields.setting_names[i]);
    text += ";";
    for (const SeriesEntry& signal : kSignalTable) add(signal.name);
    for (int slot = kFirstOfState; slot < fields.slots; ++slot) add(fields.at[slot].name);
    text += ";";
    for (int slot = kFirstOfState; slot < fields.slots; ++slot) {
      if (fields.at[slot].extent >= kIfHorizon) add(fields.at[slot].name);
    }
    text += "\n";
  }
  return text;
}

// An entry that tells XLA what went wrong.
template <auto Entry>
struct Caught;
template <class... Arguments, void (*Entry)(Arguments...)>
struct Caught<Entry> {
  static ffi::Error call(Arguments... arguments) try {
    Entry(arguments...);
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("rls_jax kernel: ") + error.what());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "rls_jax kernel: out of memory");
  }
};

XLA_FFI_DEFINE_HANDLER(kFitWindows, Caught<fit_windows>::call,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .Attr<Index>("size")
                           .Attr<Index>("window")
                           .Attr<Index>("stride")
                           .Attr<Index>("period")
                           .RemainingArgs()
                           .RemainingRets());

XLA_FFI_DEFINE_HANDLER(kRunFused, Caught<run_fused>::call,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .Attr<Index>("key")
                           .Attr<std::string_view>("code")
                           .Attr<Index>("lanes")
                           .Attr<Index>("memory")
                           .Attr<Index>("operations")
                           .RemainingArgs()
                           .RemainingRets());

XLA_FFI_DEFINE_HANDLER(
    kSolve, Caught<solve>::call,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs().RemainingArgs().RemainingRets());

}  // namespace
}  // namespace rls

#define RLS_EXPORT extern "C" __attribute__((visibility("default")))

RLS_EXPORT XLA_FFI_Error* rls_jax_solve(XLA_FFI_CallFrame* frame) { return rls::kSolve(frame); }
RLS_EXPORT XLA_FFI_Error* rls_jax_fit_windows(XLA_FFI_CallFrame* frame) {
  return rls::kFitWindows(frame);
}
RLS_EXPORT XLA_FFI_Error* rls_jax_fused(XLA_FFI_CallFrame* frame) { return rls::kRunFused(frame); }
RLS_EXPORT void rls_jax_add_kernel(rls::Index key, rls::fused::Kernel* kernel) {
  rls::fused_kernels.add(key, kernel);
}
RLS_EXPORT void rls_jax_use_linker(rls::fused::Linker* linker) {
  rls::fused_kernels.linker = linker;
}
RLS_EXPORT const char* rls_jax_instruction_set() { return rls::instruction_set().name; }
RLS_EXPORT const char* rls_jax_layouts() {
  static const std::string text = rls::describe();
  return text.c_str();
}
RLS_EXPORT void rls_jax_use_cores(int cores) { rls::usable_cores = cores; }
