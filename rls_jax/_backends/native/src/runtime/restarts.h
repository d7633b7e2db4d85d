// Rows that restart a channel. Each begins a block, so no recursion needs to know of them.
#pragma once

#include <optional>

#include "runtime/state.h"

namespace rls {
namespace {

// Of `count` samples from `start` on, those before the next restart in any of the channels.
inline Index until_restart(const Group& group, Index start, Index count) {
  for (int lane = 0; group.call.any_restart && lane < group.count; ++lane) {
    const char* flags = group.start<char>(group.call.restarts, lane) + start;
    const void* found = std::memchr(flags + 1, true, count - 1);
    if (found) count = static_cast<const char*>(found) - flags;
  }
  return count;
}

template <class L>
Mask restarting(const Group& group, Index time) {
  Mask found{};
  for (int lane = 0; group.call.any_restart && lane < kLanes; ++lane) {
    found[lane] = -group.start<char>(group.call.restarts, L::kChannels > 1 ? lane : 0)[time];
  }
  return found;
}

// Room for a second state, if it is needed.
template <class N, class L>
std::optional<State<N, L>> state_if(bool needed, const Call& call, Arena& arena) {
  return needed ? std::optional(State<N, L>(call, arena)) : std::nullopt;
}

}  // namespace
}  // namespace rls
