"""L-BFGS within bounds, as an optax optimizer that solves many problems at once.

optax supplies the directions. The line search is here because it must respect the bounds, back away
from NaN, and go by the slope once float32 can no longer tell the values apart. It evaluates nothing
itself: after a step that was no improvement, the next update is a shorter one.
"""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Int

from .._math import DType, Tree, choose
from .parameters import Free, Points, Values, as_table, from_table

_LONGEST_STEP = 2.0  # In the free coordinates.
# The line search accepts a step by Armijo's condition, or by Wolfe's if the values are within their
# rounding noise, and otherwise divides it by `_BACKTRACK`.
_ARMIJO, _WOLFE, _BACKTRACK = 1e-4, 0.9, 3
# The rest are in terms of the objective's unit and the precision's ε. Its noise is this times √ε.
_NOISE = 0.1
# A descent has converged when its step, or the gain that this promises, is below ε to these powers.
_STEP_EXPONENT, _GAIN_EXPONENT = 0.45, 1.2
# An objective with jumps counts as minimized if no more than this is promised, or found nearby.
NEGLIGIBLE_GAIN = 1e-3


_DIRECTIONS = optax.scale_by_lbfgs()

Flags = Bool[np.ndarray, " problems"]


class Ending(enum.IntEnum):
    NONE = 0
    CONVERGED = 1
    STUCK = 2  # No step lowers the objective, although its gradient is not zero.
    NOT_FINITE = 3


class Limits(NamedTuple):
    lower: Points
    upper: Points
    unit: Values
    by_slopes: bool  # Whether the problems have no values. Their differences are then integrals.


class Point(NamedTuple):
    position: Points
    value: Values
    gradient: Points  # In the problem's unit.


class Search(NamedTuple):
    """Along one line."""

    step: Points
    gain: Values  # What its first step promised.
    steepest: Flags  # Whether it goes straight downhill.
    met_nan: Flags


class State(NamedTuple):
    limits: Limits
    point: Point  # The last that was accepted.
    search: Search
    searches: Int[np.ndarray, " problems"]  # Those that have begun.
    ending: Int[np.ndarray, " problems"]
    curvature: optax.OptState


def init(limits: Limits, dtype: DType) -> State:
    zeros, count = np.zeros_like(limits.lower), np.zeros(len(limits.unit), int)
    point, search = (
        Point(zeros, zeros[:, 0], zeros),
        Search(zeros, zeros[:, 0], count > 0, count > 0),
    )
    return State(limits, point, search, count, count, _no_curvature(zeros.astype(dtype)))


def _update(
    gradient: Free, state: State, free: Free, *, value: Any, **_: Any
) -> tuple[Free, State]:
    position, slope = (as_table(a, len(state.ending)) for a in (free, gradient))
    value = np.broadcast_to(np.asarray(value, float).ravel(), state.ending.shape)
    with np.errstate(invalid="ignore"):  # A problem that has no finite value has ended.
        state = _advance(state, Point(position, value, slope), free[0].dtype)
    step = np.where(state.ending[:, None] == Ending.NONE, state.search.step, 0)
    return from_table(state.point.position - position + step, [a.shape for a in free]), state


# Its state comes from `init`. It works in NumPy, where a fit has nothing more to compile.
OPTIMIZER = optax.GradientTransformationExtraArgs(init, _update)


def _advance(old: State, trial: Point, dtype: DType) -> State:
    """After each problem has been evaluated at the end of its step."""
    limits, search, eps = old.limits, old.search, float(np.finfo(dtype).eps)
    tolerance, first, active = eps**_STEP_EXPONENT, old.searches == 0, old.ending == Ending.NONE
    finite = np.isfinite(trial.gradient).all(1) & (limits.by_slopes | np.isfinite(trial.value))
    gradient = np.where(finite[:, None], trial.gradient / limits.unit[:, None], 0)
    trial = Point(trial.position, np.where(finite, trial.value, np.inf), gradient)
    accepted = active & (first | (finite & _is_better(limits, old.point, trial, eps)))
    search = search._replace(step=search.step / _BACKTRACK, met_nan=search.met_nan | ~finite)
    stuck = active & ~accepted & (abs(search.step).max(1) < tolerance)
    if not (begins := accepted | stuck).any():
        return old._replace(search=search)

    point = _where(accepted, trial, old.point)
    downhill = _within_bounds(limits, point, -point.gradient)
    given = -downhill.astype(dtype), point.position.astype(dtype)
    uphill, curvature = _precondition(*given, old.curvature, begins)
    step = _within_bounds(limits, point, -np.asarray(uphill, float)) * (downhill != 0)
    begun = _begin(step, downhill, first | stuck)
    flat = (abs(begun.step).max(1) < tolerance) | (begun.gain <= eps**_GAIN_EXPONENT)
    little_left = stuck & (search.gain <= NEGLIGIBLE_GAIN) & ~search.met_nan
    endings = {
        Ending.NOT_FINITE: (first & ~finite) | (stuck & search.steepest & search.met_nan),
        Ending.CONVERGED: (begins & flat) | little_left,
        Ending.STUCK: stuck & search.steepest,
    }
    ending = np.select(list(endings.values()), list(endings), old.ending)
    return State(
        limits, point, _where(begins, begun, search), old.searches + begins, ending, curvature
    )


def _is_better(limits: Limits, start: Point, trial: Point, eps: float) -> Flags:
    moved = trial.position - start.position
    slope, final_slope = (start.gradient * moved).sum(1), (trial.gradient * moved).sum(1)
    rise = (
        (slope + final_slope) / 2 if limits.by_slopes else (trial.value - start.value) / limits.unit
    )
    flatter = (rise <= _NOISE * eps**0.5) & (abs(final_slope) < -_WOLFE * slope)
    return (rise < _ARMIJO * np.minimum(slope, 0)) | flatter


def _begin(step: Points, downhill: Points, steepest: Flags) -> Search:
    def longest(steps: Points) -> Points:
        return np.maximum(abs(steps).max(1, keepdims=True), 1e-300)

    # With no curvature to go by, or a wrong one, take a unit step downhill.
    steepest = steepest | ~((step * downhill).sum(1) > 0)
    step = np.where(steepest[:, None], downhill / longest(downhill), step)
    step *= np.minimum(1, _LONGEST_STEP / longest(step))
    return Search(step, (step * downhill).sum(1), steepest, np.zeros_like(steepest))


def _within_bounds(limits: Limits, point: Point, step: Points) -> Points:
    below, above = point.position <= limits.lower, point.position >= limits.upper
    return np.where((below & (step < 0)) | (above & (step > 0)), 0, step)


def _where(flags: Flags, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(flags, a.T, b.T).T, chosen, otherwise)


_no_curvature = jax.jit(jax.vmap(_DIRECTIONS.init))


@jax.jit
@jax.vmap
def _precondition(gradient: Any, position: Any, old: Any, learns: Any) -> tuple[Any, Any]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
        direction, curvature = _DIRECTIONS.update(gradient, old, position)
    return direction, choose(learns, curvature, old)
