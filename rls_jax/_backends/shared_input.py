"""The plain JAX back end, in which targets of one input share its factorization.

The factorization does not depend on d. So it is worked out once, and each target only climbs its
ladder, at O(size) a sample.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import scan, skewed
from .problem import Problem, Solution, channels_of, vary_with

# With fewer weights in all, the second path is not worth compiling.
_LEAST_WEIGHTS = 256


def solve(problem: Problem) -> Solution:
    """The scan, with the factorization shared wherever the values allow it."""
    if not skewed.applies(problem):
        return scan.solve(problem)
    filter, channels = problem.filter, problem.channels
    settings = dataclasses.replace(filter, initial_weights=None)
    inputs = settings, problem.x, problem.forgetting, problem.sample_weight
    common = channels_of(inputs, len(channels))
    if common == channels or math.prod(channels) * filter.size < _LEAST_WEIGHTS:
        return skewed.solve(problem)
    return _solve_if_alike(problem.started(), common)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _solve_if_alike(problem: Problem, common: tuple[int, ...]) -> Solution:
    """Share if the targets start from the same factorization and miss the same rows."""
    core = problem.state.core
    own = {"ladder": core.ladder, "residual_energy": core.residual_energy}
    state = dataclasses.replace(problem.state, core=dataclasses.replace(core, **dict.fromkeys(own)))
    axes = tuple(axis for axis, n in enumerate(common) if n == 1)

    def is_alike(a: Array, b: Array) -> Array:
        return (a == b).all()

    # A maximum picks the common value without moving sharded channels.
    each = state, jnp.isnan(problem.d)
    state, gaps = leader = jax.tree.map(lambda a: a.max(axes, keepdims=True), each)
    alike = jnp.stack(jax.tree.leaves(jax.tree.map(is_alike, each, leader))).all()
    state = dataclasses.replace(state, core=dataclasses.replace(state.core, **own))
    channels = problem.channels
    shared = problem._replace(
        state=state, d=jnp.broadcast_to(problem.d, (*channels, problem.samples))
    )
    return jax.lax.cond(
        alike,
        lambda: vary_with(skewed.solve_sharing(shared, common, gaps), problem),
        lambda: vary_with(skewed.solve(problem), problem),
    )


@_solve_if_alike.defjvp
def _solve_apart_jvp(
    _: tuple[int, ...], primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    # Equal values may have unequal tangents.
    return jax.jvp(skewed.solve, primals, tangents)
