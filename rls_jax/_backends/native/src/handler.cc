// The entry from XLA: checks every buffer, picks the instruction set and starts the tasks.

#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

#include "schedule.h"

namespace ffi = xla::ffi;

namespace rls {

Solve solve_baseline_float, solve_baseline_double;
Solve solve_avx2_float, solve_avx2_double, solve_avx512_float, solve_avx512_double;

namespace {

struct InstructionSet {
  const char* name;
  int bytes;
  Solve *single, *twice;
};

// The widest that the processor has, or a narrower one named by RLS_JAX_INSTRUCTION_SET.
InstructionSet choose_instruction_set() {
  std::vector<InstructionSet> usable{{"baseline", 16, solve_baseline_float, solve_baseline_double}};
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    usable.push_back({"avx2", 32, solve_avx2_float, solve_avx2_double});
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
      usable.push_back({"avx512", 64, solve_avx512_float, solve_avx512_double});
    }
  }
#endif
  const char* wanted = std::getenv("RLS_JAX_INSTRUCTION_SET");
  for (const InstructionSet& set : usable) {
    if (wanted && std::strcmp(wanted, set.name) == 0) return set;
  }
  return usable.back();
}

const InstructionSet& instruction_set() {
  static const InstructionSet chosen = choose_instruction_set();
  return chosen;
}

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

// Hands out XLA's buffers in order, each checked against what the kernels will assume.
class Reader {
 public:
  Reader(Call& call, ffi::RemainingArgs args, ffi::RemainingRets rets) : call_(call) {
    for (size_t i = 0; i < args.size(); ++i) {
      auto buffer = args.get<ffi::AnyBuffer>(i);
      require(buffer.has_value(), "an operand is no array");
      buffers_[0].push_back(*buffer);
    }
    for (size_t i = 0; i < rets.size(); ++i) {
      auto buffer = rets.get<ffi::AnyBuffer>(i);
      require(buffer.has_value(), "a result is no array");
      buffers_[1].push_back(**buffer);
    }
    require(args.size() > kForgetting && rets.size() > 0, "too few buffers");
    const ffi::AnyBuffer &d = buffers_[0][kD], &result = buffers_[1][0];
    const ffi::DataType type = d.element_type();
    call.complex = type == ffi::C64 || type == ffi::C128;
    wide = type == ffi::F64 || type == ffi::C128;
    require(call.complex || wide || type == ffi::F32, "d is not floating-point");
    types_[kNumber] = type, types_[kReal] = wide ? ffi::F64 : ffi::F32, types_[kCount] = ffi::S32;

    call.rank = int(result.dimensions().size()) - 1;
    require(call.rank >= 0 && call.rank <= kMaxRank, "too many or too few axes");
    for (int axis = 0; axis < call.rank; ++axis)
      channels *= call.shape[axis] = result.dimensions()[axis];
    call.samples = last_axis(d), forgetting_count = last_axis(buffers_[0][kForgetting]);
    require(forgetting_count == 1 || forgetting_count == call.samples,
            "forgetting has a wrong length");
  }

  Buffer next(bool result, Element element, Index count, bool optional = false) {
    require(taken_[result] < buffers_[result].size(), "too few buffers");
    const ffi::AnyBuffer& buffer = buffers_[result][taken_[result]++];
    Buffer checked{static_cast<char*>(buffer.untyped_data()), last_axis(buffer), {}};
    require(buffer.element_type() == types_[element], "a buffer has a wrong type");
    require(checked.count == count || (optional && checked.count == 0),
            "a buffer has a wrong size");
    Index stride = checked.count * ffi::ByteWidth(types_[element]);
    for (int axis = call_.rank - 1; axis >= 0; --axis) {
      const Index extent = buffer.dimensions()[axis];
      require(extent == call_.shape[axis] || (extent == 1 && !result),
              "the channels do not broadcast");
      checked.strides[axis] = extent == 1 ? 0 : stride;
      stride *= extent;
    }
    return checked;
  }

  void inputs(bool result, bool derivative, Buffer* slots) {
    slots[kX] = next(result, kNumber, call_.samples * call_.inputs, derivative);
    slots[kD] = next(result, kNumber, call_.samples, derivative);
    slots[kForgetting] = next(result, kReal, forgetting_count, derivative);
    slots[kSettings] = next(result, kReal, kSettingCount, derivative);
    state(result, derivative, slots);
  }

