"""The definition's `step`, in a fused kernel in place of `lax.scan`."""

import functools
from typing import Any

import jax.numpy as jnp

from .._core.rls_state import packed, unpacked
from .._filters.policy import axis_names_of
from . import history, reference
from .fused import primitives
from .fused.graph import UnsupportedError
from .problem import Problem, Signals, Solution, widen

# Up to here a history is read at every sample, and thinned. Beyond, a kernel runs for each entry.
_MOST_EVERY = 8


def applies(problem: Problem) -> bool:
    return problem.samples > 0 and (problem.every or 0) <= _MOST_EVERY


def solve(problem: Problem, most_operations: int, required: bool) -> Solution:
    if axis_names_of(problem.filter):
        raise UnsupportedError("its policy pools over channels, with `axis_names`")
    guarded = jnp.zeros((1,) * problem.rank, jnp.int32)
    (state, guarded), signals = primitives.scan(
        functools.partial(_step, keeps_history=problem.every is not None),
        (problem.filter, problem.length),
        (packed(problem.started().state), guarded),
        reference.series_of(problem),
        problem.rank,
        most_operations,
        required,
    )
    infinite = widen(reference.any_infinite(problem), problem.channels)
    return history.thinned(Solution(unpacked(state), signals, guarded, infinite), problem.every)


def _step(fixed: Any, carry: Any, sample: Any, keeps_history: bool) -> tuple[Any, Signals]:
    carry, signals = reference.step(fixed, unpacked(carry), sample)
    return packed(carry), signals._replace(**history.entry(carry[0])) if keeps_history else signals
