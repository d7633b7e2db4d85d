// The entry from XLA: checks every buffer, picks the instruction set and starts the tasks.

#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

#include "tasks.h"

namespace ffi = xla::ffi;

namespace rls {

Solve solve_baseline_float, solve_baseline_double;
Solve solve_avx2_float, solve_avx2_double;
Solve solve_avx512_float, solve_avx512_double;

namespace {

struct InstructionSet {
  const char* name;
  int bytes;
  Solve* single;
  Solve* twice;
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

// XLA's pool may be larger than this, for example with many virtual devices or in a container.
std::atomic<int> usable_cores{1};

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

// XLA's operands, or its results, handed out in order.
struct Queue {
  std::vector<ffi::AnyBuffer> buffers;
  bool broadcasts;
  size_t taken = 0;
};

// Checks each buffer against what the kernels will assume.
class Reader {
 public:
  Reader(Call& call, ffi::RemainingArgs args, ffi::RemainingRets rets) : call_(call) {
    for (size_t i = 0; i < args.size(); ++i) {
      auto buffer = args.get<ffi::AnyBuffer>(i);
      require(buffer.has_value(), "an operand is no array");
      operands.buffers.push_back(*buffer);
    }
    for (size_t i = 0; i < rets.size(); ++i) {
      auto buffer = rets.get<ffi::AnyBuffer>(i);
      require(buffer.has_value(), "a result is no array");
      results.buffers.push_back(**buffer);
    }
    require(args.size() >= kSeries && rets.size() > 0, "too few buffers");
    read_types(operands.buffers[kD].element_type());
    read_shape(results.buffers[0]);
  }

  Buffer next(Queue& queue, Element element, Index count, bool optional = false) {
    require(queue.taken < queue.buffers.size(), "too few buffers");
    const ffi::AnyBuffer& buffer = queue.buffers[queue.taken++];
    Buffer checked{static_cast<char*>(buffer.untyped_data()), last_axis(buffer), {}};
    require(buffer.element_type() == type_of(element), "a buffer has a wrong type");
    require(checked.count == count || (optional && checked.count == 0),
            "a buffer has a wrong size");
    Index stride = checked.count * ffi::ByteWidth(type_of(element));
    for (int axis = call_.rank - 1; axis >= 0; --axis) {
      const Index extent = buffer.dimensions()[axis];
      require(extent == call_.shape[axis] || (extent == 1 && queue.broadcasts),
              "the channels do not broadcast");
      checked.strides[axis] = extent == 1 ? 0 : stride;
      stride *= extent;
    }
    return checked;
  }

  void inputs(Queue& queue, bool derivative, Buffer* slots) {
    slots[kX] = next(queue, kNumber, call_.samples * call_.inputs, derivative);
    slots[kD] = next(queue, kNumber, call_.samples, derivative);
    for (int slot : {kForgetting, kSampleWeight}) {
      const bool constant = last_axis(operands.buffers[slot]) == 1;
      slots[slot] = next(queue, kReal, constant ? 1 : call_.samples, derivative);
    }
    fields(queue, derivative, kFirstField, slots);
  }

  void outputs(Queue& queue, bool derivative, Buffer* slots) {
    for (int slot = 0; slot < kSignals; ++slot) {
      slots[slot] = next(queue, slot == kVariance ? kReal : kNumber, call_.samples, derivative);
    }
    fields(queue, derivative, kFirstOfState, slots);
  }

  bool exhausted() const {
    return operands.taken == operands.buffers.size() && results.taken == results.buffers.size();
  }

  Queue operands{{}, true};
  Queue results{{}, false};
  bool wide;
  Index channels = 1;

 private:
  void read_types(ffi::DataType of_d) {
    number_ = of_d;
    call_.complex = of_d == ffi::C64 || of_d == ffi::C128;
    wide = of_d == ffi::F64 || of_d == ffi::C128;
    require(call_.complex || wide || of_d == ffi::F32, "d is not floating-point");
  }

