"""L-BFGS within bounds, for many problems at once.

optax supplies the directions. The line search is here because it must respect the bounds, back away
from NaN, and go by the slope once float32 can no longer tell the values apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from . import sweeps
from .landscape import Flags, Landscape, Point, Points, SlopeLandscape, Values

_LONGEST_STEP = 2.0
_LBFGS = optax.scale_by_lbfgs()
_start_memory = jax.jit(jax.vmap(_LBFGS.init))


@jax.jit
def _precondition(gradient: Any, memory: Any, place: Any) -> tuple[Any, Any]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
        return jax.vmap(_LBFGS.update)(gradient, memory, place)


class Descent(NamedTuple):
    point: Point
    converged: Flags
    ended: Flags  # Whether it stopped before its steps ran out.
    cause: str  # Of a NaN that stopped it.


def _search_line(
    landscape: Landscape, start: Point, step: Points, todo: Flags, noise: Values, tolerance: float
) -> tuple[Point, Flags, Flags]:
    """Shorten the steps until each is an improvement. Also tells which never were, and met NaN."""
    point, stuck, broke = start, np.zeros_like(todo), np.zeros_like(todo)
    while todo.any():
        trial = landscape.at(start.place + np.where(todo[:, None], step, 0), start)
        broke |= todo & np.isinf(trial.value)
        moved = trial.place - start.place
        slope, final_slope = (start.gradient * moved).sum(1), (trial.gradient * moved).sum(1)
        lower = trial.value < start.value + 1e-4 * np.minimum(slope, 0)
        flatter = (trial.value <= start.value + noise) & (abs(final_slope) < -0.9 * slope)
        accepted = todo & (lower | flatter)
        point, step = point.replaced(accepted, trial), step / 3
        stuck |= todo & ~accepted & (abs(step).max(1) < tolerance)
        todo = todo & ~accepted & ~stuck
    return point, stuck, broke


def descend(
    landscape: Landscape, point: Point, unit: Values, steps: int, report: Callable[[float], None]
) -> Descent:
    dtype, hopeless = landscape.objective.coordinates.dtype, ~np.isfinite(point.value)
    epsilon = float(np.finfo(dtype).eps)
    tolerance = epsilon**0.45
    memory = _start_memory(point.place.astype(dtype))
    done, converged, fresh = hopeless.copy(), np.zeros_like(hopeless), np.ones_like(hopeless)
    cause = landscape.failure if hopeless.any() else ""
    for remaining in range(steps, -1, -1):
        downhill = landscape.blocked(point.place, -point.gradient)
        scaled = (downhill / np.maximum(unit, np.finfo(dtype).tiny)[:, None]).astype(dtype)
        direction, memory = _precondition(-scaled, memory, point.place.astype(dtype))
        step = landscape.blocked(point.place, -np.asarray(direction, float)) * (downhill != 0)
        # With no curvature to go by, or a wrong one, take a unit step downhill.
        fresh |= ~((step * downhill).sum(1) > 0)
        step = np.where(fresh[:, None], downhill / _longest(downhill), step)
        step *= np.minimum(1, _LONGEST_STEP / _longest(step))
        gain = (step * downhill).sum(1)
        converged |= ~done & ((abs(step).max(1) < tolerance) | (gain <= epsilon**1.2 * unit))
        done |= converged
        if done.all() or remaining == 0:
            break

        point, stuck, broke = _search_line(
            landscape, point, step, ~done, 0.1 * epsilon**0.5 * unit, tolerance
        )
        # A rough objective counts as minimized if what the gradient promises is negligible.
        converged |= stuck & (gain <= 1e-3 * unit) & ~broke
        lost = stuck & fresh & ~converged
        cause = landscape.failure if (lost & broke).any() else cause
        rough = lost & ~broke & (not isinstance(landscape, SlopeLandscape))
        if rough.any() and landscape.ends[-1] <= sweeps.MOST_AXES:
            nearby = sweeps.sweep(landscape, point, sweeps.fine(landscape), 1e-3 * unit)
            converged |= rough & (nearby.value == point.value)
            point, lost = point.replaced(rough, nearby), lost & ~rough
        done |= converged | lost
        fresh = stuck
        report(float(point.value.mean()))
    return Descent(point, converged, done, cause)


def _longest(steps: Points) -> Points:
    return np.maximum(abs(steps).max(1, keepdims=True), 1e-300)
