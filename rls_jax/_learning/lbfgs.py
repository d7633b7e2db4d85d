"""L-BFGS within bounds, for many problems at once.

optax supplies the directions. The line search is here because it must respect the bounds, back away
from NaN, and go by the slope once float32 can no longer tell the values apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from .batched import MOST_AXES, BatchedObjective, Flags, Point, Points, Values, fine, sweep

_LONGEST_STEP = 2.0  # In the free coordinates.
# The line search accepts a step by Armijo's condition, or by Wolfe's if the values are within their
# rounding noise, and otherwise divides it by `_BACKTRACK`.
_ARMIJO, _WOLFE, _BACKTRACK = 1e-4, 0.9, 3
# The rest are in terms of the objective's unit and the precision's ε. Its noise is this times √ε.
_NOISE = 0.1
# A descent has converged when its step, or the gain that this promises, is below ε to these powers.
_STEP_EXPONENT, _GAIN_EXPONENT = 0.45, 1.2
# An objective with jumps counts as minimized if no more than this is promised, or found nearby.
_NEGLIGIBLE_GAIN = 1e-3
_LBFGS = optax.scale_by_lbfgs()
_start_memory = jax.jit(jax.vmap(_LBFGS.init))


@jax.jit
def _precondition(gradient: Any, memory: Any, position: Any) -> tuple[Any, Any]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
        return jax.vmap(_LBFGS.update)(gradient, memory, position)


class Descent(NamedTuple):
    point: Point
    converged: Flags
    ended: Flags  # Whether it stopped before its steps ran out.
    cause: str  # Of a NaN that stopped it.


def _search_line(
    batched: BatchedObjective,
    start: Point,
    step: Points,
    todo: Flags,
    noise: Values,
    tolerance: float,
) -> tuple[Point, Flags, Flags]:
    """Shorten the steps until each is an improvement. Also tells which never were, and met NaN."""
    point, stuck, broke = start, np.zeros_like(todo), np.zeros_like(todo)
    while todo.any():
        trial = batched.at(start.position + np.where(todo[:, None], step, 0), start)
        broke |= todo & np.isinf(trial.value)
        moved = trial.position - start.position
        slope, final_slope = (start.gradient * moved).sum(1), (trial.gradient * moved).sum(1)
        lower = trial.value < start.value + _ARMIJO * np.minimum(slope, 0)
        flatter = (trial.value <= start.value + noise) & (abs(final_slope) < -_WOLFE * slope)
        accepted = todo & (lower | flatter)
        point, step = point.replaced(accepted, trial), step / _BACKTRACK
        stuck |= todo & ~accepted & (abs(step).max(1) < tolerance)
        todo = todo & ~accepted & ~stuck
    return point, stuck, broke


def descend(
    batched: BatchedObjective,
    point: Point,
    unit: Values,
    steps: int,
    report: Callable[[float], None],
) -> Descent:
    dtype, hopeless = batched.objective.coordinates.dtype, ~np.isfinite(point.value)
    epsilon = float(np.finfo(dtype).eps)
    tolerance = epsilon**_STEP_EXPONENT
    memory = _start_memory(point.position.astype(dtype))
    done, converged, fresh = hopeless.copy(), np.zeros_like(hopeless), np.ones_like(hopeless)
    cause = batched.failure if hopeless.any() else ""
    for remaining in range(steps, -1, -1):
        downhill = batched.blocked(point.position, -point.gradient)
        scaled = (downhill / np.maximum(unit, np.finfo(dtype).tiny)[:, None]).astype(dtype)
        direction, memory = _precondition(-scaled, memory, point.position.astype(dtype))
        step = batched.blocked(point.position, -np.asarray(direction, float)) * (downhill != 0)
        # With no curvature to go by, or a wrong one, take a unit step downhill.
        fresh |= ~((step * downhill).sum(1) > 0)
        step = np.where(fresh[:, None], downhill / _longest(downhill), step)
        step *= np.minimum(1, _LONGEST_STEP / _longest(step))
        gain = (step * downhill).sum(1)
        converged |= ~done & (
            (abs(step).max(1) < tolerance) | (gain <= epsilon**_GAIN_EXPONENT * unit)
        )
        done |= converged
        if done.all() or remaining == 0:
            break

        point, stuck, broke = _search_line(
            batched, point, step, ~done, _NOISE * epsilon**0.5 * unit, tolerance
        )
        converged |= stuck & (gain <= _NEGLIGIBLE_GAIN * unit) & ~broke
        lost = stuck & fresh & ~converged
        cause = batched.failure if (lost & broke).any() else cause
        rough = lost & ~broke & (not batched.integrated)
        if rough.any() and batched.ends[-1] <= MOST_AXES:
            nearby = sweep(batched, point, fine(batched), _NEGLIGIBLE_GAIN * unit)
            converged |= rough & (nearby.value == point.value)
            point, lost = point.replaced(rough, nearby), lost & ~rough
        done |= converged | lost
        fresh = stuck
        report(float(point.value.mean()))
    return Descent(point, converged, done, cause)


def _longest(steps: Points) -> Points:
    return np.maximum(abs(steps).max(1, keepdims=True), 1e-300)