  void read_shape(const ffi::AnyBuffer& result) {
    call_.rank = int(result.dimensions().size()) - 1;
    require(call_.rank >= 0 && call_.rank <= kMaxRank, "too many or too few axes");
    for (int axis = 0; axis < call_.rank; ++axis) {
      call_.shape[axis] = result.dimensions()[axis];
      channels *= call_.shape[axis];
    }
    call_.samples = last_axis(operands.buffers[kD]);
    call_.length = call_.samples;
  }

  ffi::DataType type_of(Element element) const {
    if (element == kNumber) return number_;
    if (element == kCount) return ffi::S32;
    return wide ? ffi::F64 : ffi::F32;
  }

  Index last_axis(const ffi::AnyBuffer& buffer) const {
    require(int(buffer.dimensions().size()) == call_.rank + 1,
            "a buffer has a wrong number of axes");
    return buffer.dimensions().back();
  }

  void fields(Queue& queue, bool derivative, int first, Buffer* slots) {
    const Fields& table = fields_of(call_.kind);
    for (int slot = first; slot < table.slots; ++slot) {
      const auto [element, extent] = table.at[slot];
      const Index count = derivative && element == kCount ? 0 : count_of(call_, extent);
      slots[slot] = next(queue, element, count, derivative);
    }
  }

  Call& call_;
  ffi::DataType number_;
};

// A run reads how many samples are real, the same in all channels, and reports on each channel.
void read_run(Reader& reader, Call& call) {
  const Buffer length = reader.next(reader.operands, kCount, 1);
  if (reader.channels) call.length = *reinterpret_cast<const std::int32_t*>(length.data);
  require(call.length >= 0 && call.length <= call.samples, "the length is out of range");
  reader.outputs(reader.results, false, call.out);
  call.tally = reader.next(reader.results, kCount, 2);
}

ffi::Error handle(ffi::ThreadPool pool, Index kind, Index mode, Index taps, Index inputs,
                  ffi::RemainingArgs args, ffi::RemainingRets rets) try {
  // The lanes count stages and rows in floating point, which is exact up to here.
  constexpr Index kMostWeights = 1 << 24;
  require(kind >= 0 && kind < kKinds && mode >= 0 && mode < kModes, "unknown filter or mode");
  require(mode != kCotangent || kind == kRls || kind == kLattice,
          "this filter has no reverse pass");
  const auto call = std::make_unique<Call>();
  call->kind = Kind(kind);
  call->mode = Mode(mode);
  call->delays = taps != 0;
  call->taps = taps ? taps : 1;
  call->inputs = inputs;
  require(call->taps > 0 && inputs > 0 && call->taps <= kMostWeights / inputs,
          "the size is out of range");
  require(kind != kLattice || inputs == 1, "a lattice has one input");

  Reader reader(*call, args, rets);
  reader.inputs(reader.operands, false, call->in);
  if (mode == kRun) {
    read_run(reader, *call);
  } else {
    reader.inputs(mode == kCotangent ? reader.results : reader.operands, true, call->in_derivative);
    reader.outputs(mode == kTangent ? reader.results : reader.operands, true, call->out_derivative);
  }
  require(reader.exhausted(), "too many buffers");
  if (reader.channels == 0) return ffi::Error::Success();

  const InstructionSet& set = instruction_set();
  const Index threads = std::max<Index>(std::min<Index>(pool.num_threads(), usable_cores), 1);
  const Schedule schedule =
      make_schedule(*call, reader.channels, set.bytes / (reader.wide ? 8 : 4), threads);
  for (const ffi::AnyBuffer& result : reader.results.buffers) {
    prefer_huge_pages(result.untyped_data(), result.size_bytes());
  }
  Solve* solve = reader.wide ? set.twice : set.single;
  if (!run_tasks(*call, schedule, solve, pool, threads)) throw std::bad_alloc();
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
RLS_EXPORT void rls_jax_use_cores(int cores) { rls::usable_cores = cores; }
