"""`RLS` for targets that share their input by broadcasting, rewritten as `outputs`.

That needs them to start from the same factorization and to miss the same rows, which only their
values tell.
"""

import dataclasses
import functools

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ..._filters.outputs import map_fields
from ..._filters.rls import RLS
from ..._hyperparameters import replaced
from ..._math import count_of
from .. import derivatives
from ..problem import Problem, Solution, Solver, channels_of, vary_with
from ..serving import PER_SAMPLE, Serves, serves
from . import outputs
from .summarizing import SummarizingRLS

_OPTIONS = {
    "forgetting",
    "regularization",
    "regularization per weight",
    "initial_weights",
    "forgetting per weight",
    "regularization_floor",
    "gaps",
    "guarded",
    PER_SAMPLE,
    "sample_weight",
    "query",
    "history",
    "padding",
}
SERVES: Serves = dict.fromkeys((RLS, SummarizingRLS), _OPTIONS)
# With fewer weights, in a filter or in all channels, the targets run faster apart.
_LEAST_SIZE, _LEAST_WEIGHTS = 16, 512


def applies(problem: Problem) -> bool:
    filter = problem.filter
    if not serves(SERVES, problem):
        return False
    if filter.size < _LEAST_SIZE or count_of(problem.channels) * filter.size < _LEAST_WEIGHTS:
        return False
    # On automatic axes the targets may be sharded, and outputs cannot be.
    if any(jax.typeof(a).sharding.mesh.auto_axes for a in jax.tree.leaves(problem)):
        return False
    return bool(_shared_axes(problem))


def solve(problem: Problem, inner: Solver) -> Solution:
    shared = functools.partial(_solve_if_alike, inner=inner)
    if problem.state is None:
        return shared(problem)
    # Equal factorizations may have unequal derivatives.
    return derivatives.solve(problem, shared, inner, lambda problem: problem.state)


def _shared_axes(problem: Problem) -> tuple[int, ...]:
    """The channel axes along which only the targets, their first weights and the state vary."""
    settings = replaced(problem.filter, initial_weights=None)
    series = problem.x, problem.forgetting, problem.sample_weight, problem.query
    pairs = zip(channels_of((settings, series), problem.rank), problem.channels, strict=True)
    return tuple(axis for axis, (n, own) in enumerate(pairs) if n == 1 < count_of([own]))


def _solve_if_alike(problem: Problem, inner: Solver) -> Solution:
    axes, state = _shared_axes(problem), problem.state

    def first(a: jax.Array) -> jax.Array:
        return a[tuple(slice(1 if axis in axes else None) for axis in range(problem.rank))]

    def same(a: jax.Array) -> jax.Array:
        return (a == first(a)).all()

    # An infinite target must not show in the status of the others.
    alike, common = [same(jnp.isnan(problem.d)), ~jnp.isinf(problem.d).any()], None
    if state is not None:
        core = map_fields(state.core, lambda _: None, same)
        alike += [same(state.line), same(state.gap), *jax.tree.leaves(core)]
        core = map_fields(state.core, lambda a: a, first)
        common = dataclasses.replace(state, line=first(state.line), gap=first(state.gap), core=core)

    # Under `shard_map` each device takes its own branch, so none may hold a sum over the devices.
    problem, common = vary_with((problem, common), problem)
    return jax.lax.cond(
        # Under `vmap` a predicate for each element would run both branches.
        eqxi.unvmap_all(jnp.stack(alike).all()),
        lambda: outputs.solve_as_outputs(inner, problem._replace(state=common), axes),
        lambda: inner(problem),
    )
