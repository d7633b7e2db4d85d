"""The objective as the default optimizer sees it, and searches along its coordinates.

Channels with hyperparameters of their own are separate problems, which one call evaluates together.
A position is a table with a row for each problem. The coordinate searches need no gradient, and see
past local optima and plateaus.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._hyperparameters import Domain
from .objective import NOTHING_SEEN, Batch, Objective, cause_of_nan, differentiate, evaluate
from .parameters import Free, Slot, to_host

Points = Float[np.ndarray, "problems coordinates"]
Values = Float[np.ndarray, " problems"]
Flags = Bool[np.ndarray, " problems"]
# Some coordinates, and the values to try for them given their present ones.
Move = tuple[Any, Callable[[Points], Iterable[Any]]]

# With more coordinates than this, they are not tried one by one.
MOST_AXES = 32
# What the searches try: so many decades up and down for a scale, so many values of a factor, and
# these steps in the free coordinates.
_DECADES = 1, 2, 3, 4, 6, 8, 10
_GRID_OF_FACTORS = 12
_FINE_STEPS = -0.3, -0.1, 0.1, 0.3


class Point(NamedTuple):
    position: Points
    value: Values  # Infinite where it or the gradient is not finite.
    gradient: Points

    def replaced(self, where: Flags, other: "Point") -> "Point":
        return Point(*(np.where(where, b.T, a.T).T for a, b in zip(self, other, strict=True)))


class BatchedObjective:
    """With `copies`, each problem is there that often: side by side they cost little more.

    A loss gives only the total over its channels, and a quiet one is lost in the rounding of that.
    Its gradient is not. So with `integrated`, there are that many problems, and each one's value is
    the integral of its gradient from the point at which a step started.
    """

    def __init__(
        self,
        objective: Objective,
        batch: Batch,
        start: Free,
        *,
        copies: int = 0,
        integrated: int = 0,
    ) -> None:
        start = [np.zeros((copies, *a.shape)) for a in start] if copies else start
        self.copies, self.integrated = copies, integrated
        self.objective, self.batch = objective, batch
        self.shapes = [a.shape for a in start]
        self.problems = integrated or math.prod(objective.groups) * (copies or 1)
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

    def free(self, position: Points) -> Free:
        parts = np.split(position.astype(self.objective.coordinates.dtype), self.ends[:-1], axis=1)
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def call(self, function: Callable, position: Points) -> Any:
        function = functools.partial(_for_each, function) if self.copies else function
        return function(self.objective, self.free(position), self.batch)

    def columns(self) -> list[tuple[Slot, slice]]:
        spans = map(slice, [0, *self.ends], self.ends)
        return list(zip(self.objective.coordinates.slots, spans, strict=True))

    def unit(self, point: Point) -> Values:
        """The evidence is in nats per row. Any other objective has units of its own."""
        if not self.objective.has_units:
            return np.ones(self.problems)
        return np.where(np.isfinite(point.value), abs(point.value), 1)

    def at(self, position: Points, origin: Point | None = None) -> Point:
        position = position.clip(self.lower, self.upper)
        gradient, evaluation = self.call(differentiate, position)
        if self.integrated:
            return _integrated(position, self.table(gradient), origin)
        if not (evaluation.seen.any() or evaluation.flags.any()):
            raise ValueError(NOTHING_SEEN)
        value, slope = to_host(evaluation.values).reshape(-1).astype(float), self.table(gradient)
        good = np.isfinite(value) & np.isfinite(slope).all(1)
        if not good.all():
            self.failure = cause_of_nan(self.objective, evaluation)
        return Point(position, np.where(good, value, np.inf), np.where(good[:, None], slope, 0))

    def value_at(self, position: Points) -> Values:
        values = self.call(evaluate, position).values
        return np.nan_to_num(
            to_host(values).reshape(-1).astype(float), nan=np.inf, posinf=np.inf, neginf=np.inf
        )

    def blocked(self, position: Points, step: Points) -> Points:
        """The step without the parts that would leave through a bound."""
        leaves = ((position <= self.lower) & (step < 0)) | ((position >= self.upper) & (step > 0))
        return np.where(leaves, 0, step)


@eqx.filter_jit
def _for_each(function: Callable, objective: Objective, free: Free, batch: Batch) -> Any:
    return jax.vmap(lambda free: function(objective, free, batch))(free)


def _integrated(position: Points, gradient: Points, origin: Point | None) -> Point:
    """By the trapezoidal rule."""
    good = np.isfinite(gradient).all(1)
    slope, value = np.where(good[:, None], gradient, 0), np.zeros(len(position))
    if origin is not None:
        value = origin.value + ((origin.gradient + slope) * (position - origin.position)).sum(1) / 2
    return Point(position, np.where(good, value, np.inf), slope)


def best_of(
    batched: BatchedObjective,
    position: Points,
    value: Values,
    moves: Iterable[Move],
    margin: Any = 0,
    value_at: Callable | None = None,
) -> tuple[Points, Values]:
    """Make each move in turn that lowers the value by the margin."""
    for columns, targets in moves:
        for target in targets(position[:, columns]):
            trial = position.copy()
            trial[:, columns] = target
            trial = trial.clip(batched.lower, batched.upper)
            lower = (found := (value_at or batched.value_at)(trial)) < value - margin
            position, value = (
                np.where(lower[:, None], trial, position),
                np.where(lower, found, value),
            )
    return position, value


def sweep(batched: BatchedObjective, point: Point, moves: Iterable[Move], margin: Any = 0) -> Point:
    position, value = best_of(batched, point.position, point.value, moves, margin)
    if not (value < point.value).any():
        return point
    best = batched.at(position)
    return point.replaced((value < point.value) & (best.value < point.value), best)


def range_of(batched: BatchedObjective, domain: Domain) -> Callable[[Points], Iterable[Any]]:
    if domain is Domain.FACTOR:
        return lambda _: np.linspace(
            0, batched.objective.coordinates.bounds(domain)[1], _GRID_OF_FACTORS
        )
    return lambda a: [a + sign * n * math.log(10) for sign in (-1, 1) for n in _DECADES]


def coarse(batched: BatchedObjective) -> list[Move]:
    """Each hyperparameter over its whole range, and all the scales together."""
    ranged = [(s.domain, span) for s, span in batched.columns() if s.domain is not Domain.FINITE]
    moves: list[Move] = [(span, range_of(batched, domain)) for domain, span in ranged]
    scales = [span for domain, span in ranged if domain is not Domain.FACTOR]
    if len(scales) > 1:
        moves.insert(0, (np.r_[*scales], range_of(batched, Domain.POSITIVE)))
    return moves


def one_by_one(batched: BatchedObjective) -> list[Move]:
    """Each entry of a vector over its whole range."""
    return [
        (slice(i, i + 1), range_of(batched, slot.domain))
        for slot, span in batched.columns()
        if slot.domain is not Domain.FINITE and 1 < span.stop - span.start <= MOST_AXES
        for i in range(span.start, span.stop)
    ]


def fine(batched: BatchedObjective) -> list[Move]:
    """Small steps along each axis, for an objective with jumps that mislead the gradient."""
    axes = range(batched.ends[-1])
    return [(slice(i, i + 1), lambda a: [a + n for n in _FINE_STEPS]) for i in axes]
