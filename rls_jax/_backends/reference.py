"""The definition of a run: a filter's `step` under `lax.scan`, and `vmap` over channels.

Its derivatives are those that JAX takes of that. Every other method is tested against it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._filters.policy import axis_names_of
from .._filters.protocol import Filter, hides_error
from .._filters.recursion import exact_error
from .._math import choose, matmul
from .blocks import checkpointed_scan
from .problem import Problem, Signals, Solution, map_channels, vary_with, widen


def solve(problem: Problem, unroll: int = 1) -> Solution:
    def solve_channel(problem: Problem) -> Solution:
        advance = functools.partial(step, (problem.filter, problem.length))
        first = vary_with((problem.state, jnp.zeros((), jnp.int32)), problem)
        (state, guarded), signals = checkpointed_scan(
            advance, first, series_of(problem), problem.samples, unroll
        )
        return Solution(state, signals, guarded, problem.infinite())

    # A first state that the compiler could see into would round otherwise than a carried one.
    state = jax.lax.optimization_barrier(widen(problem.started().state, problem.channels))
    problem = problem._replace(state=state)
    return map_channels(solve_channel, problem, problem.rank, axis_names_of(problem.filter))


def step(fixed: tuple, carry: tuple, sample: tuple) -> tuple[tuple, Signals]:
    """The filter's own, with all that a run reports of a sample."""
    (filter, length), (state, guarded) = fixed, carry
    x, d, forgetting, weight, context, query, restarts, time = sample
    if restarts is not None:
        forgetting = jnp.where(restarts, 0, forgetting)
    given = () if forgetting is None else (forgetting,)
    optional = {"sample_weight": weight, "context": context}
    keywords = {name: value for name, value in optional.items() if value is not None}
    x = x if filter.inputs else x[0]
    updated, output = filter.step(state, x, d, *given, **keywords)
    after = updated, guarded + jnp.asarray(output.guarded, jnp.int32)
    signals = Signals.of(output)
    if hides_error(filter):
        signals = signals._replace(exact_error=exact_error(filter, state, x, d, forgetting, weight))
    if query is not None:
        signals = signals.answered(query, functools.partial(_answer, filter, updated))
    return after if time is None else choose(time < length, after, carry), signals


def series_of(problem: Problem) -> tuple:
    """What `step` takes a sample of."""
    times = None
    if problem.length is not None:
        times = jax.lax.broadcasted_iota(
            jnp.int32, (1,) * problem.rank + (problem.samples,), problem.rank
        )
    return *problem.series, problem.context, problem.query, problem.restarts, times


def _answer(filter: Filter, state: Any, query: Array) -> tuple[Array, Array | None]:
    """wᵀq, and qᵀPq* if there is a P."""
    if "covariance" in filter.supports:
        return state.core.query(query)
    return matmul(state.weights.reshape(query.shape), query), None
