"""The plain JAX back end: a faster form where a filter has one, and otherwise `step`.

The factorization of `RLS` does not depend on d. So for targets of one input it is worked out once,
and each target only climbs its ladder, at O(size) a sample.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._filters.lattice import LatticeRLS
from .._filters.policy import policy_of
from . import scan, skewed
from .problem import Problem, Solution, channels_of, vary_with
from .skewed import Tuning

# With fewer weights in all, the second path is not worth compiling.
_LEAST_WEIGHTS = 256
# Beyond this, compiling takes longer for next to no gain.
_MOST_BANDS = 4
# With fewer entries, a band's own operations cost more than it skips.
_LEAST_BAND = 8192


def solve(problem: Problem, on_cpu: bool) -> Solution:
    """The scan, with the factorization shared wherever the values allow it."""
    filter, channels = problem.filter, problem.channels
    tuning = functools.partial(_tuning, filter.size, problem.samples, on_cpu)
    if not skewed.applies(problem):
        # A step with a library call or a network in it gains too little from unrolling.
        plain = type(filter) is LatticeRLS and policy_of(filter) is None
        return scan.solve(problem, tuning(channels).unroll if plain else 1)
    settings = dataclasses.replace(filter, initial_weights=None)
    inputs = settings, problem.x, problem.forgetting, problem.sample_weight
    common = channels_of(inputs, len(channels))
    if common == channels or math.prod(channels) * filter.size < _LEAST_WEIGHTS:
        return skewed.solve(problem, tuning(channels))
    return _solve_if_alike(problem.started(), tuning, common)


def _tuning(size: int, samples: int, on_cpu: bool, channels: tuple[int, ...]) -> Tuning:
    if on_cpu:
        # A CPU pays for arithmetic. Bands of four rows or more skip much of the empty half.
        worth = math.prod(channels) * size**2 // _LEAST_BAND
        return Tuning(1, 1, max(min(size // 4, worth, _MOST_BANDS), 1))
    # An accelerator pays for launches, and a loop's own are shared by the steps that it unrolls.
    # Compiling 16 takes minutes for a gradient, which only a long run repays.
    unroll = 16 if samples >= 2048 else 4
    return Tuning(unroll, 2 * unroll, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _solve_if_alike(problem: Problem, tuning: Callable, common: tuple[int, ...]) -> Solution:
    """Share if the targets start from the same factorization and miss the same rows."""
    core = problem.state.core
    own = {name: getattr(core, name) for name in skewed.PER_TARGET}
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
        lambda: vary_with(skewed.solve_sharing(shared, tuning(common), common, gaps), problem),
        lambda: vary_with(skewed.solve(problem, tuning(channels)), problem),
    )


@_solve_if_alike.defjvp
def _solve_apart_jvp(
    tuning: Callable, _: tuple[int, ...], primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    # Equal values may have unequal tangents.
    apart = functools.partial(skewed.solve, tuning=tuning(primals[0].channels))
    return jax.jvp(apart, primals, tangents)
