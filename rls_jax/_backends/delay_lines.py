"""The delay line at any time of a run, without running the filter."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .problem import Problem


def before(
    problem: Problem, times: Int[Array, " starts"]
) -> tuple[Inexact[Array, "starts delayed"], Int[Array, " starts"]]:
    """The `line` and `gap` of one channel's state before each of these samples."""
    state, (_, inputs) = problem.state, problem.x.shape
    delays = state.line.size // inputs
    gap = jnp.maximum(state.gap - times, 0)
    if delays == 0:
        return jnp.zeros((len(times), 0), state.line.dtype), gap
    ages = jnp.arange(delays, dtype=jnp.int32)[None]
    index = times[:, None] - 1 - ages
    earlier = state.line.reshape(delays, inputs)[jnp.maximum(-1 - index, 0)]
    lines = jnp.where(index[..., None] < 0, earlier, problem.x[jnp.maximum(index, 0)])
    holes = jnp.isnan(lines)
    gap = jnp.maximum(gap, jnp.where(holes.any(-1), delays - ages, 0).max(-1))
    return jnp.where(holes, 0, lines).reshape(len(times), -1), gap


def at_end(problem: Problem) -> tuple[Inexact[Array, " delayed"], Int[Array, ""]]:
    """The same after the last sample that is no padding."""
    end = problem.samples if problem.length is None else problem.length
    line, gap = before(problem, jnp.full(1, end, jnp.int32))
    return line[0], gap[0]
