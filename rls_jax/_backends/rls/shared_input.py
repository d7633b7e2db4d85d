"""`RLS` for targets that share their input by broadcasting.

The factorization does not depend on d. So it is worked out once, provided that the targets start
from the same one and miss the same rows, which only their values tell.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.outputs import map_fields
from ..._filters.policy import policy_of
from ..._filters.rls import RLS
from ..._hyperparameters import replaced
from ..._math import count_of
from ..problem import Problem, Solution, Solver, channels_of, has_tangent, jvp_of_active, vary_with
from . import outputs, systolic

# With fewer weights in all, or for a derivative fewer targets, a second path does not pay.
_LEAST_WEIGHTS, _LEAST_TARGETS = 256, 4


def _common(problem: Problem) -> tuple[int, ...]:
    """The channel axes of all that the factorization depends on."""
    settings = replaced(problem.filter, initial_weights=None)
    series = problem.x, problem.forgetting, problem.sample_weight, problem.query
    return channels_of((settings, series), problem.rank)


def _shared_axes(problem: Problem) -> tuple[int, ...]:
    pairs = enumerate(zip(_common(problem), problem.channels, strict=True))
    return tuple(axis for axis, (common, own) in pairs if common == 1 < count_of([own]))


def _leader(problem: Problem) -> tuple[Problem, Array, Bool[Array, ""]]:
    """The problem with one factorization, the gaps in d, and whether those hold for all targets."""
    core, axes = problem.state.core, _shared_axes(problem)
    state = dataclasses.replace(problem.state, core=map_fields(core, lambda _: None, lambda a: a))
    # A maximum picks the common value without moving sharded channels.
    each = state, jnp.isnan(problem.d)
    state, gaps = leader = jax.tree.map(lambda a: a.max(axes, keepdims=True), each)
    alike = jax.tree.leaves(jax.tree.map(lambda a, b: (a == b).all(), each, leader))
    own = {name: getattr(core, name) for name in core.per_output}
    state = dataclasses.replace(state, core=dataclasses.replace(state.core, **own))
    return problem._replace(state=state), gaps, jnp.stack(alike).all()


def solve(problem: Problem, on_cpu: bool) -> Solution:
    """On the systolic array."""
    filter, channels = problem.filter, problem.channels
    tuning = functools.partial(systolic.tune, filter.size, problem.samples, on_cpu)
    if filter.outputs is not None:

        def shared(apart: Problem) -> Solution:
            gaps = jnp.isnan(apart.d[..., :1, :])
            return _share(apart, tuning, (*channels, 1), gaps)

        return outputs.solve_as_channels(shared, problem.started())
    if not _shared_axes(problem) or count_of(channels) * filter.size < _LEAST_WEIGHTS:
        return systolic.solve(problem, tuning(channels))
    return _solve_if_alike(problem.started(), tuning)


def _share(problem: Problem, tuning: Callable, common: tuple[int, ...], gaps: Array) -> Solution:
    d = jnp.broadcast_to(problem.d, (*problem.channels, problem.samples))
    return systolic.solve_sharing(problem._replace(d=d), tuning(common), common, gaps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _solve_if_alike(problem: Problem, tuning: Callable) -> Solution:
    leader, gaps, alike = _leader(problem)
    return jax.lax.cond(
        alike,
        lambda: vary_with(_share(leader, tuning, _common(problem), gaps), problem),
        lambda: vary_with(systolic.solve(problem, tuning(problem.channels)), problem),
    )


@_solve_if_alike.defjvp
def _solve_apart_jvp(tuning: Callable, primals: tuple, tangents: tuple) -> tuple:
    # Equal values may have unequal tangents.
    apart = functools.partial(systolic.solve, tuning=tuning(primals[0].channels))
    return jax.jvp(apart, primals, tangents)


def suits_outputs(problem: Problem) -> bool:
    """With several devices the targets may be sharded, and outputs cannot be."""
    filter = problem.filter
    plain = type(filter) is RLS and not (filter.outputs or policy_of(filter) or filter.horizon > 1)
    if not plain or jax.device_count() > 1:
        return False
    return count_of(problem.channels[axis] for axis in _shared_axes(problem)) >= _LEAST_TARGETS


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiate_as_outputs(problem: Problem, inner: Solver) -> Solution:
    return inner(problem)


@functools.partial(differentiate_as_outputs.defjvp, symbolic_zeros=True)
def _as_outputs_jvp(inner: Solver, primals: tuple, tangents: tuple) -> tuple:
    def shared_if_alike(problem: Problem) -> Solution:
        known = jax.lax.stop_gradient(problem.started())
        leader, _, alike = _leader(known)
        # A fresh state is made from the filter, and has its derivative.
        shared = problem._replace(state=problem.state and leader.state)
        return jax.lax.cond(
            alike,
            lambda: vary_with(
                outputs.solve_as_outputs(inner, shared, _shared_axes(problem)), problem
            ),
            lambda: vary_with(inner(problem), problem),
        )

    solver = inner if has_tangent(tangents[0].state) else shared_if_alike
    return jvp_of_active(solver, *primals, *tangents)
