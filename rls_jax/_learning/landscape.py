"""The objective as the default optimizer sees it: a table with a row for each separate problem."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .objective import NOTHING_SEEN, Batch, Objective, cause_of_nan, differentiate, evaluate
from .parameters import Free, Slot, to_host

Points = Float[np.ndarray, "problems coordinates"]
Values = Float[np.ndarray, " problems"]
Flags = Bool[np.ndarray, " problems"]


class Point(NamedTuple):
    place: Points
    value: Values  # Infinite where it or the gradient is not finite.
    gradient: Points

    def replaced(self, where: Flags, other: "Point") -> "Point":
        return Point(*(np.where(where, b.T, a.T).T for a, b in zip(self, other, strict=True)))


class Landscape:
    def __init__(self, objective: Objective, batch: Batch, start: Free, problems: int = 0) -> None:
        self.objective, self.batch = objective, batch
        self.shapes = [a.shape for a in start]
        self.problems = problems or math.prod(objective.groups)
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

    def call(self, function: Callable, place: Points) -> Any:
        return function(self.objective, self.free(place), self.batch)

    def columns(self) -> list[tuple[Slot, slice]]:
        spans = map(slice, [0, *self.ends], self.ends)
        return list(zip(self.objective.coordinates.slots, spans, strict=True))

    def unit(self, point: Point) -> Values:
        """The evidence is in nats per row. A user's loss has units of its own."""
        if self.objective.loss is None:
            return np.ones(self.problems)
        return np.where(np.isfinite(point.value), abs(point.value), 1)

    def at(self, place: Points, origin: Point | None = None) -> Point:
        place = place.clip(self.lower, self.upper)
        gradient, evaluation = self.call(differentiate, place)
        if not (evaluation.seen.any() or evaluation.flags.any()):
            raise ValueError(NOTHING_SEEN)
        value, slope = to_host(evaluation.values).reshape(-1).astype(float), self.table(gradient)
        good = np.isfinite(value) & np.isfinite(slope).all(1)
        if not good.all():
            self.failure = cause_of_nan(self.objective, evaluation)
        return Point(place, np.where(good, value, np.inf), np.where(good[:, None], slope, 0))

    def value_at(self, place: Points) -> Values:
        values = self.call(evaluate, place).values
        return np.nan_to_num(
            to_host(values).reshape(-1).astype(float), nan=np.inf, posinf=np.inf, neginf=np.inf
        )

    def blocked(self, place: Points, step: Points) -> Points:
        """The step without the parts that would leave through a bound."""
        leaves = ((place <= self.lower) & (step < 0)) | ((place >= self.upper) & (step > 0))
        return np.where(leaves, 0, step)


class StackedLandscape(Landscape):
    """Several copies, one for each start. Side by side they cost little more than one does."""

    def __init__(self, single: Landscape, copies: int) -> None:
        start = [np.zeros((copies, *shape)) for shape in single.shapes]
        super().__init__(single.objective, single.batch, start, copies * single.problems)

    def call(self, function: Callable, place: Points) -> Any:
        return _for_each(function, self.objective, self.free(place), self.batch)


@eqx.filter_jit
def _for_each(function: Callable, objective: Objective, free: Free, batch: Batch) -> Any:
    return jax.vmap(lambda free: function(objective, free, batch))(free)


class SlopeLandscape(Landscape):
    """For channels with hyperparameters of their own, under a loss that gives only their total.

    A quiet channel is lost in the rounding of that, but its gradient is not. So each value is the
    integral of the gradient, from the point that a step started at.
    """

    def at(self, place: Points, origin: Point | None = None) -> Point:
        place = place.clip(self.lower, self.upper)
        slope = self.table(self.call(differentiate, place)[0])
        good = np.isfinite(slope).all(1)
        slope, value = np.where(good[:, None], slope, 0), np.zeros(len(place))
        if origin is not None:
            value = origin.value + ((origin.gradient + slope) * (place - origin.place)).sum(1) / 2
        return Point(place, np.where(good, value, np.inf), slope)
