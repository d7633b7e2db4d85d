"""Timing contenders in turns, and measuring their peak memory."""

import ctypes
import gc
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


def race(*contenders, rounds=7):
    """The median of several rounds, in each of which every contender runs, so drift hits all."""
    first = [once(function) for function in contenders]
    times = [[] for _ in contenders]
    for _ in range(rounds):
        for function, seen in zip(contenders, times, strict=True):
            if sum(seen) < 3:
                time.sleep(0.02)  # The last contender's threads stop spinning.
                if not seen or seen[-1] < 0.05:
                    once(function)  # This one's wake up.
                seen.append(once(function)[0])
    medians = map(statistics.median, times)
    return [
        Timing(median, max(seconds - median, 0), peak_memory(function), result)
        for function, median, (seconds, result) in zip(contenders, medians, first, strict=True)
    ]


def resident(field="VmRSS"):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_memory(function):
    """How far one call raises the process's resident memory, whoever allocates it. Linux only."""
    gc.collect()
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError):
        return float("nan")
    before = resident()
    result = once(function)
    after = max(resident("VmHWM"), resident())
    del result
    return after - before
