"""The definition: a filter's `step` under `lax.scan`, and `vmap` over channels."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._filters.policy import axis_names_of
from .._filters.protocol import hides_error
from .._filters.recursion import exact_error
from .._filters.row import fill_nan
from .._math import choose
from .problem import Problem, Signals, Solution, map_channels, vary_with, widen

# Up to here, storing every state for a gradient costs less than compiling checkpoints.
_UNCHECKPOINTED = 256


def accelerator_unroll(samples: int) -> int:
    """An accelerator pays for launches, and a loop's own are shared by the steps it unrolls."""
    # Compiling 16 takes minutes for a gradient, which only a long run repays.
    return 16 if samples >= 2048 else 4


def solve(problem: Problem, unroll: int = 1) -> Solution:
    # A first state that the compiler could see into would round otherwise than a carried one.
    state = jax.lax.optimization_barrier(widen(problem.started().state, problem.channels))
    problem, solve_channel = (
        problem._replace(state=state),
        functools.partial(_solve_channel, unroll=unroll),
    )
    return map_channels(solve_channel, problem, problem.rank, axis_names_of(problem.filter))


def _solve_channel(problem: Problem, unroll: int) -> Solution:
    carry = vary_with((problem.state, jnp.zeros((), jnp.int32)), problem)
    (state, guarded), signals = checkpointed_scan(
        functools.partial(step, (problem.filter, problem.length)),
        carry,
        series_of(problem),
        problem.samples,
        unroll,
    )
    return Solution(state, signals, guarded, any_infinite(problem))


def series_of(problem: Problem) -> tuple:
    """What `step` takes a sample of."""
    times = jnp.arange(problem.samples, dtype=jnp.int32).reshape(
        (1,) * problem.rank + (problem.samples,)
    )
    return (
        *problem.series,
        problem.context,
        problem.query,
        problem.restarts,
        None if problem.length is None else times,
    )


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
        signals = answered(signals, query, updated.core.query)
    return after if time is None else choose(time < length, after, carry), signals


def answered(signals: Signals, query: jax.Array, answer: Callable) -> Signals:
    """With the prediction and the variance that `answer` gives. A query with NaN gets NaN."""
    holes = jnp.isnan(query)
    found = fill_nan(answer(jnp.where(holes, 0, query)), holes.any(-1))
    return signals._replace(query_prediction=found[0], query_variance=found[1])


def any_infinite(problem: Problem) -> jax.Array:
    x, d = (jnp.isinf(a).any(tuple(range(problem.rank, a.ndim))) for a in (problem.x, problem.d))
    return (x | d).astype(jnp.int32)


def checkpointed_scan(
    step: Callable, carry: Any, samples: Any, count: int, unroll: int = 1
) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient stores about 2√count carries instead of all of them."""
    if count <= _UNCHECKPOINTED:
        return jax.lax.scan(step, carry, samples, unroll=unroll)
    # A length that divides the count spares the compiler a second copy of the step.
    root = math.isqrt(count)
    length = next((n for n in range(root, root // 2, -1) if count % n == 0), root)
    whole = count - count % length

    def block(carry: Any, samples: Any) -> tuple[Any, Any]:
        return jax.lax.scan(step, carry, samples, unroll=unroll)

    blocks = jax.tree.map(lambda a: a[:whole].reshape(-1, length, *a.shape[1:]), samples)
    carry, outputs = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), carry, blocks)
    outputs = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), outputs)
    if whole == count:
        return carry, outputs
    carry, rest = block(carry, jax.tree.map(lambda a: a[whole:], samples))
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, rest)
