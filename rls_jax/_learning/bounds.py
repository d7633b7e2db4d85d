"""Which learned hyperparameters have their optimum at an end of the search."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from .._hyperparameters import Domain
from .objective import Batch, Objective, evaluate
from .parameters import LEAST_FORGETTING, Coordinates, Free, Slot, to_host

Where = Bool[np.ndarray, "..."]
# Whether moving one hyperparameter's coordinates by this much would be no worse.
Probe = Callable[[int, float], Where]

# A scale that could as well be a million times smaller has in effect reached zero.
_FAR = math.log(1e6)


def prober(objective: Objective, batch: Batch, free: Free) -> Probe:
    objective = objective if objective.loss is None else dataclasses.replace(objective, groups=())
    coordinates, free = objective.coordinates, [to_host(a) for a in free]

    def value_at(free: Free) -> np.ndarray:
        return to_host(evaluate(objective, coordinates.project(free), batch).values)

    def probe(index: int, step: float) -> Where:
        value = value_at(free)
        moved = value_at([a + a.dtype.type(step) if i == index else a for i, a in enumerate(free)])
        same = moved <= value + 1e-6 * (abs(value) if objective.has_units else 1)
        return same.reshape(same.shape + (1,) * (free[index].ndim - same.ndim))

    return probe


def reached(objective: Objective, free: Free, probe: Probe | None) -> tuple[Where, str]:
    """`Fit.at_boundary`, and the same in words."""
    flags: dict[str, Any] = {}
    words, coordinates, starts = "", objective.coordinates, jax.tree.leaves(objective.filter)
    for index, slot in enumerate(coordinates.slots):
        for where, end in _ends(coordinates, slot, index, to_host(free[index]), probe):
            where = where & ~np.asarray(slot.held(to_host(starts[slot.place])))
            flags[slot.name] = flags.get(slot.name, False) | where
            share = (
                f" in {where.sum()} of {where.size} {'values' if slot.per_weight else 'channels'}"
            )
            words += f"; {end}{share if where.ndim else ''}" if where.any() else ""
    if "forgetting" in flags:
        return np.asarray(flags["forgetting"]), words
    alike = len({np.shape(a) for a in flags.values()}) == 1
    return np.asarray(np.any([a if alike else a.any() for a in flags.values()], axis=0)), words


def _ends(
    coordinates: Coordinates, slot: Slot, index: int, free: np.ndarray, probe: Probe | None
) -> Iterator[tuple[Where, str]]:
    low, high = np.asarray(coordinates.bounds(slot.domain), free.dtype)
    name = "λ" if slot.name == "forgetting" else f"`{slot.name}`"
    if slot.domain is Domain.FACTOR:
        meaning = ", no forgetting" if slot.name == "forgetting" else ""
        yield free <= low, f"the optimum is {name} = 1{meaning}"
        yield free >= high, f"{name} is at the bound of the search, {LEAST_FORGETTING}"
    elif slot.domain is not Domain.FINITE:
        for at_end, sign, end in (free <= low, -1, "zero"), (free >= high, 1, "infinity"):
            if probe is not None:
                at_end = at_end | probe(index, sign * _FAR)
            yield at_end, f"{name} is at the bound of the search, as good as {end}"
