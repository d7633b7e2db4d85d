"""`RLS` for many targets of one input, in plain JAX.

The factorization does not depend on d. So one filter works out the gains, and each target only
follows them, at O(size) a sample.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._filters.recursion import State, policy_of
from .._filters.rls import RLS
from .._math import matmul, scale
from . import scan
from .problem import Problem, Signals, Solution, channels_of, vary_with, widen

# With fewer weights in all, the second path is not worth compiling.
_LEAST_WEIGHTS = 256


def solve(problem: Problem) -> Solution:
    """The scan, with the factorization shared wherever the values allow it."""
    return scan.solve(problem)
    common = channels_of((filter, problem.x, problem.forgetting), len(channels))
    if (
        type(filter) is not RLS
        or policy_of(filter) is not None
        or problem.length is not None
        or math.prod(common) != 1
        or math.prod(channels) < max(2, _LEAST_WEIGHTS / filter.size)
    ):
        return scan.solve(problem)
    return _solve_if_alike(problem.started())


@jax.custom_jvp
def _solve_if_alike(problem: Problem) -> Solution:
    axes = tuple(range(problem.d.ndim - 1))
    common = _with_own(problem.state, None, None), jnp.isnan(problem.d)
    # A maximum picks the common value without moving sharded channels.
    leader = jax.tree.map(lambda a: a.max(axes, keepdims=True), common)
    alike = jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: (a == b).all(), common, leader)))
    state, gaps = jax.tree.map(lambda a: a.squeeze(axes), leader)
    return jax.lax.cond(
        alike.all(), lambda: _follow(problem, state, gaps), lambda: scan.solve(problem)
    )


@_solve_if_alike.defjvp
def _solve_apart_jvp(
    primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    # Equal values may have unequal tangents.
    return jax.jvp(scan.solve, primals, tangents)


def _with_own(state: State, weights: Array | None, cost: Array | None) -> State:
    """The state with the two leaves replaced that depend on d."""
    return eqx.tree_at(
        lambda s: (s.core.weights, s.core.residual_energy),
        state,
        (weights, cost),
        is_leaf=lambda a: a is None,
    )


def _follow(problem: Problem, leader: State, gaps: Array) -> Solution:
    channels, dtype = problem.channels, problem.d.dtype
    filter, x, forgetting = jax.tree.map(
        lambda a: a.reshape(a.shape[len(channels) :]),
        (problem.filter, problem.x, problem.forgetting),
    )
    zeros = jnp.zeros(filter.size, dtype), jnp.zeros((), leader.core.energies.dtype)

    def step(carry: tuple, sample: tuple) -> tuple[tuple, Signals]:
        leader, weights, cost, guarded = carry
        x, d, gap, forgetting = sample
        regressor = jnp.concatenate([jnp.where(jnp.isnan(x), 0, x), leader.line])
        # From zero weights, an error of 1 leaves the gain in the weights.
        one = jnp.where(gap, jnp.nan, jnp.ones((), dtype))
        leader, probe = filter.step(leader, x if filter.inputs else x[0], one, forgetting)
        seen = ~jnp.isnan(probe.error)

        prediction = matmul(weights, regressor) + probe.prediction
        error = d - prediction
        posterior_error = scale(error, probe.posterior_error.real)
        gain = jnp.broadcast_to(leader.core.weights, weights.shape)
        weights += jnp.where(seen, error, 0)[..., None] * gain
        factor = filter.forgetting if forgetting is None else forgetting
        cost = jnp.where(seen, factor * cost + (error.conj() * posterior_error).real, cost)
        carry = _with_own(leader, *zeros), weights, cost, guarded + probe.guarded.astype(jnp.int32)
        return carry, Signals(prediction, error, posterior_error, probe.variance)

    own = widen((problem.state.core.weights, problem.state.core.residual_energy), channels)
    carry = vary_with((_with_own(leader, *zeros), *own, jnp.zeros((), jnp.int32)), problem)
    samples = x, jnp.moveaxis(problem.d, -1, 0), gaps, forgetting
    (leader, weights, cost, guarded), signals = jax.lax.scan(step, carry, samples)
    leader, guarded = jax.tree.map(
        lambda a: jnp.broadcast_to(a, channels + a.shape), (leader, guarded)
    )
    signals = jax.tree.map(
        lambda a: jnp.broadcast_to(jnp.moveaxis(a, 0, -1), (*channels, problem.samples)), signals
    )
    infinite = jnp.broadcast_to(scan.any_infinite(problem), channels)
    return Solution(_with_own(leader, weights, cost), signals, guarded, infinite)
