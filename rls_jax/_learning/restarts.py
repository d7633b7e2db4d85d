"""Further starts for a `PerWeight`, which has many local optima, and the choice among those."""

import math

import numpy as np

from .landscape import Landscape, Points, StackedLandscape, Values

_STARTS = 16
# From the best common value, in free coordinates.
_SHIFTS = -4.0, 3.0
# So many samples in all may be filtered side by side.
_MOST_STACKED = 2**22
# An optimum is judged by its surroundings, this far around: one on a knife's edge does badly on new
# data. Wider ones were found to misjudge.
_BLUR = 0.1


def stacked(landscape: Landscape) -> StackedLandscape:
    samples = math.prod(landscape.objective.channels) * max(landscape.batch.d.shape)
    return StackedLandscape(landscape, _STARTS if _STARTS * samples <= _MOST_STACKED else 1)


def starts(stack: StackedLandscape, given: Points, swept: Points) -> list[Points]:
    """The user's, some with equal values, and some in which a few weights move far faster."""
    places = np.repeat(swept[None], _STARTS, 0)
    shifts = np.random.default_rng(0).uniform(*_SHIFTS, places.shape)
    shifts[: _STARTS // 2] = np.linspace(*_SHIFTS, _STARTS // 2)[:, None, None]
    for slot, span in stack.columns():
        places[..., span] += shifts[..., span] if slot.per_weight else 0
    places[0] = given
    # Where they must go one by one, a quarter of them will have to do.
    return list(places.reshape(-1, stack.problems, places.shape[-1])[::4])


def blurred_value(stack: StackedLandscape, place: Points) -> Values:
    """The mean of the objective around a place."""
    offsets = _BLUR * np.random.default_rng(0).standard_normal((_STARTS // 2, 1, place.shape[1]))
    around = (place + np.concatenate([offsets, -offsets])).reshape(-1, *stack.lower.shape)
    values = [stack.value_at(places.clip(stack.lower, stack.upper)) for places in around]
    return np.mean(np.reshape(values, (_STARTS, -1)), 0)
