"""Searches along the axes. They need no gradient, and see past local optima and plateaus."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._hyperparameters import Domain
from .landscape import Landscape, Point, Points, SlopeLandscape, Values

# Some coordinates, and the values to try for them given their present ones.
Move = tuple[Any, Callable[[Points], Iterable[Any]]]

# With more coordinates than this, they are not tried one by one.
MOST_AXES = 32
_DECADES = 1, 2, 3, 4, 6, 8, 10
_FACTORS = 12


def best_of(
    landscape: Landscape, place: Points, value: Values, moves: Iterable[Move], margin: Any = 0
) -> tuple[Points, Values]:
    """Make each move in turn that lowers the value by the margin."""
    for columns, targets in moves:
        for target in targets(place[:, columns]):
            trial = place.copy()
            trial[:, columns] = target
            trial = trial.clip(landscape.lower, landscape.upper)
            lower = (found := landscape.value_at(trial)) < value - margin
            place, value = np.where(lower[:, None], trial, place), np.where(lower, found, value)
    return place, value


def sweep(landscape: Landscape, point: Point, moves: Iterable[Move], margin: Any = 0) -> Point:
    place, value = best_of(landscape, point.place, point.value, moves, margin)
    if not (value < point.value).any():
        return point
    best = landscape.at(place)
    return point.replaced((value < point.value) & (best.value < point.value), best)


def _range_of(landscape: Landscape, domain: Domain) -> Callable[[Points], Iterable[Any]]:
    if domain is Domain.FACTOR:
        return lambda _: np.linspace(0, landscape.objective.coordinates.bounds(domain)[1], _FACTORS)
    return lambda a: [a + sign * n * math.log(10) for sign in (-1, 1) for n in _DECADES]


def coarse(landscape: Landscape) -> list[Move]:
    """Each hyperparameter over its whole range, and all the scales together."""
    ranged = [(s.domain, span) for s, span in landscape.columns() if s.domain is not Domain.FINITE]
    moves: list[Move] = [(span, _range_of(landscape, domain)) for domain, span in ranged]
    scales = [span for domain, span in ranged if domain is not Domain.FACTOR]
    if len(scales) > 1:
        moves.insert(0, (np.r_[*scales], _range_of(landscape, Domain.POSITIVE)))
    return moves


def one_by_one(landscape: Landscape) -> list[Move]:
    """Each entry of a vector over its whole range."""
    return [
        (slice(i, i + 1), _range_of(landscape, slot.domain))
        for slot, span in landscape.columns()
        if slot.domain is not Domain.FINITE and 1 < span.stop - span.start <= MOST_AXES
        for i in range(span.start, span.stop)
    ]


def fine(landscape: Landscape) -> list[Move]:
    """Small steps along each axis, for an objective with jumps that mislead the gradient."""
    axes = range(landscape.ends[-1])
    return [(slice(i, i + 1), lambda a: [a + n for n in (-0.3, -0.1, 0.1, 0.3)]) for i in axes]


def sweep_by_slopes(landscape: SlopeLandscape, point: Point) -> Point:
    """`coarse` for values that are integrals, which must pass through their range in order."""
    for slot, columns in landscape.columns():
        if slot.domain is Domain.FINITE:
            continue
        targets, is_factor = _range_of(landscape, slot.domain), slot.domain is Domain.FACTOR
        present = point.place[:, columns]
        stops = np.sort([np.broadcast_to(a, present.shape) for a in targets(present)], axis=0)
        places = np.repeat(point.place[None], len(stops), 0)
        places[:, :, columns] = stops
        line = [landscape.at(place) for place in places]
        best, height, lowest = line[0], *np.zeros((2, landscape.problems))
        for a, b in itertools.pairwise(line):
            height = height + ((a.gradient + b.gradient) * (b.place - a.place)).sum(1) / 2
            lower = (np.isfinite(b.value) & (height < lowest)) | ~np.isfinite(best.value)
            best, lowest = best.replaced(lower, b), np.where(lower, height, lowest)
            # Beyond the first valley the filter may be unstable, and its gradients then are noise.
            rising = (b.gradient * (b.place - a.place)).sum(1) > 0
            height = np.where(rising & ((lowest < 0) | is_factor), np.inf, height)
        point = point.replaced(np.isfinite(best.value), best)
    return point
