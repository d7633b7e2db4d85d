"""Where the loop of `fit` starts, when it stops, and whether it has converged.

By default it runs L-BFGS from the best point of a grid, until the grid has no better one. With
minibatches, validation data, a policy or a user's optimizer, it runs from the given values.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Int

from .._hyperparameters import Domain
from . import grid, lbfgs
from .batches import Dataset
from .descent import descend
from .grid import Move, Problems
from .lbfgs import Ending
from .objective import NOTHING_SEEN, Objective, cause_of_nan, differentiate
from .parameters import Free, Points, Values, to_host

Report = Callable[[float], None]

# A point counts as better by this share of the objective's unit.
_MARGIN = 1e-4
# What may be left to gain where another optimizer has stopped, and the steps in which to find it.
_SLACK, _CHECKING_STEPS = 3 * _MARGIN, 30
_MOST_ROUNDS = 8

# Beyond this factor from 1, a loss is scaled: Adam's ε would swamp its gradient, or squares of that
# would leave float32.
_MOST_SCALE = 1e6


class Outcome(NamedTuple):
    """Where an optimizer stopped, and why."""

    free: Free
    converged: bool
    message: str
    trace: list[float]
    validation_trace: list[float]
    failed: bool = False


class Found(NamedTuple):
    """Where L-BFGS has left each problem."""

    position: Points
    value: Values
    ending: Int[np.ndarray, " problems"]
    cause: str = ""  # Of a NaN that stopped any.


def with_lbfgs(
    objective: Objective,
    data: Dataset,
    start: Free,
    steps: int,
    report: Report,
    restarts: bool = True,
) -> Outcome:
    groups, apart = math.prod(objective.groups), None
    if objective.loss is not None:
        objective = dataclasses.replace(objective, groups=())
    problems = Problems(objective, data, start)
    given, moves = problems.table(start), grid.coarse(problems)
    first = problems.with_gradient(given)[0]
    position, value = grid.search(problems, given, first, moves * min(len(moves), 2))
    if objective.loss is not None and groups > 1:
        position, value, apart = _each_apart(problems, position, value, groups, steps)
    trace = [float(first.mean()), float(value.mean())]

    def note(value: float) -> None:
        trace.append(min(value, trace[-1]))
        report(trace[-1])

    # The grid of one factor is the same everywhere, and has just been tried.
    is_factor = [slot.domain for slot, _ in problems.columns()] == [Domain.FACTOR]
    moves = [] if is_factor and given.shape[1] == 1 else moves
    moves += grid.one_by_one(problems) if apart is None else []
    best = _settle(problems, position, value, moves, steps, note)
    if restarts and apart is None and Ending.NONE not in best.ending and not best.cause:
        before, best = best, _restart(problems, best, given, position, moves, steps)
        if (best.position != before.position).any():
            trace.append(float(best.value.mean()))
    verdict = apart if apart is not None and (best.ending == Ending.CONVERGED).all() else best
    converged = bool((verdict.ending == Ending.CONVERGED).all())
    message = _message(verdict, steps)
    return Outcome(problems.free(best.position), converged, message, trace, [], bool(best.cause))


def _until_it_ends(
    problems: Problems,
    position: Points,
    unit: Values,
    steps: int,
    report: Report,
    by_slopes: bool = False,
) -> Found:
    """One descent. A step is one line search."""
    dtype, cause, taken = problems.objective.coordinates.dtype, "", 0
    unit = np.maximum(unit, np.finfo(dtype).tiny)
    memory = lbfgs.init(lbfgs.Limits(problems.lower, problems.upper, unit, by_slopes), dtype)
    start, first = problems.free(position), problems.differentiate(position)
    for step in descend(
        problems.objective, lbfgs.OPTIMIZER, memory, start, problems.data, first=first
    ):
        state = step.memory
        cause = cause if step.finite else cause_of_nan(problems.objective, step.evaluation)
        if state.searches.max() - 1 > taken:
            taken += 1
            report(float(state.point.value.mean()))
        if taken >= steps or Ending.NONE not in state.ending:
            break
    cause = cause if Ending.NOT_FINITE in state.ending else ""
    return Found(state.point.position, state.point.value, state.ending, cause)


def _settle(
    problems: Problems,
    position: Points,
    value: Values,
    moves: list[Move],
    steps: int,
    report: Report = lambda _: None,
) -> Found:
    """Descend until the grid has no better point."""
    taken: list[float] = []

    def count(value: float) -> None:
        taken.append(value)
        report(value)

    for _ in range(_MOST_ROUNDS):
        found = _until_it_ends(problems, position, problems.unit(value), steps - len(taken), count)
        if Ending.NONE in found.ending:
            return found
        (position, value, ending, _), unit = found, problems.unit(found.value)
        if (rough := ending == Ending.STUCK).any() and position.shape[1] <= grid.MOST_AXES:
            # An objective with jumps is at its minimum if nothing nearby is clearly lower.
            margin = lbfgs.NEGLIGIBLE_GAIN * unit
            position, value = grid.search(problems, position, value, grid.fine(problems), margin)
            ending = np.where(rough, Ending.CONVERGED, ending)
        position, value = grid.search(problems, position, value, moves, _MARGIN * unit)
        stayed = value >= found.value
        if stayed.all():
            break
    return Found(position, value, np.where(stayed, ending, Ending.NONE), found.cause)


def _restart(
    problems: Problems, best: Found, given: Points, of_grid: Points, moves: list[Move], steps: int
) -> Found:
    """The grid may lead several hyperparameters astray, so other starts get their own descents."""

    def from_start(problems: Problems, start: Points, moves: list[Move]) -> Found:
        start = start.clip(problems.lower, problems.upper)
        return _settle(problems, start, problems.with_gradient(start)[0], moves, steps)

    judge: Callable = problems.value_at
    others = []
    if any(slot.per_weight for slot, _ in problems.columns()):
        stack = grid.side_by_side(problems)
        judge = functools.partial(grid.mean_around, stack)
        for start in grid.starts(stack, given, of_grid):
            found = from_start(stack, start, grid.coarse(stack) + grid.one_by_one(stack))
            for rows in np.arange(stack.count).reshape(-1, problems.count):
                others.append(Found(found.position[rows], found.value[rows], found.ending[rows]))
    elif given.shape[1] > 1 and (given != of_grid).any():
        others.append(from_start(problems, given, moves))
    least = judge(best.position) if others else best.value
    for other in others:
        value = judge(other.position)
        lower = value < least - _MARGIN * problems.unit(best.value)
        least = np.where(lower, value, least)
        best = Found(
            np.where(lower[:, None], other.position, best.position),
            np.where(lower, other.value, best.value),
            np.where(lower, other.ending, best.ending),
        )
    return best


def _each_apart(
    joint: Problems, position: Points, value: Values, count: int, steps: int
) -> tuple[Points, Values, Found | None]:
    """Fit each channel by its own gradient. If the loss couples them, that may come to nothing.

    A loss gives only the total over its channels, and a quiet one is lost in the rounding of that.
    """
    problems = Problems(joint.objective, joint.data, joint.free(position), count)
    common = problems.table(joint.free(position))
    for start in grid.by_slopes(problems, common), common:
        # The change over a large step stands in for the size of the loss.
        near, far = (
            np.nan_to_num(problems.with_gradient(start + a)[1], posinf=0, neginf=0)
            for a in (0, 0.5)
        )
        found = _until_it_ends(problems, start, abs(far - near).max(1), steps, lambda _: None, True)
        together = joint.table(problems.free(found.position))
        total = joint.with_gradient(together)[0]
        if total <= value + _MARGIN * joint.unit(value):
            return together, total, found
    return position, value, None


def _message(found: Found, steps: int) -> str:
    failures = np.sum(found.ending != Ending.CONVERGED)
    if not failures:
        return "converged"
    message = f"not converged in {steps} steps"
    if found.cause:
        message = f"stopped: {found.cause}"
    elif Ending.NONE not in found.ending:
        message = "not converged: no step lowers the objective, although its gradient is not zero"
    if len(found.ending) > 1:
        message += f" (in {failures} of {len(found.ending)} channels)"
    return message


@functools.lru_cache(maxsize=32)  # A new one would be compiled anew.
def adam(steps: int, is_network: bool) -> optax.GradientTransformation:
    """Adam with a decaying rate, which does not depend on the units of the loss."""
    plain = optax.adam(
        optax.cosine_decay_schedule(0.01 if is_network else 0.1, steps, 0.02), eps=1e-20
    )
    # A policy's gradient now and then is huge, when it has forgotten too much at a bad moment.
    return optax.chain(optax.normalize_by_update_norm(eps=1e-20), plain) if is_network else plain


def with_optimizer(
    objective: Objective,
    optimizer: Any,
    data: Dataset,
    validation: Dataset | None,
    free: Free,
    steps: int,
    patience: int,
    seed: int,
    report: Report,
) -> Outcome:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be such as `optax.adam(0.1)`, not {optimizer!r}.")
    is_optimum = _verdicts(objective, data)
    objective = _scaled(dataclasses.replace(objective, groups=()))
    free = [jnp.asarray(a) for a in free]
    if objective.has_units:
        objective = _scaled(objective, float(differentiate(objective, free, data.first)[1].values))
    best, least, seen = free, np.inf, False
    trace: list[float] = []
    scores = [] if validation is None else [float(validation.score(objective, free))]

    def outcome(converged: bool, message: str, failed: bool = False) -> Outcome:
        return Outcome(best, converged, message, trace, scores, failed)

    memory = optimizer.init(free)
    for step in itertools.islice(descend(objective, optimizer, memory, free, data, seed), steps):
        if not step.finite:
            cause = cause_of_nan(objective, step.evaluation)
            return outcome(False, f"stopped at step {len(trace) + 1}: {cause}", True)
        # The values of different pieces cannot be compared, so there the latest counts as best.
        if validation is None and (step.value <= least or not data.is_whole):
            best, least = step.before, step.value
        trace.append(step.value)
        report(step.value)
        seen = seen or bool(step.evaluation.seen)
        if len(trace) % data.piece_count and len(trace) < steps:
            continue
        if not seen:
            raise ValueError(NOTHING_SEEN)
        if validation is not None:
            scores.append(float(validation.score(objective, step.after)))
            since = len(scores) - 1 - int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
            best = step.after if since == 0 else best
            if not np.isfinite(scores[-1]):
                return outcome(False, "stopped: the validation objective is NaN or infinite", True)
            if since >= patience:
                return outcome(True, f"stopped early: no better validation in {patience} passes")
        elif (
            data.is_whole
            and len(trace) - 1 - np.argmin(trace) >= patience
            and is_optimum(best, least)
        ):
            return outcome(True, "converged")
    if is_optimum(best, least if data.is_whole and validation is None else -np.inf):
        return outcome(True, "converged")
    return outcome(False, f"not converged in {steps} steps")


def _scaled(objective: Objective, value: float = 1.0) -> Objective:
    usual = not 0 < abs(value) < np.inf or 1 / _MOST_SCALE < abs(value) < _MOST_SCALE
    scale = 1 if usual else np.clip(1 / abs(value), 1e-30, 1e30)
    return dataclasses.replace(objective, scale=np.asarray(scale, objective.coordinates.dtype))


def _verdicts(objective: Objective, data: Dataset) -> Callable[[Free, float], bool]:
    """Tells whether a point with at least this value is an optimum.

    Its gradient cannot: that is also small on a plateau, and has no size of its own to be compared
    with. So the claim stands only if the default fit, started there, finds nothing better.
    """
    record = np.inf

    def is_near(value: float) -> bool:
        return value <= record + _SLACK * (abs(value) if objective.has_units else 1)

    def is_optimum(free: Free, value: float) -> bool:
        nonlocal record
        if np.isfinite(value) and not is_near(value):
            return False
        if data.is_whole:
            trace = with_lbfgs(
                objective, data, list(map(to_host, free)), _CHECKING_STEPS, lambda _: None, False
            ).trace
            record = min(record, trace[-1])
            return is_near(trace[0])
        # A truncated gradient is not that of the objective, so there the grid alone must tell.
        problems = Problems(dataclasses.replace(objective, groups=()), data, free)
        if (position := problems.table(free)).size > grid.MOST_AXES:
            return False
        values = problems.value_at(position)
        for moves in grid.fine(problems) * 2, grid.coarse(problems):
            record = min(record, grid.best_of(problems, position, values, moves)[1].item())
            if not is_near(values.item()):
                return False
        return True

    return is_optimum