  void outputs(bool result, bool derivative, Buffer* slots) {
    for (int slot : {kPrediction, kError, kPosteriorError, kVariance}) {
      slots[slot] = next(result, slot == kVariance ? kReal : kNumber, call_.samples, derivative);
    }
    state(result, derivative, slots);
  }

  bool exhausted() const {
    return taken_[0] == buffers_[0].size() && taken_[1] == buffers_[1].size();
  }

  bool wide;
  Index channels = 1, forgetting_count;

 private:
  Index last_axis(const ffi::AnyBuffer& buffer) const {
    require(int(buffer.dimensions().size()) == call_.rank + 1,
            "a buffer has a wrong number of axes");
    return buffer.dimensions().back();
  }

  void state(bool result, bool derivative, Buffer* slots) {
    const Fields fields = fields_of(call_.kind);
    for (int slot = kLine; slot < fields.slots; ++slot) {
      const Field field = fields.at[slot];
      const Index count = derivative && field.element == kCount ? 0 : count_of(call_, field.extent);
      slots[slot] = next(result, field.element, count, derivative);
    }
  }

  Call& call_;
  std::vector<ffi::AnyBuffer> buffers_[2];
  size_t taken_[2] = {};
  ffi::DataType types_[3];
};

// A run reads how many samples are real, the same in all channels, and reports on each channel.
void read_run(Reader& reader, Call& call) {
  const Buffer length = reader.next(false, kCount, 1);
  if (reader.channels) call.length = *reinterpret_cast<const std::int32_t*>(length.data);
  require(call.length >= 0 && call.length <= call.samples, "the length is out of range");
  reader.outputs(true, false, call.out);
  call.tally = reader.next(true, kCount, 2);
}

ffi::Error handle(ffi::ThreadPool pool, Index kind, Index mode, Index taps, Index inputs,
                  ffi::RemainingArgs args, ffi::RemainingRets rets) try {
  // The lanes count stages and rows in floating point, which is exact up to here.
  constexpr Index kMostWeights = 1 << 24;
  require(kind >= 0 && kind < kKinds && mode >= 0 && mode < kModes, "unknown filter or mode");
  require(mode != kCotangent || kind == kRls || kind == kLattice,
          "this filter has no reverse pass");
  const auto call = std::make_unique<Call>();
  call->kind = Kind(kind), call->mode = Mode(mode);
  call->delays = taps != 0, call->taps = taps ? taps : 1, call->inputs = inputs;
  require(call->taps > 0 && inputs > 0 && call->taps <= kMostWeights / inputs,
          "the size is out of range");
  require(kind != kLattice || inputs == 1, "a lattice has one input");

  Reader reader(*call, args, rets);
  call->length = call->samples;
  reader.inputs(false, false, call->in);
  if (mode == kRun) {
    read_run(reader, *call);
  } else {
    reader.inputs(mode == kCotangent, true, call->in_derivative);
    reader.outputs(mode == kTangent, true, call->out_derivative);
  }
  require(reader.exhausted(), "too many buffers");
  if (reader.channels == 0) return ffi::Error::Success();

  const InstructionSet& set = instruction_set();
  const Index threads = std::max<Index>(pool.num_threads(), 1);
  const Schedule schedule =
      make_schedule(*call, reader.channels, set.bytes / (reader.wide ? 8 : 4), threads);
  if (!run_tasks(*call, schedule, reader.wide ? set.twice : set.single, pool, threads))
    throw std::bad_alloc();
  return ffi::Error::Success();
} catch (const std::invalid_argument& error) {
  return ffi::Error::InvalidArgument(std::string("rls_jax kernel: ") + error.what());
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "rls_jax kernel: out of memory");
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .Attr<Index>("kind")
                           .Attr<Index>("mode")
                           .Attr<Index>("taps")
                           .Attr<Index>("inputs")
                           .RemainingArgs()
                           .RemainingRets());

}  // namespace
}  // namespace rls

#define RLS_EXPORT extern "C" __attribute__((visibility("default")))

RLS_EXPORT XLA_FFI_Error* rls_jax_solve(XLA_FFI_CallFrame* frame) { return rls::kHandler(frame); }
RLS_EXPORT const char* rls_jax_instruction_set() { return rls::instruction_set().name; }
RLS_EXPORT int rls_jax_ffi_version() { return XLA_FFI_API_MAJOR * 1000 + XLA_FFI_API_MINOR; }
