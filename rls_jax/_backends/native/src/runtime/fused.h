// Calling the kernels that fused/cpu.py compiles, on one register of channels at a time.
#pragma once

#include <cstring>
#include <map>
#include <string>

#include "runtime/reader.h"
#include "runtime/tasks.h"

namespace rls::fused {

// Four scalars from each of four places, of which the first go to `to(0)`, and so on.
template <class Word, class To, class From>
void transpose(To to, From from) {
  typedef Word Four __attribute__((vector_size(4 * sizeof(Word)), aligned(1), may_alias));
  const Four a = *(Four*)from(0), b = *(Four*)from(1), c = *(Four*)from(2), d = *(Four*)from(3);
  const Four ab01 = {a[0], b[0], a[1], b[1]}, ab23 = {a[2], b[2], a[3], b[3]};
  const Four cd01 = {c[0], d[0], c[1], d[1]}, cd23 = {c[2], d[2], c[3], d[3]};
  *(Four*)to(0) = Four{ab01[0], ab01[1], cd01[0], cd01[1]};
  *(Four*)to(1) = Four{ab01[2], ab01[3], cd01[2], cd01[3]};
  *(Four*)to(2) = Four{ab23[0], ab23[1], cd23[0], cd23[1]};
  *(Four*)to(3) = Four{ab23[2], ab23[3], cd23[2], cd23[3]};
}

template <class Word, bool Outward>
void move_words(char* const* starts, char* rows, Index lanes, Index start, Index count) {
  const Index tiled = lanes % 4 ? 0 : count / 4 * 4;
  const auto own = [=](Index lane, Index i) { return starts[lane] + (start + i) * sizeof(Word); };
  const auto row = [=](Index lane, Index i) { return rows + (i * lanes + lane) * sizeof(Word); };
  for (Index lane = 0; lane < lanes; lane += 4) {
    for (Index i = 0; i < tiled; i += 4) {
      const auto by_lane = [=](int k) { return own(lane + k, i); };
      const auto by_row = [=](int k) { return row(lane, i + k); };
      Outward ? transpose<Word>(by_lane, by_row) : transpose<Word>(by_row, by_lane);
    }
  }
  for (Index lane = 0; lane < lanes; ++lane) {
    for (Index i = tiled; i < count; ++i) {
      char *a = own(lane, i), *b = row(lane, i);
      std::memcpy(Outward ? a : b, Outward ? b : a, sizeof(Word));
    }
  }
}

// Scalars of `size` bytes, from each lane's own array into rows of all lanes, or back.
inline void move(char* const* starts, char* rows, Index lanes, Index size, Index start, Index count,
                 Index outward) {
  const auto as = [&](auto word) {
    using Word = decltype(word);
    (outward ? move_words<Word, true> : move_words<Word, false>)(starts, rows, lanes, start, count);
  };
  if (size == 1) as(std::uint8_t());
  if (size == 2) as(std::uint16_t());
  if (size == 4) as(std::uint32_t());
  if (size == 8) as(std::uint64_t());
}

using Kernel = void(char* const* starts, decltype(move)*, char* memory);
using Linker = void(Index key, const char* code);

class Kernels {
 public:
  std::atomic<Linker*> linker{nullptr};  // It adds the kernel that it is given.

  void add(Index key, Kernel* kernel) {
    const std::lock_guard<std::mutex> lock(mutex_);
    known_[key] = kernel;
  }

  Kernel* find(Index key, std::string_view code) {
    if (!known(key) && linker) linker.load()(key, std::string(code).c_str());
    require(known(key), "a fused kernel cannot be linked");
    return known(key);
  }

 private:
  Kernel* known(Index key) {
    const std::lock_guard<std::mutex> lock(mutex_);
    return known_[key];
  }

  std::mutex mutex_;
  std::map<Index, Kernel*> known_;
};

// Where a channel of these begins in a buffer, whose own channel axes may be 1.
inline char* start_of(const ffi::AnyBuffer& buffer, ffi::Span<const Index> shape, Index channel) {
  const auto extents = buffer.dimensions();
  Index offset = 0, stride = extents.back() * ffi::ByteWidth(buffer.element_type());
  for (Index axis = Index(shape.size()) - 2; axis >= 0; --axis) {
    if (extents[axis] > 1) offset += channel % shape[axis] * stride;
    channel /= shape[axis];
    stride *= extents[axis];
  }
  return static_cast<char*>(buffer.untyped_data()) + offset;
}

// Each buffer is [*channels, count], and the last is a result.
inline void run(Kernel* kernel, const std::vector<ffi::AnyBuffer>& buffers, Index lanes,
                Index memory, double cycles, ffi::ThreadPool& pool, Index threads) {
  const auto shape = buffers.back().dimensions();
  for (const ffi::AnyBuffer& buffer : buffers) {
    const auto extents = buffer.dimensions();
    require(extents.size() == shape.size() && shape.size() > 0, "a buffer has a wrong rank");
    for (size_t axis = 0; axis + 1 < shape.size(); ++axis) {
      require(extents[axis] == 1 || extents[axis] == shape[axis], "the channels do not broadcast");
    }
  }
  const Index channels = buffers.back().element_count() / shape.back();
  const Index groups = divide_up(channels, lanes);
  // A task has several groups, which share its memory.
  const Index each = divide_up(groups, 4 * threads);
  const auto task = [&](Index number) {
    struct alignas(64) Line {
      char bytes[64];
    };
    const std::unique_ptr<Line[]> own(new (std::nothrow) Line[memory / sizeof(Line) + 1]);
    const std::unique_ptr<char*[]> starts(new (std::nothrow) char*[buffers.size() * lanes]);
    if (!own || !starts) return false;
    for (Index group = number * each; group < std::min(groups, (number + 1) * each); ++group) {
      for (Index i = 0; i < Index(buffers.size()) * lanes; ++i) {
        // Spare lanes repeat the last channel, and write its results once more.
        const Index channel = std::min(group * lanes + i % lanes, channels - 1);
        starts[i] = start_of(buffers[i / lanes], shape, channel);
      }
      kernel(starts.get(), move, own[0].bytes);
    }
    return true;
  };
  if (!run_tasks(task, divide_up(groups, each), groups * cycles, pool, threads)) {
    throw std::bad_alloc();
  }
}

}  // namespace rls::fused
