// XLA's buffers, checked against what the kernels will assume.
#pragma once

#include <cstring>
#include <stdexcept>
#include <vector>

#include "runtime/call.h"
#include "xla/ffi/api/ffi.h"

namespace rls {

namespace ffi = xla::ffi;

inline void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

inline std::vector<ffi::AnyBuffer> buffers_of(ffi::RemainingArgs args) {
  std::vector<ffi::AnyBuffer> buffers;
  for (size_t i = 0; i < args.size(); ++i) {
    auto buffer = args.get<ffi::AnyBuffer>(i);
    require(buffer.has_value(), "an operand is no array");
    buffers.push_back(*buffer);
  }
  return buffers;
}

inline std::vector<ffi::AnyBuffer> buffers_of(ffi::RemainingRets rets) {
  std::vector<ffi::AnyBuffer> buffers;
  for (size_t i = 0; i < rets.size(); ++i) {
    auto buffer = rets.get<ffi::AnyBuffer>(i);
    require(buffer.has_value(), "a result is no array");
    buffers.push_back(**buffer);
  }
  return buffers;
}

// XLA's operands, or its results, handed out in order.
struct Queue {
  std::vector<ffi::AnyBuffer> buffers;
  bool broadcasts;
  size_t taken = 0;
};

class Reader {
 public:
  Reader(Call& call, ffi::RemainingArgs args, ffi::RemainingRets rets) : call_(call) {
    operands.buffers = buffers_of(args);
    results.buffers = buffers_of(rets);
    require(args.size() > kD && rets.size() > 0, "too few buffers");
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
    require(operands.buffers.size() >= kSeries, "too few buffers");
    slots[kX] = next(queue, kNumber, call_.samples * call_.inputs, derivative);
    slots[kD] = next(queue, kNumber, call_.samples * call_.outputs, derivative);
    for (int slot : {kForgetting, kSampleWeight}) {
      const bool constant = last_axis(operands.buffers[slot]) == 1;
      slots[slot] = next(queue, kReal, constant ? 1 : call_.samples, derivative);
    }
    slots[kQuery] = next(queue, kNumber, call_.samples * size_of(call_), true);
    call_.queries = last_axis(operands.buffers[kQuery]) != 0;
    if (call_.kind == kRls) {
      const Index size = size_of(call_);
      call_.packed = last_axis(operand(kRlsFields.triangle.slot)) == size * (size - 1) / 2;
    }
    call_.per_weight = last_axis(operand(kCommon.per_weight.slot)) != 0;
    fields(queue, derivative, kFirstField, slots);
    if (call_.has_restarts) restarts(queue, derivative);
    if (!derivative && channels && (call_.kind == kRls || call_.kind == kLattice)) {
      const char* settings = slots[kCommon.settings.slot].data;
      const int index = kGuarded.limits_prediction.index;
      call_.limits = wide ? reinterpret_cast<const double*>(settings)[index] > 0
                          : reinterpret_cast<const float*>(settings)[index] > 0;
    }
  }

  void outputs(Queue& queue, bool derivative, Buffer* slots) {
    for (int slot = 0; slot < kSignals; ++slot) {
      if (slot == kExactError && !call_.exact_error) continue;
      const Index count = count_of(call_, Signal(slot), call_.samples);
      slots[slot] =
          next(queue, kSignalTable[slot].element, count, derivative || slot == kShrinkage);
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
  void restarts(Queue& queue, bool derivative) {
    const Buffer flags = next(queue, kFlag, derivative ? 0 : call_.samples);
    if (!derivative) {
      const size_t bytes = queue.buffers[queue.taken - 1].size_bytes();
      call_.restarts = flags;
      call_.any_restart = bytes && std::memchr(flags.data, true, bytes);
    }
    fields(queue, derivative, kFirstLearned, derivative ? call_.fresh_derivative : call_.fresh);
  }

  // That of a field, whose slots start beyond both the inputs' and the outputs' series.
  const ffi::AnyBuffer& operand(int slot) const {
    size_t place = kSeries;
    for (int earlier = kFirstField; earlier < slot; ++earlier) place += !is_left_out(earlier);
    require(place < operands.buffers.size(), "too few buffers");
    return operands.buffers[place];
  }

  bool is_left_out(int slot) const {
    return fields_of(call_.kind).at[slot].extent >= kIfHorizon && !past_of(call_);
  }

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
    call_.samples = last_axis(operands.buffers[kD]) / call_.outputs;
    call_.length = call_.samples;
  }

  ffi::DataType type_of(Element element) const {
    if (element == kNumber) return number_;
    if (element == kCount) return ffi::S32;
    if (element == kFlag) return ffi::PRED;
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
      if (is_left_out(slot)) continue;
      const auto [element, extent, name] = table.at[slot];
      Index count = derivative && element == kCount ? 0 : count_of(call_, extent);
      // A program of an earlier release lacks the last setting of `Kalman`, which is then zero.
      if (extent == kPerSetting && call_.kind == kKalman)
        count -= last_axis(operand(slot)) == count - 1;
      // A fresh triangle is zero, and need not be spelled out.
      const bool may_be_zero = &queue == &operands && extent == kTriangleByRows;
      slots[slot] = next(queue, element, count, derivative || may_be_zero);
    }
  }

  Call& call_;
  ffi::DataType number_;
};

}  // namespace rls
