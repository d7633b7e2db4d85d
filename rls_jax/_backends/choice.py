"""Which method runs a problem.

| `backend` | on a CPU | on an accelerator |
| --- | --- | --- |
| `"auto"` | the kernel, or else plain JAX | plain JAX, in chunks if the channels are few |
| `"native"` | the kernel | refused |
| `"scan"` | plain JAX | plain JAX |
| `"parallel"` | chunks, on the kernel or else in plain JAX | chunks, in plain JAX |

On a CPU, chunks never make up for their compilation. A policy runs in JAX, around the kernel.
"""

import functools
import math
import warnings
from typing import NamedTuple

from .. import _machine
from .._filters.policy import policy_of
from .._filters.protocol import Filter
from .._filters.sliding_window import SlidingWindowRLS
from . import parallel, portable, steered, two_stacks, window_fits
from .history import History, solve_in_blocks
from .native import library, operands, primitives, windows
from .problem import Problem, Solution, Solver

NAMES = ("auto", "native", "scan", "parallel")

# A gradient plans about 4 kB for each entry of a chunk's triangle, so this is about 2 GB.
_MOST_ENTRIES = 2**19
# With fewer, chunks would hardly repay their two passes. That is reasoned, not measured.
_LEAST_CHUNKS, _LEAST_SAMPLES = 8, 4096
# The chunks that fill the widest register, and the cores beyond which combining them dominates.
_CHUNKS_PER_CORE, _MOST_CORES = 16, 16


class Plan(NamedTuple):
    kernel: bool
    chunks: int  # Of time, which run side by side.


def choose(problem: Problem, backend: str, on_cpu: bool) -> Plan:
    """The table above."""
    filter, samples = problem.filter, problem.samples
    kernel = on_cpu and not (_obstacle(filter) or library.load().failure)
    divisible = parallel.obstacle(filter) is None and problem.length is None
    entries = max(math.prod(problem.channels), 1) * filter.size**2
    affordable = min(math.isqrt(samples), _MOST_ENTRIES // entries)

    if backend == "native":
        _require_cpu(on_cpu)
    if backend == "scan":
        return Plan(kernel=False, chunks=1)
    if backend == "parallel" and divisible and on_cpu:
        return Plan(kernel, _CHUNKS_PER_CORE * min(_machine.cores(), _MOST_CORES))
    if backend == "parallel" and divisible:
        return Plan(kernel, max(affordable, _LEAST_CHUNKS))
    if divisible and not on_cpu and samples >= _LEAST_SAMPLES and affordable >= _LEAST_CHUNKS:
        return Plan(kernel, affordable)
    return Plan(kernel, chunks=1)


def solve(problem: Problem, backend: str) -> Solution:
    _check(problem, backend)
    on_cpu = _machine.computes_on_cpu()
    plan = choose(problem, backend, on_cpu)
    if two_stacks.applies(problem):
        return two_stacks.solve(problem, _window_fitter(backend), None)[0]
    has_policy = policy_of(problem.filter) is not None
    if has_policy and plan.kernel and problem.samples:
        return steered.solve(problem, exported=backend == "native")
    if has_policy or type(problem.filter) is SlidingWindowRLS:
        return portable.solve(problem, on_cpu)
    if plan.kernel and plan.chunks > 1:
        return parallel.solve(problem, _kernel("scan"), plan.chunks)
    # Only the compiler knows the device, and the channels that `vmap` adds. The primitive waits
    # for it, and then has the plan made again.
    waits = backend in ("auto", "native") and not (on_cpu or operands.obstacle(problem.filter))
    if plan.kernel or waits:
        return _kernel(backend)(problem)
    return _solve_plainly(problem, on_cpu, backend)


def solve_with_history(problem: Problem, backend: str, every: int) -> tuple[Solution, History]:
    _check(problem, backend)
    if two_stacks.applies(problem) and every < two_stacks.SHORTEST_SEGMENT:
        return two_stacks.solve(problem, _window_fitter(backend), every)
    return solve_in_blocks(functools.partial(solve, backend=backend), problem, every)


def _obstacle(filter: Filter) -> str | None:
    return None if type(filter) is SlidingWindowRLS else operands.obstacle(filter)


def _window_fitter(backend: str) -> two_stacks.Fitter:
    if backend == "scan":
        return window_fits.fit
    return functools.partial(windows.fit, exported=backend == "native")


def _kernel(otherwise: str) -> Solver:
    plainly = functools.partial(_solve_plainly, backend=otherwise)
    return functools.partial(primitives.solve, plainly=plainly, exported=otherwise == "native")


def _solve_plainly(problem: Problem, on_cpu: bool, backend: str) -> Solution:
    chunks = choose(problem, backend, on_cpu).chunks
    sequential = functools.partial(portable.solve, on_cpu=on_cpu)
    return parallel.solve(problem, sequential, chunks) if chunks > 1 else sequential(problem)


def _check(problem: Problem, backend: str) -> None:
    if backend not in NAMES:
        names = ", ".join(map(repr, NAMES))
        raise ValueError(f"`backend` must be one of {names}, not {backend!r}.")
    obstacle, failure = _obstacle(problem.filter), library.load().failure
    if backend == "native" and (reason := obstacle or failure):
        raise ValueError(f'backend="native" cannot be used: {reason.rstrip(".")}. Use "auto".')
    if backend == "native":
        _require_cpu(_machine.computes_on_cpu())
    if backend == "parallel" and (cause := parallel.obstacle(problem.filter)):
        raise ValueError(f'backend="parallel" cannot be used: {cause}. Use "auto".')
    if backend != "scan" and failure and not obstacle and _machine.computes_on_cpu():
        _tell_once(failure)


def _require_cpu(on_cpu: bool) -> None:
    if not on_cpu:
        raise ValueError('backend="native" runs only on a CPU. Use "auto" on this device.')


@functools.cache
def _tell_once(failure: str) -> None:
    message = f"rls_jax gives the same results, but far more slowly, because {failure}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)
