"""The default optimizer: coordinate searches and L-BFGS in turns, from one start or several."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from .._hyperparameters import Domain
from .batched import BatchedObjective, Point, Points, Values, coarse, one_by_one, range_of, sweep
from .lbfgs import Descent, descend
from .objective import Batch, Objective, Outcome
from .parameters import Free

Report = Callable[[float], None]

# A point counts as better by this share of the objective's unit.
MARGIN = 1e-4
_MOST_ROUNDS = 4

# A `PerWeight` has many local optima, and gets so many starts.
_STARTS = 16
# From the best common value, in free coordinates.
_SHIFTS = -4.0, 3.0
# So many samples in all may be filtered side by side.
_MOST_STACKED = 2**22
# An optimum is judged by its surroundings, this far around: one on a knife's edge does badly on new
# data. Wider ones were found to misjudge.
_BLUR = 0.1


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
    batched = BatchedObjective(objective, batch, start)
    given = batched.at(batched.table(start))
    trace = [float(given.value.mean())]

    def note(value: float) -> None:
        trace.append(min(value, trace[-1]))
        report(trace[-1])

    moves = coarse(batched)
    point = sweep(batched, given, moves * min(len(moves), 2))
    if objective.loss is not None and math.prod(groups) > 1:
        point, apart = _each_apart(batched, point, math.prod(groups), steps)
    trace.append(float(point.value.mean()))
    best = _settle(batched, point, steps, note, apart is None)

    if thorough and apart is None and best.ended.all() and not best.cause:
        first, best = best, _restart(batched, best, given, point, steps)
        if (best.point.position != first.point.position).any():
            trace.append(float(best.point.value.mean()))

    verdict = apart if apart is not None and best.converged.all() else best
    message = _message(verdict, steps)
    free, converged = batched.free(best.point.position), bool(verdict.converged.all())
    return Outcome(free, converged, message, trace, [], bool(best.cause))


def _settle(
    batched: BatchedObjective, point: Point, steps: int, report: Report, alone: bool
) -> Descent:
    """Descend until no sweep finds a better position. Unless it is `alone`, vectors move as one."""
    moves = coarse(batched) + (one_by_one(batched) if alone else [])
    taken: list[float] = []

    def count(value: float) -> None:
        taken.append(value)
        report(value)

    for _ in range(_MOST_ROUNDS):
        found = descend(batched, point, batched.unit(point), steps - len(taken), count)
        if not found.ended.all():
            return found
        point = sweep(batched, found.point, moves, MARGIN * batched.unit(found.point))
        stayed = point.value >= found.point.value
        if stayed.all():
            break
    return found._replace(point=point, converged=found.converged & stayed, ended=stayed)


def _restart(
    batched: BatchedObjective, best: Descent, given: Point, swept: Point, steps: int
) -> Descent:
    """A sweep may lead several hyperparameters astray, so other starts get their own descents."""
    judge: Callable = batched.value_at
    others = []
    if any(slot.per_weight for slot, _ in batched.columns()):
        stack = _stacked(batched)
        judge = functools.partial(_blurred_value, stack)
        for positions in _starts(stack, given.position, swept.position):
            found = _settle(stack, stack.at(positions), steps, lambda _: None, True)
            for rows in np.arange(len(positions)).reshape(-1, batched.problems):
                point = Point(*(a[rows] for a in found.point))
                others.append(Descent(point, found.converged[rows], found.ended[rows], ""))
    elif batched.ends[-1] > 1 and (given.position != swept.position).any():
        others.append(_settle(batched, given, steps, lambda _: None, True))

    least = judge(best.point.position) if others else best.point.value
    for other in others:
        value = judge(other.point.position)
        lower = value < least - MARGIN * batched.unit(best.point)
        least = np.where(lower, value, least)
        best = best._replace(
            point=best.point.replaced(lower, other.point),
            converged=np.where(lower, other.converged, best.converged),
            ended=np.where(lower, other.ended, best.ended),
        )
    return best


def _stacked(batched: BatchedObjective) -> BatchedObjective:
    samples = math.prod(batched.objective.channels) * max(batched.batch.d.shape)
    copies = _STARTS if _STARTS * samples <= _MOST_STACKED else 1
    start = [np.zeros(shape) for shape in batched.shapes]
    return BatchedObjective(batched.objective, batched.batch, start, copies=copies)


def _starts(stack: BatchedObjective, given: Points, swept: Points) -> list[Points]:
    """The user's, some with equal values, and some in which a few weights move far faster."""
    positions = np.repeat(swept[None], _STARTS, 0)
    shifts = np.random.default_rng(0).uniform(*_SHIFTS, positions.shape)
    shifts[: _STARTS // 2] = np.linspace(*_SHIFTS, _STARTS // 2)[:, None, None]
    for slot, span in stack.columns():
        positions[..., span] += shifts[..., span] if slot.per_weight else 0
    positions[0] = given
    # Where they must go one by one, a quarter of them will have to do.
    return list(positions.reshape(-1, stack.problems, positions.shape[-1])[::4])


def _blurred_value(stack: BatchedObjective, position: Points) -> Values:
    """The mean of the objective around a position."""
    offsets = _BLUR * np.random.default_rng(0).standard_normal((_STARTS // 2, 1, position.shape[1]))
    around = (position + np.concatenate([offsets, -offsets])).reshape(-1, *stack.lower.shape)
    values = [stack.value_at(positions.clip(stack.lower, stack.upper)) for positions in around]
    return np.mean(np.reshape(values, (_STARTS, -1)), 0)


def _each_apart(
    joint: BatchedObjective, point: Point, problems: int, steps: int
) -> tuple[Point, Descent | None]:
    """Fit each channel by its own gradient. If the loss couples them, that may come to nothing."""
    start = joint.free(point.position)
    batched = BatchedObjective(joint.objective, joint.batch, start, integrated=problems)
    common = batched.at(batched.table(start))
    for each in _sweep_by_slopes(batched, common), common:
        # The change over a large step stands in for the size of the loss.
        unit = abs(batched.at(each.position + 0.5).gradient - each.gradient).max(1)
        found = descend(batched, each, unit, steps, lambda _: None)
        together = joint.at(joint.table(batched.free(found.point.position)))
        if together.value <= point.value + MARGIN * joint.unit(point):
            return together, found
    return point, None


def _sweep_by_slopes(batched: BatchedObjective, point: Point) -> Point:
    """`coarse` for values that are integrals, which must pass through their range in order."""
    for slot, columns in batched.columns():
        if slot.domain is Domain.FINITE:
            continue
        targets, is_factor = range_of(batched, slot.domain), slot.domain is Domain.FACTOR
        present = point.position[:, columns]
        stops = np.sort([np.broadcast_to(a, present.shape) for a in targets(present)], axis=0)
        positions = np.repeat(point.position[None], len(stops), 0)
        positions[:, :, columns] = stops
        line = [batched.at(position) for position in positions]
        best, height, lowest = line[0], *np.zeros((2, batched.problems))
        for a, b in itertools.pairwise(line):
            height = height + ((a.gradient + b.gradient) * (b.position - a.position)).sum(1) / 2
            lower = (np.isfinite(b.value) & (height < lowest)) | ~np.isfinite(best.value)
            best, lowest = best.replaced(lower, b), np.where(lower, height, lowest)
            # Beyond the first valley the filter may be unstable, and its gradients then are noise.
            rising = (b.gradient * (b.position - a.position)).sum(1) > 0
            height = np.where(rising & ((lowest < 0) | is_factor), np.inf, height)
        point = point.replaced(np.isfinite(best.value), best)
    return point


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
