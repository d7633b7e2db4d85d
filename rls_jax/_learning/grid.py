"""The points that `fit` tries without a gradient, which see past local optima and plateaus."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._hyperparameters import Domain
from .batches import Dataset
from .objective import NOTHING_SEEN, Evaluation, Objective, differentiate
from .parameters import Free, Points, Slot, Values, as_table, from_table, to_host

# Some coordinates, and the values to try for them given their present ones.
Move = tuple[Any, Callable[[Points], Iterable[Any]]]

# With more coordinates than this, they are not tried one by one.
MOST_AXES = 32
# What is tried: so many decades up and down for a scale, so many values of a factor, and these
# steps in the free coordinates.
_DECADES = 1, 2, 3, 4, 6, 8, 10
_FACTORS = 12
_FINE_STEPS = -0.3, -0.1, 0.1, 0.3
# A `PerWeight` has many local optima. It gets so many starts, so far from the best common value.
_STARTS, _SHIFTS = 16, (-4.0, 3.0)
# So many samples in all may be filtered side by side.
_MOST_STACKED = 2**22
# An optimum is judged by the mean this far around it: one on a knife's edge does badly on new data.
# Wider surroundings were found to misjudge.
_RADIUS = 0.1


class Problems:
    """The objective as a function of a table, with a row of free coordinates for each problem."""

    def __init__(self, objective: Objective, data: Dataset, like: Free, count: int = 0) -> None:
        self.objective, self.data, self.shapes = objective, data, [a.shape for a in like]
        self.count, coordinates = count or math.prod(objective.groups), objective.coordinates
        self.ends = np.cumsum([a.size // self.count for a in like])
        # As the coordinates' own precision has them, so that a position can equal one.
        self.lower, self.upper = (
            self.table(
                coordinates.project([np.full(a.shape, end, coordinates.dtype) for a in like])
            )
            for end in (-np.inf, np.inf)
        )
        self._latest: tuple = None, None

    def table(self, free: Free) -> Points:
        return as_table(free, self.count)

    def free(self, position: Points) -> Free:
        position = position.clip(self.lower, self.upper).astype(self.objective.coordinates.dtype)
        return from_table(position, self.shapes)

    def columns(self) -> list[tuple[Slot, slice]]:
        spans = map(slice, [0, *self.ends], self.ends)
        return list(zip(self.objective.coordinates.slots, spans, strict=True))

    def unit(self, value: Values) -> Values:
        """The evidence is in nats per row. Any other objective has units of its own."""
        return np.where(np.isfinite(value) & self.objective.has_units, abs(value), 1)

    def value_at(self, position: Points) -> Values:
        """Infinite where it is not finite."""
        value = self.data.score(self.objective, self.free(position)).reshape(-1)
        return np.where(np.isfinite(value), value, np.inf)

    def differentiate(self, position: Points) -> tuple[Free, Evaluation]:
        """A descent starts where the grid has ended, so the latest is kept."""
        if not np.array_equal(position, self._latest[0]):
            self._latest = (
                position,
                differentiate(self.objective, self.free(position), self.data.first),
            )
        return self._latest[1]

    def with_gradient(self, position: Points) -> tuple[Values, Points]:
        """The value is infinite also where the gradient is not finite."""
        gradient, evaluation = self.differentiate(position)
        if not (to_host(evaluation.seen).any() or to_host(evaluation.flags).any()):
            raise ValueError(NOTHING_SEEN)
        value, slope = to_host(evaluation.values).reshape(-1).astype(float), self.table(gradient)
        return np.where(np.isfinite(value) & np.isfinite(slope).all(1), value, np.inf), slope


def best_of(
    problems: Problems, position: Points, value: Values, moves: Iterable[Move], margin: Any = 0
) -> tuple[Points, Values]:
    """Make each move in turn that lowers the value by the margin."""
    for columns, targets in moves:
        for target in targets(position[:, columns]):
            trial = position.copy()
            trial[:, columns] = target
            trial = trial.clip(problems.lower, problems.upper)
            found = problems.value_at(trial)
            lower = found < value - margin
            position = np.where(lower[:, None], trial, position)
            value = np.where(lower, found, value)
    return position, value


def search(
    problems: Problems, position: Points, value: Values, moves: Iterable[Move], margin: Any = 0
) -> tuple[Points, Values]:
    """`best_of`, but only where that has a gradient to go on with."""
    best, least = best_of(problems, position, value, moves, margin)
    if (lower := least < value).any():
        least = problems.with_gradient(best)[0]
        lower &= least < value
    return np.where(lower[:, None], best, position), np.where(lower, least, value)


def _whole_range(problems: Problems, domain: Domain) -> Callable[[Points], Iterable[Any]]:
    if domain is Domain.FACTOR:
        return lambda _: np.linspace(*problems.objective.coordinates.bounds(domain), _FACTORS)
    return lambda a: [a + sign * n * math.log(10) for sign in (-1, 1) for n in _DECADES]


def coarse(problems: Problems) -> list[Move]:
    """Each hyperparameter over its whole range, and all the scales together."""
    ranged = [(s.domain, span) for s, span in problems.columns() if s.domain is not Domain.FINITE]
    moves: list[Move] = [(span, _whole_range(problems, domain)) for domain, span in ranged]
    scales = [span for domain, span in ranged if domain is not Domain.FACTOR]
    if len(scales) > 1:
        moves.insert(0, (np.r_[*scales], _whole_range(problems, Domain.POSITIVE)))
    return moves


def one_by_one(problems: Problems) -> list[Move]:
    """Each entry of a vector over its whole range."""
    return [
        (slice(i, i + 1), _whole_range(problems, slot.domain))
        for slot, span in problems.columns()
        if slot.domain is not Domain.FINITE and 1 < span.stop - span.start <= MOST_AXES
        for i in range(span.start, span.stop)
    ]


def fine(problems: Problems) -> list[Move]:
    """Small steps along each axis, for an objective with jumps that mislead the gradient."""
    axes = range(problems.ends[-1])
    return [(slice(i, i + 1), lambda a: [a + n for n in _FINE_STEPS]) for i in axes]


def by_slopes(problems: Problems, position: Points) -> Points:
    """`coarse` for problems that have no values, which are then the integrals of their slopes."""
    for slot, columns in problems.columns():
        if slot.domain is Domain.FINITE:
            continue
        present = position[:, columns]
        targets = _whole_range(problems, slot.domain)(present)
        line = np.repeat(position[None], len(list(targets)), 0)
        line[:, :, columns] = np.sort([np.broadcast_to(a, present.shape) for a in targets], axis=0)
        line = line.clip(problems.lower, problems.upper)
        slopes = np.array([problems.with_gradient(stop)[1] for stop in line])
        finite = np.isfinite(slopes).all(-1)
        slopes, found = np.where(finite[..., None], slopes, 0), finite[0]
        position, (height, lowest) = (
            np.where(found[:, None], line[0], position),
            np.zeros((2, problems.count)),
        )
        for i, step in enumerate(np.diff(line, axis=0), 1):
            height = height + ((slopes[i - 1] + slopes[i]) * step).sum(1) / 2
            lower = finite[i] & ((height < lowest) | ~found)
            position, lowest = (
                np.where(lower[:, None], line[i], position),
                np.where(lower, height, lowest),
            )
            found = found | lower
            # Beyond the first valley the filter may be unstable, and its gradients then are noise.
            rising = (slopes[i] * step).sum(1) > 0
            height = np.where(
                rising & ((lowest < 0) | (slot.domain is Domain.FACTOR)), np.inf, height
            )
    return position


def side_by_side(problems: Problems) -> Problems:
    """Copies of each problem, one for each start, which together cost little more than one."""
    objective, data = problems.objective, problems.data
    samples = math.prod(objective.channels) * max(data.first.d.shape)
    copies = _STARTS if _STARTS * samples <= _MOST_STACKED else 1
    like = [np.zeros((copies, *shape)) for shape in problems.shapes]
    return Problems(
        dataclasses.replace(objective, has_copies=True), data, like, copies * problems.count
    )


def starts(stack: Problems, given: Points, best: Points) -> list[Points]:
    """The user's, some with equal values, and some in which a few weights move far faster."""
    positions = np.repeat(best[None], _STARTS, 0)
    shifts = np.random.default_rng(0).uniform(*_SHIFTS, positions.shape)
    shifts[: _STARTS // 2] = np.linspace(*_SHIFTS, _STARTS // 2)[:, None, None]
    for slot, span in stack.columns():
        positions[..., span] += shifts[..., span] if slot.per_weight else 0
    positions[0] = given
    # Where they must go one by one, a quarter of them will have to do.
    return list(positions.reshape(-1, stack.count, positions.shape[-1])[::4])


def mean_around(stack: Problems, position: Points) -> Values:
    offsets = _RADIUS * np.random.default_rng(0).standard_normal(
        (_STARTS // 2, 1, position.shape[1])
    )
    around = (position + np.concatenate([offsets, -offsets])).reshape(-1, *stack.lower.shape)
    values = [stack.value_at(positions) for positions in around]
    return np.mean(np.reshape(values, (_STARTS, -1)), 0)
