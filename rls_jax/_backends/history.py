"""Keeping the weights along the way, with any back end."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .problem import Problem, Solution, Solver, vary_with, widen
from .scan import checkpointed_scan


def solve_with_history(solve: Solver, problem: Problem, every: int) -> tuple[Solution, Array]:
    """Solve `every` samples at a time. Also returns the weights after each of those blocks."""
    channels, axis = problem.channels, problem.d.ndim - 1
    count = problem.samples // every
    whole = count * every

    def as_blocks(a: Array, axis: int) -> Array:
        a = jax.lax.slice_in_dim(a, 0, whole, axis=axis)
        return jnp.moveaxis(a.reshape(*a.shape[:axis], count, every, *a.shape[axis + 1 :]), axis, 0)

    def advance(carry: tuple, samples: tuple) -> tuple[tuple, tuple]:
        state, guarded, infinite = carry
        part = solve(Problem(problem.filter, state, *samples))
        carry = part.state, guarded + part.guarded, infinite | part.infinite
        return carry, (part.signals, part.state.weights)

    zeros = jnp.zeros(channels, jnp.int32)
    carry = vary_with((widen(problem.started().state, channels), zeros, zeros), problem)
    carry, (signals, weights) = checkpointed_scan(
        advance, carry, problem.map_time(as_blocks)[2:5], count
    )
    signals = jax.tree.map(lambda a: jnp.moveaxis(a, 0, axis).reshape(*channels, whole), signals)
    if whole < problem.samples:
        rest = problem.map_time(lambda a, axis: jax.lax.slice_in_dim(a, whole, None, axis=axis))
        carry, (last, _) = advance(carry, rest[2:5])
        signals = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), signals, last)
    return Solution(carry[0], signals, *carry[1:]), jnp.moveaxis(weights, 0, axis)
