"""The default optimizer: sweeps and descents in turns, from several starts where that matters."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from . import restarts, sweeps
from .landscape import Landscape, Point, SlopeLandscape
from .objective import Batch, Objective, Outcome
from .parameters import Free
from .quasi_newton import Descent, descend

Report = Callable[[float], None]

# A point counts as better by this share of the objective's unit.
MARGIN = 1e-4
_MOST_ROUNDS = 4


def minimize(
    objective: Objective,
    batch: Batch,
    start: Free,
    steps: int,
    report: Report,
    thorough: bool = True,
) -> Outcome:
    groups, apart = objective.groups, None
    if objective.loss is not None:
        objective = dataclasses.replace(objective, groups=())
    landscape = Landscape(objective, batch, start)
    given = landscape.at(landscape.table(start))
    trace = [float(given.value.mean())]

    def note(value: float) -> None:
        trace.append(min(value, trace[-1]))
        report(trace[-1])

    moves = sweeps.coarse(landscape)
    point = sweeps.sweep(landscape, given, moves * min(len(moves), 2))
    if objective.loss is not None and math.prod(groups) > 1:
        point, apart = _each_apart(landscape, point, math.prod(groups), steps)
    trace.append(float(point.value.mean()))
    best = _settle(landscape, point, steps, note, apart is None)

    if thorough and apart is None and best.ended.all() and not best.cause:
        first, best = best, _restart(landscape, best, given, point, steps)
        if (best.point.place != first.point.place).any():
            trace.append(float(best.point.value.mean()))

    verdict = apart if apart is not None and best.converged.all() else best
    message = _message(verdict, steps)
    free, converged = landscape.free(best.point.place), bool(verdict.converged.all())
    return Outcome(free, converged, message, trace, [], bool(best.cause))


def _settle(landscape: Landscape, point: Point, steps: int, report: Report, alone: bool) -> Descent:
    """Descend until no sweep finds a better place. Unless it is `alone`, vectors move as one."""
    moves = sweeps.coarse(landscape) + (sweeps.one_by_one(landscape) if alone else [])
    taken: list[float] = []

    def count(value: float) -> None:
        taken.append(value)
        report(value)

    for _ in range(_MOST_ROUNDS):
        found = descend(landscape, point, landscape.unit(point), steps - len(taken), count)
        if not found.ended.all():
            return found
        point = sweeps.sweep(landscape, found.point, moves, MARGIN * landscape.unit(found.point))
        stayed = point.value >= found.point.value
        if stayed.all():
            break
    return found._replace(point=point, converged=found.converged & stayed, ended=stayed)


def _restart(
    landscape: Landscape, best: Descent, given: Point, swept: Point, steps: int
) -> Descent:
    """A sweep may lead several hyperparameters astray, so other starts get their own descents."""
    judge: Callable = landscape.value_at
    others = []
    if any(slot.per_weight for slot, _ in landscape.columns()):
        stack = restarts.stacked(landscape)
        judge = functools.partial(restarts.blurred_value, stack)
        for places in restarts.starts(stack, given.place, swept.place):
            found = _settle(stack, stack.at(places), steps, lambda _: None, True)
            for rows in np.arange(len(places)).reshape(-1, landscape.problems):
                point = Point(*(a[rows] for a in found.point))
                others.append(Descent(point, found.converged[rows], found.ended[rows], ""))
    elif landscape.ends[-1] > 1 and (given.place != swept.place).any():
        others.append(_settle(landscape, given, steps, lambda _: None, True))

    least = judge(best.point.place) if others else best.point.value
    for other in others:
        value = judge(other.point.place)
        lower = value < least - MARGIN * landscape.unit(best.point)
        least = np.where(lower, value, least)
        best = best._replace(
            point=best.point.replaced(lower, other.point),
            converged=np.where(lower, other.converged, best.converged),
            ended=np.where(lower, other.ended, best.ended),
        )
    return best


def _each_apart(
    joint: Landscape, point: Point, problems: int, steps: int
) -> tuple[Point, Descent | None]:
    """Fit each channel by its own gradient. If the loss couples them, that may come to nothing."""
    start = joint.free(point.place)
    landscape = SlopeLandscape(joint.objective, joint.batch, start, problems)
    common = landscape.at(landscape.table(start))
    for each in sweeps.sweep_by_slopes(landscape, common), common:
        # The change over a large step stands in for the size of the loss.
        unit = abs(landscape.at(each.place + 0.5).gradient - each.gradient).max(1)
        found = descend(landscape, each, unit, steps, lambda _: None)
        together = joint.at(joint.table(landscape.free(found.point.place)))
        if together.value <= point.value + MARGIN * joint.unit(point):
            return together, found
    return point, None


def _message(found: Descent, steps: int) -> str:
    if found.converged.all():
        return "converged"
    message = f"not converged in {steps} steps"
    if found.cause:
        message = f"stopped: {found.cause}"
    elif found.ended.all():
        message = "not converged: no step lowers the objective, although its gradient is not zero"
    if len(found.converged) > 1:
        message += f" (in {np.sum(~found.converged)} of {len(found.converged)} channels)"
    return message
