"""The warning that correlated noise has led a fit to too short a memory.

Drift that a filter lags behind correlates its errors too. What tells the two apart is whether a
longer memory predicts clearly better across the time for which the errors stay correlated.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._filters.lattice_base import Lattice
from .._filters.options import transition_of
from .._filters.policy import policy_of
from .._hyperparameters import is_known
from .._inputs.gaps import GapWatch
from .._run import execute
from .._warnings import warn
from . import correlation
from .objective import Batch, Objective
from .parameters import Free, to_host

# The hyperparameters that set a memory: what to say, and to which power of them it is inverse.
_MEMORIES = {
    "forgetting": ("λ may be too short", 1),
    "step_size": ("`step_size` may be too large", 1),
    "process_noise": ("`process_noise` may be too large", 0.5),
}
_LONGER = 4 ** np.array([1, 2, 3, 4, 6, 8, 12])
_MOST_CHANNELS, _SEGMENTS = 32, 14
# A longer memory is clearly better by this share of the squared error, and so many standard errors.
_LEAST_GAIN, _DEVIATIONS = 0.02, 2.5
# If the longest of all is better even by this, there is no drift that could explain the residuals.
_LEAST_GAIN_OF_LONGEST = 0.002


class ShortMemoryWarning(UserWarning):
    horizon: int


def warn_of_correlation(objective: Objective, free: Free, batch: Batch) -> bool:
    """Returns whether it warned."""
    filter: Any = objective.filter
    names = [slot.name for slot in objective.coordinates.slots if slot.name in _MEMORIES]
    plain = policy_of(filter) is None and transition_of(filter) is None
    has_remedy = "horizon" in filter.supports or isinstance(filter, Lattice)
    if not (names and plain and has_remedy and filter._horizon == 1):
        return False
    objective = dataclasses.replace(objective, filter=GapWatch(filter, False).quiet_filter())
    if not is_known(batch) or not (horizon := _horizon(objective, list(map(to_host, free)), batch)):
        return False
    owner = "`RLS`" if isinstance(filter, Lattice) else "the filter"
    warning = ShortMemoryWarning(
        f"The fitted {_MEMORIES[names[0]][0]}: the recursive residuals are correlated, and a short "
        f"memory then predicts the noise, or the signal that is to be kept. Give {owner} "
        f"`horizon={horizon}` and fit again. For a forecast, give it how far ahead that looks."
    )
    warning.horizon = horizon
    warn(warning)
    return True


def _longer(objective: Objective, free: Free) -> Iterator[Free]:
    """Ever longer memories, up to the end of their range."""
    powers = [_MEMORIES.get(slot.name, ("", np.inf))[1] for slot in objective.coordinates.slots]
    last = free
    for factor in _LONGER:
        moved = [a - a.dtype.type(math.log(factor) / p) for a, p in zip(free, powers, strict=True)]
        moved = objective.coordinates.project(moved)
        if not all(map(np.array_equal, moved, last)):
            yield (last := moved)


class _Channels:
    """Runs of the batch, of which only some channels come to the host. Outputs count as such."""

    def __init__(self, objective: Objective, batch: Batch) -> None:
        self.objective, self.batch = objective, batch._replace(query=None)
        self.chosen: Any = ...

    def run(self, free: Free, every: int | None = None) -> Any:
        self.request = self.objective.request(free, self.batch)
        return execute(self.request, self.objective.axis, self.objective.backend, every)

    def error(self, free: Free) -> np.ndarray:
        out = self.run(free)
        error, variance = np.asarray(out.error), np.asarray(out.variance)
        error = error.reshape(*variance.shape, -1)
        error = np.where(np.isfinite(variance)[..., None], error, np.nan)
        self.shape = *out.guarded.shape, error.shape[-1]
        return np.moveaxis(error, out.time_axis - 1, -1)[self.chosen]

    def stale_errors(self, frees: list[Free], every: int) -> Iterator[np.ndarray]:
        """Times the root of the rows' weights."""
        problem, rank = self.request.problem(), len(self.shape) - 1
        filter, samples = problem.filter, problem.samples

        def picked(array: Any, own_outputs: bool) -> np.ndarray:
            array = np.asarray(array)
            array = (
                np.moveaxis(array, rank + 1, rank) if own_outputs else np.expand_dims(array, rank)
            )
            return np.broadcast_to(array, self.shape + array.shape[rank + 1 :])[self.chosen]

        x, d = picked(problem.x, False), picked(problem.d, bool(filter._target_shape))
        root = 1 if problem.sample_weight is None else picked(problem.sample_weight, False) ** 0.5
        for free in frees:
            history = picked(vars(self.run(free, every))["history"], bool(filter._target_shape))
            history = history.reshape(len(x), samples // every, filter.taps or 1, -1)
            yield root * (d - correlation.stale_prediction(x, history, every))


def _horizon(objective: Objective, free: Free, batch: Batch) -> int | None:
    """The horizon at which a longer memory is clearly better, if there is one."""
    longer, channels = list(_longer(objective, free)), _Channels(objective, batch)
    if not longer or objective.request(free, batch).layout.samples < correlation.LEAST_SAMPLES:
        return None
    error = channels.error(free)
    sums = correlation.sign_correlations(error)
    groups = (1,) * (error.ndim - 2 - len(objective.groups)) + objective.groups + (1,)
    pooled = sums.sum(tuple(axis for axis, n in enumerate(groups) if n == 1), keepdims=True)
    suspects = np.flatnonzero(correlation.is_correlated(pooled) & (sums[..., 2] > 0))
    if not suspects.size:
        return None

    suspects = suspects[:: math.ceil(len(suspects) / _MOST_CHANNELS)]
    channels.chosen = np.unravel_index(suspects, channels.shape)
    horizon, seen = (
        correlation.horizon_for(channels.error(longer[-1])),
        ~np.isnan(error[channels.chosen]),
    )
    # A lattice's weights cost it as much as `size` samples do.
    least = objective.filter.size // 4 if isinstance(objective.filter, Lattice) else 0
    every = max(horizon // 4, min(least, error.shape[-1] // 64), 1)
    fitted, *others = (
        _energies(np.where(seen, error, 0))
        for error in channels.stale_errors([free, *longer], every)
    )
    gains = [_gain(fitted, other) for other in others]
    helps = any(gain > _LEAST_GAIN and clear for gain, clear in gains)
    return horizon if helps or gains[-1][0] > _LEAST_GAIN_OF_LONGEST else None


def _energies(error: np.ndarray) -> np.ndarray:
    """For each channel and segment. The first two would hold the start, and are left out."""
    starts = np.linspace(0, error.shape[1], _SEGMENTS + 3, dtype=int)[2:-1]
    return np.add.reduceat(abs(error) ** 2, starts, 1)


def _gain(before: np.ndarray, after: np.ndarray) -> tuple[float, bool]:
    """The logarithm of the factor by which the energy falls, and whether segments agree on it."""
    with np.errstate(all="ignore"):
        gains = np.ma.masked_invalid(np.log(before / after)).mean(0).compressed()
        overall = np.ma.masked_invalid(np.log(before.sum(1) / after.sum(1))).compressed()
    if len(gains) < 2 or not len(overall):
        return 0, False
    # Between switches a longer memory gains much, and at them it loses all that.
    even = overall.mean() > gains.mean() / 3
    clear = even and gains.mean() > _DEVIATIONS * gains.std(ddof=1) / math.sqrt(len(gains))
    return min(gains.mean(), overall.mean()), bool(clear)
