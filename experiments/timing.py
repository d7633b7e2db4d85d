"""Timing contenders in turns, and measuring their peak memory."""

import ctypes
import re
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    peak_bytes: float
    result: object


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(*contenders, rounds=5):
    """The median of several rounds, in each of which every contender runs, so drift hits all."""
    first = [once(function) for function in contenders]
    second = [with_peak_memory(function) for function in contenders]
    times = [[seconds] if seconds > 0.5 else [] for seconds, _ in second]
    for _ in range(rounds):
        for function, seen in zip(contenders, times, strict=True):
            if sum(seen) < 1.5:
                seen.append(turn(function))
    return [
        Timing(median, max(seconds - median, 0), peak, result)
        for median, (seconds, result), (_, peak) in zip(
            map(statistics.median, times), first, second, strict=True
        )
    ]


def best_of_seven(*contenders):
    """For each, the least time in seven turns, and what its first call took beyond that."""
    first = [once(function) for function in contenders]
    times = zip(*([turn(function) for function in contenders] for _ in range(7)), strict=True)
    return [
        Timing(best, max(seconds - best, 0), float("nan"), result)
        for best, (seconds, result) in zip(map(min, times), first, strict=True)
    ]


def turn(function):
    """The last call of a quarter second's worth, by when its threads have spread over the cores."""
    end = time.perf_counter() + 0.25
    while True:
        seconds, _ = once(function)
        if time.perf_counter() > end:
            return seconds


def resident(field="VmRSS"):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def with_peak_memory(function):
    """A call's time, and how far it raises resident memory, whoever allocates it (on Linux)."""
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError):
        return once(function)[0], float("nan")
    before = resident()
    seconds, _result = once(function)
    return seconds, max(resident("VmHWM"), resident()) - before
