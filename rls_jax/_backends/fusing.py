"""The definition's `step`, in a fused kernel in place of `lax.scan`."""

import functools
from typing import Any

import jax.numpy as jnp

from .. import _machine
from .._core.rls_state import packed, unpacked
from .._filters.policy import axis_names_of
from .._math import count_of
from . import history, reference
from .fused import primitives
from .fused.graph import UnsupportedError
from .native import library
from .problem import Problem, Signals, Solution, widen

# Up to here a history is read at every sample, and thinned. Beyond, a kernel runs for each entry.
_MOST_EVERY = 8
# The scalar operations that a step may have: when it is asked for; on a GPU or in a long run of
# several channels; and otherwise. Compiling takes about a second for every 20,000.
_MOST_OPERATIONS, _IN_A_LONG_RUN, _IN_ANY_RUN = 2**18, 2**16, 2**14
# Runs below both are short: their samples, which count since `vmap` may add channels; and those of
# all channels. From the last on they are long.
_LEAST_SAMPLES, _LEAST_WORK, _LONG_WORK = 256, 2**12, 2**18


def _channels(problem: Problem) -> int:
    return count_of(problem.channels)


def is_short(problem: Problem) -> bool:
    return problem.samples < _LEAST_SAMPLES and _channels(problem) * problem.samples < _LEAST_WORK


def repays(problem: Problem) -> bool:
    """Whether "auto" should try a kernel on the default device."""
    on_cpu = _machine.computes_on_cpu() and not library.load().failure
    return (on_cpu or _machine.computes_on_cuda()) and not is_short(problem)


def _most_operations(problem: Problem, backend: str, on_cpu: bool) -> int:
    if backend == "fused":
        return _MOST_OPERATIONS
    # With few channels most lanes are idle, where XLA would fill them with a large step's arrays.
    is_long = _channels(problem) >= 8 and _channels(problem) * problem.samples >= _LONG_WORK
    return _IN_A_LONG_RUN if is_long or not on_cpu else _IN_ANY_RUN


def applies(problem: Problem) -> bool:
    return problem.samples > 0 and (problem.every or 0) <= _MOST_EVERY


def solve(problem: Problem, backend: str, on_cpu: bool) -> Solution:
    if axis_names_of(problem.filter):
        raise UnsupportedError("its policy pools over channels, with `axis_names`")
    guarded = jnp.zeros((1,) * problem.rank, jnp.int32)
    (state, guarded), signals = primitives.scan(
        functools.partial(_step, keeps_history=problem.every is not None),
        (problem.filter, problem.length),
        (packed(problem.started().state), guarded),
        reference.series_of(problem),
        problem.rank,
        _most_operations(problem, backend, on_cpu),
        backend,
    )
    infinite = widen(reference.any_infinite(problem), problem.channels)
    return history.thinned(Solution(unpacked(state), signals, guarded, infinite), problem.every)


def _step(fixed: Any, carry: Any, sample: Any, keeps_history: bool) -> tuple[Any, Signals]:
    carry, signals = reference.step(fixed, unpacked(carry), sample)
    return packed(carry), signals._replace(**history.entry(carry[0])) if keeps_history else signals
