"""Keeping the weights along the way, with any back end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._filters import precision
from .problem import Problem, Solution, Solver, vary_with, widen
from .reference import checkpointed_scan


class History(NamedTuple):
    weights: Inexact[Array, "*channels_time_and_weights"] | None = None
    lapsed: Bool[Array, "*channels"] | None = None  # Whether the precision failed on the way.


def solve_in_blocks(solve: Solver, problem: Problem, every: int) -> tuple[Solution, History]:
    """Solve `every` samples at a time. Also returns the weights after each of those blocks."""
    channels, axis = problem.channels, problem.d.ndim - 1
    count = problem.samples // every
    whole = count * every

    def as_blocks(a: Array, axis: int) -> Array:
        a = jax.lax.slice_in_dim(a, 0, whole, axis=axis)
        return jnp.moveaxis(a.reshape(*a.shape[:axis], count, every, *a.shape[axis + 1 :]), axis, 0)

    def advance(carry: tuple, block: Problem) -> tuple[tuple, tuple]:
        state, guarded, infinite = carry
        part = solve(block._replace(filter=problem.filter, state=state))
        carry = part.state, guarded + part.guarded, infinite | part.infinite
        shrinkage = getattr(getattr(part.state, "core", None), "shrinkage", None)
        return carry, (part.signals, part.state.weights, shrinkage)

    def joined(a: Array) -> Array:
        return jnp.moveaxis(a, 0, axis).reshape(*channels, whole, *a.shape[axis + 2 :])

    zeros = jnp.zeros(channels, jnp.int32)
    carry = vary_with((widen(problem.started().state, channels), zeros, zeros), problem)
    blocks = problem.map_time(as_blocks)._replace(filter=None, state=None)
    carry, (signals, weights, shrinkage) = checkpointed_scan(advance, carry, blocks, count)
    signals = jax.tree.map(joined, signals)
    if whole < problem.samples:
        carry, (last, *_) = advance(carry, problem.during(whole, None))
        signals = jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis), signals, last)
    lapsed = None if shrinkage is None else precision.has_lapsed(shrinkage)
    return Solution(carry[0], signals, *carry[1:]), History(jnp.moveaxis(weights, 0, axis), lapsed)
