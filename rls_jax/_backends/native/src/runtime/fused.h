// Calling the kernels that fused/cpu.py compiles, on one register of channels at a time.
#pragma once

#include <cstring>
#include <map>
#include <string>

#include "runtime/reader.h"
#include "runtime/tasks.h"

namespace rls::fused {

// Four scalars of each of four lanes, between the lanes' own arrays and four rows.
template <class Four>
void transpose(char* const* to, char* const* from) {
  Four in[4];
  for (int i = 0; i < 4; ++i) std::memcpy(&in[i], from[i], sizeof(Four));
  for (int i = 0; i < 4; ++i) {
    const Four out = {in[0][i], in[1][i], in[2][i], in[3][i]};
    std::memcpy(to[i], &out, sizeof(Four));
  }
}

template <class Word, bool Outward>
void move_words(char* const* starts, char* rows, Index lanes, Index start, Index count) {
  typedef Word Four __attribute__((vector_size(4 * sizeof(Word))));
  const Index tiled = lanes % 4 ? 0 : count / 4 * 4;
  const auto own = [=](Index lane, Index i) { return starts[lane] + (start + i) * sizeof(Word); };
  const auto row = [=](Index lane, Index i) { return rows + (i * lanes + lane) * sizeof(Word); };
  for (Index lane = 0; lane < lanes; lane += 4) {
    for (Index i = 0; i < tiled; i += 4) {
      char* const a[] = {own(lane, i), own(lane + 1, i), own(lane + 2, i), own(lane + 3, i)};
      char* const b[] = {row(lane, i), row(lane, i + 1), row(lane, i + 2), row(lane, i + 3)};
      transpose<Four>(Outward ? a : b, Outward ? b : a);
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
