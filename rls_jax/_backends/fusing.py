"""The definition's `step`, in a fused kernel in place of `lax.scan`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from .. import _machine
from .._filters.policy import axis_names_of
from .._math import count_of
from . import history, reference
from .fused import primitives
from .fused.graph import UnsupportedError
from .native import library
from .packing import packed, unpacked
from .problem import Problem, Signals, Solution, widen

# Up to here a history is read at every sample, and thinned. Beyond, a kernel runs for each entry.
_MOST_EVERY = 8
# The scalar operations that a step may have: if it is asked for, and else at least and at most.
# A run compiles in about a second for every 10,000, and a gradient in three.
_MOST_OPERATIONS, _IN_ANY_RUN, _IN_A_LONG_RUN = 2**18, 2**14, 2**16
# A larger state spills so much from a GPU's registers that a gradient is no faster than XLA's.
_MOST_BYTES_IN_A_THREAD = 1280
# A run is short below both: its own samples, since `vmap` may add channels, and those of all.
_LEAST_SAMPLES, _LEAST_WORK = 256, 2**12


def _channels(problem: Problem) -> int:
    return count_of(problem.channels)


def is_short(problem: Problem) -> bool:
    """A block of a stream, which has a `length`, is one of many."""
    little = _channels(problem) * problem.samples < _LEAST_WORK
    return little and problem.samples < _LEAST_SAMPLES and problem.length is None


def repays(problem: Problem) -> bool:
    """Whether "auto" should try a kernel on the default device."""
    on_cpu = _machine.computes_on_cpu() and not library.load().failure
    return (on_cpu or _machine.computes_on_cuda()) and not is_short(problem)


def _most_operations(problem: Problem, backend: str, on_cpu: bool) -> int:
    if backend == "fused":
        return _MOST_OPERATIONS
    # With few channels the lanes are idle, where XLA would fill them with a large step's arrays.
    work = _channels(problem) * problem.samples if on_cpu and _channels(problem) >= 4 else 0
    return min(max(work // 2, _IN_ANY_RUN), _IN_A_LONG_RUN)


def applies(problem: Problem) -> bool:
    return problem.samples > 0 and (problem.every or 0) <= _MOST_EVERY


def solve(problem: Problem, backend: str, on_cpu: bool) -> Solution | None:
    """None if the step cannot be a kernel, which only tracing it tells."""
    try:
        # With "native" an exported program would hold the kernel, which its user has not allowed.
        return _solve(problem, "fused" if backend == "fused" else "auto", on_cpu)
    except UnsupportedError as error:
        if backend == "fused":
            raise primitives.refusal(str(error)) from None
        return None


def _solve(problem: Problem, backend: str, on_cpu: bool) -> Solution:
    if axis_names_of(problem.filter):
        raise UnsupportedError("its policy pools over channels, with `axis_names`")
    state, guarded = packed(problem.started().state), jnp.zeros((1,) * problem.rank, jnp.int32)
    size = sum(count_of(a.shape[problem.rank :]) * a.dtype.itemsize for a in jax.tree.leaves(state))
    if not on_cpu and backend != "fused" and size > _MOST_BYTES_IN_A_THREAD:
        raise UnsupportedError("its state is too large for a thread")
    (state, guarded), signals = primitives.scan(
        functools.partial(_step, keeps_history=problem.every is not None),
        (problem.filter, problem.length),
        (state, guarded),
        reference.series_of(problem),
        problem.rank,
        _most_operations(problem, backend, on_cpu),
        backend,
    )
    infinite = widen(problem.infinite(), problem.channels)
    return history.thinned(Solution(unpacked(state), signals, guarded, infinite), problem.every)


def _step(fixed: Any, carry: Any, sample: Any, keeps_history: bool) -> tuple[Any, Signals]:
    carry, signals = reference.step(fixed, unpacked(carry), sample)
    return packed(carry), signals._replace(**history.entry(carry[0])) if keeps_history else signals
