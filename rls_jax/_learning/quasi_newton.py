"""The default optimizer: a coarse search, then L-BFGS within bounds, for many problems at once.

optax supplies the directions. The line search is here because it must respect the bounds, back away
from NaN, and go by the slope once float32 can no longer tell the values apart.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from .._hyperparameters import Domain
from .objective import (
    NOTHING_SEEN,
    Batch,
    Objective,
    Outcome,
    cause_of_nan,
    differentiate,
    evaluate,
)
from .parameters import Free, to_host

Points = Float[np.ndarray, "problems coordinates"]
Values = Float[np.ndarray, " problems"]
Flags = Bool[np.ndarray, " problems"]

# Some coordinates, and the values to try for them given their present ones.
Move = tuple[slice, Callable[[Points], Iterable[Any]]]

_DECADES = -6, -4, -3, -2, -1, 1, 2, 3, 4, 6
_MOST_FINE_AXES = 8
_LONGEST_STEP = 2.0
_LBFGS = optax.scale_by_lbfgs()
_start_memory = jax.jit(jax.vmap(_LBFGS.init))


@jax.jit
def _precondition(gradient: Any, memory: Any, place: Any) -> tuple[Any, Any]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer types.
        return jax.vmap(_LBFGS.update)(gradient, memory, place)


class Point(NamedTuple):
    place: Points
    value: Values  # Infinite where it or the gradient is not finite.
    gradient: Points

    def replaced(self, where: Flags, other: "Point") -> "Point":
        return Point(*(np.where(where, b.T, a.T).T for a, b in zip(self, other, strict=True)))


class Landscape:
    """The objective over a table with one row for each separate problem."""

    def __init__(self, objective: Objective, batch: Batch, start: Free) -> None:
        self.objective, self.batch = objective, batch
        self.shapes = [a.shape for a in start]
        self.problems = math.prod(objective.groups)
        coordinates = objective.coordinates
        self.lower, self.upper = (
            self.table(
                [
                    np.full(a.shape, coordinates.bounds(s.domain)[side])
                    for s, a in zip(coordinates.slots, start, strict=True)
                ]
            )
            for side in (0, 1)
        )
        self.ends = np.cumsum([a.size // self.problems for a in start])
        self.failure = ""  # The cause of the latest NaN.

    def table(self, free: Free) -> Points:
        return np.hstack([to_host(a).reshape(self.problems, -1) for a in free], dtype=float)

    def free(self, place: Points) -> Free:
        parts = np.split(place.astype(self.objective.coordinates.dtype), self.ends[:-1], axis=1)
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def at(self, place: Points) -> Point:
        place = place.clip(self.lower, self.upper)
        gradient, evaluation = differentiate(self.objective, self.free(place), self.batch)
        if not (evaluation.seen or evaluation.flags.any()):
            raise ValueError(NOTHING_SEEN)
        value, slope = to_host(evaluation.values).reshape(-1).astype(float), self.table(gradient)
        good = np.isfinite(value) & np.isfinite(slope).all(1)
        if not good.all():
            self.failure = cause_of_nan(self.objective, evaluation)
        return Point(place, np.where(good, value, np.inf), np.where(good[:, None], slope, 0))

    def value_at(self, place: Points) -> Values:
        values = evaluate(self.objective, self.free(place), self.batch).values
        return np.nan_to_num(
            to_host(values).reshape(-1).astype(float), nan=np.inf, posinf=np.inf, neginf=np.inf
        )

    def blocked(self, place: Points, step: Points) -> Points:
        """The step without the parts that would leave through a bound."""
        leaves = ((place <= self.lower) & (step < 0)) | ((place >= self.upper) & (step > 0))
        return np.where(leaves, 0, step)


def _search_axes(
    landscape: Landscape, point: Point, moves: Iterable[Move], margin: Any = 0
) -> Point:
    """Make each move in turn that lowers the value by the margin. No gradients are needed."""
    place, value = point.place, point.value
    for columns, targets in moves:
        for target in targets(place[:, columns]):
            trial = place.copy()
            trial[:, columns] = target
            trial = trial.clip(landscape.lower, landscape.upper)
            lower = (found := landscape.value_at(trial)) < value - margin
            place, value = np.where(lower[:, None], trial, place), np.where(lower, found, value)
    best = landscape.at(place)
    return point.replaced(best.value < point.value, best)


def _coarse_moves(landscape: Landscape) -> list[Move]:
    """Each hyperparameter over its whole range, so that the start hardly matters."""
    coordinates, moves = landscape.objective.coordinates, list[Move]()
    grid = np.linspace(0, coordinates.bounds(Domain.FACTOR)[1] - 2, 8)
    for slot, start, end in zip(
        coordinates.slots, [0, *landscape.ends], landscape.ends, strict=False
    ):
        if slot.domain is Domain.FACTOR:
            moves.append((slice(start, end), lambda _: grid))
        elif slot.domain is not Domain.FINITE:
            moves.append((slice(start, end), lambda a: [a + n * math.log(10) for n in _DECADES]))
    return moves * min(len(moves), 2)


def _fine_moves(landscape: Landscape) -> list[Move]:
    """Small steps along each axis, for an objective with jumps that mislead the gradient."""
    axes = range(landscape.ends[-1])
    return [(slice(i, i + 1), lambda a: [a + n for n in (-0.3, -0.1, 0.1, 0.3)]) for i in axes]


def _search_line(
    landscape: Landscape, start: Point, step: Points, todo: Flags, noise: Values, tolerance: float
) -> tuple[Point, Flags]:
    """Shorten the steps until each is an improvement. Also returns the ones that never were."""
    point, stuck = start, np.zeros_like(todo)
    while todo.any():
        trial = landscape.at(start.place + np.where(todo[:, None], step, 0))
        moved = trial.place - start.place
        slope, final_slope = (start.gradient * moved).sum(1), (trial.gradient * moved).sum(1)
        lower = trial.value < start.value + 1e-4 * np.minimum(slope, 0)
        flatter = (trial.value <= start.value + noise) & (abs(final_slope) < -0.9 * slope)
        accepted = todo & (lower | flatter)
        point, step = point.replaced(accepted, trial), step / 3
        stuck |= todo & ~accepted & (abs(step).max(1) < tolerance)
        todo = todo & ~accepted & ~stuck
    return point, stuck


def minimize(
    objective: Objective, batch: Batch, start: Free, steps: int, report: Callable[[float], None]
) -> Outcome:
    landscape, dtype = Landscape(objective, batch, start), objective.coordinates.dtype
    point = landscape.at(landscape.table(start))
    trace = [float(point.value.mean())]
    point = _search_axes(landscape, point, _coarse_moves(landscape))
    hopeless = ~np.isfinite(point.value)
    trace.append(float(point.value.mean()))

    epsilon = float(np.finfo(dtype).eps)
    tolerance = epsilon**0.45
    # The evidence is in nats per row; a user's loss has units of its own.
    unit = (
        np.ones(len(hopeless))
        if objective.loss is None
        else np.where(hopeless, 1, abs(point.value))
    )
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

        landscape.failure = ""
        point, stuck = _search_line(
            landscape, point, step, ~done, 0.1 * epsilon**0.5 * unit, tolerance
        )
        # A rough objective counts as minimized if what the gradient promises is negligible.
        converged |= stuck & (gain <= 1e-3 * unit) & (not landscape.failure)
        lost = stuck & fresh & ~converged
        cause = landscape.failure if lost.any() and landscape.failure else cause
        if lost.any() and not landscape.failure and landscape.ends[-1] <= _MOST_FINE_AXES:
            nearby = _search_axes(landscape, point, _fine_moves(landscape), 1e-3 * unit)
            converged |= lost & (nearby.value == point.value)
            point, lost = point.replaced(lost, nearby), np.zeros_like(lost)
        done |= converged | lost
        fresh = stuck
        trace.append(float(point.value.mean()))
        report(trace[-1])

    if converged.all():
        message = "converged"
    elif cause:
        message = f"stopped: {cause}"
    elif done.all():
        message = "not converged: no step lowers the objective, although its gradient is not zero"
    else:
        message = f"not converged in {steps} steps"
    if len(converged) > 1 and not converged.all():
        message += f" (in {np.sum(~converged)} of {len(converged)} channels)"
    return Outcome(
        landscape.free(point.place), bool(converged.all()), message, trace, [], bool(cause)
    )


def _longest(steps: Points) -> Points:
    return np.maximum(abs(steps).max(1, keepdims=True), 1e-300)
