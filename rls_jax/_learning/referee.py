"""Whether an optax optimizer has reached an optimum.

Its gradient cannot tell: that is also small on a plateau, and has no size of its own to be compared
with. So the claim stands only if a search of another kind finds nothing better.
"""

import dataclasses

import numpy as np

from . import search, sweeps
from .batches import Dataset
from .landscape import Landscape, Points, Values
from .objective import Objective, evaluate
from .parameters import Free, to_host

# What may be left to gain, as a share of the objective's unit.
_SLACK = 3 * search.MARGIN
_STEPS = 30


def score(objective: Objective, free: Free, data: Dataset) -> float:
    """The objective over all the pieces."""
    values, sizes, state = [], [], None
    for batch, goes_on in data.pieces():
        evaluation = evaluate(objective, free, batch._replace(state=state if goes_on else None))
        state = evaluation.state
        values.append(float(evaluation.values))
        sizes.append(batch.d.size)
    return float(np.average(values, weights=sizes))


class _InPieces(Landscape):
    def __init__(self, objective: Objective, data: Dataset, start: Free) -> None:
        super().__init__(objective, data.first, start)
        self.data = data

    def value_at(self, place: Points) -> Values:
        return np.nan_to_num([score(self.objective, self.free(place), self.data)], nan=np.inf)


class Referee:
    def __init__(self, objective: Objective, data: Dataset) -> None:
        self.objective, self.data = objective, data
        self.record = np.inf  # The least value that a search has found.

    def accepts(self, free: Free, value: float | None = None) -> bool:
        """A known `value` spares a search that an earlier one has made needless."""
        if value is not None and not self._is_near(value):
            return False
        start = [to_host(a) for a in free]
        if self.data.is_whole:
            found = search.minimize(
                self.objective, self.data.first, start, _STEPS, lambda _: None, False
            )
            value, least = found.trace[0], found.trace[-1]
        else:
            value, least = self._search_pieces(start)
        self.record = min(self.record, least)
        return self._is_near(value)

    def _is_near(self, value: float) -> bool:
        return value <= self.record + _SLACK * (abs(value) if self.objective.loss else 1)

    def _search_pieces(self, start: Free) -> tuple[float, float]:
        """By values alone, since a truncated gradient is not that of the objective."""
        objective = dataclasses.replace(self.objective, groups=())
        landscape = _InPieces(objective, self.data, start)
        place = landscape.table(start)
        value = landscape.value_at(place)
        if place.size > sweeps.MOST_AXES:  # Too many to try, so nothing can be claimed.
            return float(value[0]), -np.inf
        for moves in sweeps.fine(landscape) * 2, sweeps.coarse(landscape):
            least = sweeps.best_of(landscape, place, value, moves)[1]
            self.record = min(self.record, float(least[0]))
            if not self._is_near(float(value[0])):
                break
        return float(value[0]), self.record
