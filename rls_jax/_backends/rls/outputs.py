"""Targets of one input, either as `outputs` or as channels along which x is broadcast."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._filters.outputs import map_fields
from ..._hyperparameters import replaced
from ..problem import Problem, Signals, Solution, Solver, widen

_SHARED_SIGNALS = "variance", "query_variance", "shrinkage"


def solve_as_channels(solve: Solver, problem: Problem) -> Solution:
    """The outputs, if there are any, as a last channel axis."""
    if problem.filter.outputs is None:
        return solve(problem)
    rank = problem.rank
    # A row is missing for all of its targets, if it is for any.
    d = jnp.where(jnp.isnan(problem.d).any(-1, keepdims=True), jnp.nan, problem.d)
    apart = _map_problem(
        problem._replace(d=d),
        lambda a: jnp.moveaxis(a, -1, rank),
        lambda a: jnp.expand_dims(a, rank),
        None,
    )
    solution = solve(apart)
    guarded, infinite = solution.guarded[..., 0], solution.infinite.max(-1)
    if problem.d.size:  # An infinity beside a NaN has gone.
        infinite |= jnp.isinf(problem.d).any((-2, -1)).astype(infinite.dtype)

    def first(a: Array) -> Array:
        return jax.lax.index_in_dim(a, 0, rank, keepdims=False)

    moved = _map_solution(solution, lambda a: jnp.moveaxis(a, rank, -1), first, problem.filter)
    return moved._replace(guarded=guarded, infinite=infinite)


def solve_as_outputs(solve: Solver, problem: Problem, axes: tuple[int, ...]) -> Solution:
    """These channel axes as outputs. On them, all but the targets' own arrays has the size 1."""
    channels, ends = problem.channels, tuple(range(-len(axes), 0))
    sizes = [channels[axis] for axis in axes]

    def merged(a: Array) -> Array:
        a = jnp.broadcast_to(a, [channels[i] if i in axes else n for i, n in enumerate(a.shape)])
        a = jnp.moveaxis(a, axes, ends)
        return jnp.expand_dims(a.reshape(*a.shape[: ends[0]], math.prod(sizes)), axes)

    def parted(a: Array) -> Array:
        a = jnp.squeeze(a, axes)
        return jnp.moveaxis(a.reshape(*a.shape[:-1], *sizes), ends, axes)

    solution = solve(_map_problem(problem, merged, lambda a: a, math.prod(sizes)))
    if (history := solution.signals.history) is not None:
        history = jnp.moveaxis(history, problem.rank + 1, -1)
        solution = solution._replace(signals=solution.signals._replace(history=history))
    return widen(_map_solution(solution, parted, lambda a: a, problem.filter), channels)


def _map_problem(problem: Problem, own: Callable, shared: Callable, outputs: int | None) -> Problem:
    """`own` turns the targets' arrays from or into those that have the outputs last."""
    initial, rank = problem.filter.initial_weights, problem.rank
    if initial is not None:  # Like the weights, these have their outputs first.
        initial = jnp.moveaxis(own(initial), -1, rank) if outputs else initial
    bare = replaced(problem.filter, initial_weights=None)
    rest = jax.tree.map(shared, problem._replace(filter=bare, state=None))
    filter = replaced(rest.filter, outputs=outputs, initial_weights=initial)
    state = problem.state and _map_state(problem.state, own, shared, filter)
    return rest._replace(filter=filter, state=state, d=own(problem.d))


def _map_solution(solution: Solution, own: Callable, shared: Callable, filter: Any) -> Solution:
    signals = {
        name: jax.tree.map(shared if name in _SHARED_SIGNALS else own, signal)
        for name, signal in solution.signals._asdict().items()
    }
    return solution._replace(
        state=_map_state(solution.state, own, shared, filter), signals=Signals(**signals)
    )


def _map_state(state: Any, own: Callable, shared: Callable, filter: Any) -> Any:
    return dataclasses.replace(
        state,
        line=shared(state.line),
        gap=shared(state.gap),
        core=map_fields(state.core, own, shared),
        owner=filter.name,
        weights_shape=filter.weights_shape,
    )
