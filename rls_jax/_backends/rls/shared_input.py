"""`RLS` on the systolic array, for targets that may share their input.

The factorization of `RLS` does not depend on d. So for targets of one input it is worked out once,
and each target only updates its right-hand side, at O(size) a sample.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.rls_state import PER_TARGET
from ..problem import Problem, Solution, channels_of, vary_with
from . import systolic

# With fewer weights in all, the second path is not worth compiling.
_LEAST_WEIGHTS = 256


def solve(problem: Problem, on_cpu: bool) -> Solution:
    """With the factorization shared wherever the values allow it."""
    filter, channels = problem.filter, problem.channels
    tuning = functools.partial(systolic.tune, filter.size, problem.samples, on_cpu)
    settings = dataclasses.replace(filter, initial_weights=None)
    inputs = settings, problem.x, problem.forgetting, problem.sample_weight
    common = channels_of(inputs, len(channels))
    if common == channels or math.prod(channels) * filter.size < _LEAST_WEIGHTS:
        return systolic.solve(problem, tuning(channels))
    return _solve_if_alike(problem.started(), tuning, common)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _solve_if_alike(problem: Problem, tuning: Callable, common: tuple[int, ...]) -> Solution:
    """Share if the targets start from the same factorization and miss the same rows."""
    core = problem.state.core
    own = {name: getattr(core, name) for name in PER_TARGET}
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
        lambda: vary_with(systolic.solve_sharing(shared, tuning(common), common, gaps), problem),
        lambda: vary_with(systolic.solve(problem, tuning(channels)), problem),
    )


@_solve_if_alike.defjvp
def _solve_apart_jvp(
    tuning: Callable, _: tuple[int, ...], primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    # Equal values may have unequal tangents.
    apart = functools.partial(systolic.solve, tuning=tuning(primals[0].channels))
    return jax.jvp(apart, primals, tangents)
