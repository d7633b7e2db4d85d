"""Fitting with an optax optimizer, over minibatches and truncated stretches of time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from . import search
from .batched import MOST_AXES, BatchedObjective, Points, Values, best_of, coarse, fine
from .batches import Dataset
from .objective import (
    NOTHING_SEEN,
    Batch,
    Objective,
    Outcome,
    cause_of_nan,
    differentiate,
    evaluate,
)
from .parameters import Free, to_host

# Beyond this factor from 1, a loss is scaled: Adam's ε would swamp its gradient, or squares of that
# would leave float32.
_MOST_SCALE = 1e6
# What may be left to gain at an optimum, as a share of the objective's unit.
_SLACK = 3 * search.MARGIN
_CHECKING_STEPS = 30


@functools.lru_cache(maxsize=32)  # A new one would be compiled anew.
def default_optimizer(steps: int, is_network: bool) -> optax.GradientTransformation:
    """Adam with a decaying rate, which does not depend on the units of the loss."""
    adam = optax.adam(
        optax.cosine_decay_schedule(0.01 if is_network else 0.1, steps, 0.02), eps=1e-20
    )
    # A policy's gradient now and then is huge, when it has forgotten too much at a bad moment.
    return optax.chain(optax.normalize_by_update_norm(eps=1e-20), adam) if is_network else adam


def first_memory(optimizer: Any, free: Free) -> tuple[Any, Free | None]:
    """The optimizer's state, and the second set of parameters that `optax.lookahead` needs."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be such as `optax.adam(0.1)`, not {optimizer!r}.")
    inner = optimizer.init(free)
    return inner, free if isinstance(inner, optax.LookaheadState) else None


@eqx.filter_jit
def update(
    objective: Objective,
    optimizer: Any,
    free: Free,
    memory: Any,
    batch: Batch,
    value: Any,
    gradient: Free,
) -> tuple[Free, Any]:
    """Apart from the gradient, so that another optimizer does not compile the filter again."""
    inner, slow = memory
    parameters = free if slow is None else optax.LookaheadParams(free, slow)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
        changes, inner = optax.with_extra_args_support(optimizer).update(
            gradient,
            inner,
            parameters,
            value=value * objective.scale.astype(value.dtype),
            grad=gradient,
            value_fn=lambda a: objective(a, batch)[0],
        )
    moved: Any = optax.apply_updates(parameters, changes)
    free, slow = (moved, None) if slow is None else moved
    return objective.coordinates.project(free), (inner, slow)


def _scaled(objective: Objective, value: float = 1.0) -> Objective:
    usual = not 0 < abs(value) < np.inf or 1 / _MOST_SCALE < abs(value) < _MOST_SCALE
    scale = 1 if usual else np.clip(1 / abs(value), 1e-30, 1e30)
    return dataclasses.replace(objective, scale=np.asarray(scale, objective.coordinates.dtype))


def score(objective: Objective, free: Free, data: Dataset) -> float:
    """The objective over all the pieces."""
    values, sizes, state = [], [], None
    for batch, goes_on in data.pieces():
        evaluation = evaluate(objective, free, batch._replace(state=state if goes_on else None))
        state = evaluation.state
        values.append(float(evaluation.values))
        sizes.append(batch.d.size)
    return float(np.average(values, weights=sizes))


class ConvergenceCheck:
    """Whether an optimizer has reached an optimum.

    Its gradient cannot tell: that is also small on a plateau, and has no size of its own to be
    compared with. So the claim stands only if a search of another kind finds nothing better.
    """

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
                self.objective, self.data.first, start, _CHECKING_STEPS, lambda _: None, False
            )
            value, least = found.trace[0], found.trace[-1]
        else:
            value, least = self._search_pieces(start)
        self.record = min(self.record, least)
        return self._is_near(value)

    def _is_near(self, value: float) -> bool:
        return value <= self.record + _SLACK * (abs(value) if self.objective.has_units else 1)

    def _search_pieces(self, start: Free) -> tuple[float, float]:
        """By values alone, since a truncated gradient is not that of the objective."""
        objective = dataclasses.replace(self.objective, groups=())
        batched = BatchedObjective(objective, self.data.first, start)

        def value_at(position: Points) -> Values:
            return np.nan_to_num([score(objective, batched.free(position), self.data)], nan=np.inf)

        position = batched.table(start)
        value = value_at(position)
        if position.size > MOST_AXES:  # Too many to try, so nothing can be claimed.
            return float(value[0]), -np.inf
        for moves in fine(batched) * 2, coarse(batched):
            least = best_of(batched, position, value, moves, value_at=value_at)[1]
            self.record = min(self.record, float(least[0]))
            if not self._is_near(float(value[0])):
                break
        return float(value[0]), self.record


def minimize(
    objective: Objective,
    optimizer: Any,
    data: Dataset,
    validation: Dataset | None,
    start: Free,
    steps: int,
    patience: int,
    seed: int,
    report: Callable[[float], None],
) -> Outcome:
    free, rng = [jnp.asarray(a) for a in start], np.random.default_rng(seed)
    check = ConvergenceCheck(objective, data)
    objective = _scaled(dataclasses.replace(objective, groups=()))
    if objective.has_units:
        objective = _scaled(objective, float(differentiate(objective, free, data.first)[1].values))
    memory, best, least = first_memory(optimizer, free), free, np.inf
    trace: list[float] = []
    scores = [] if validation is None else [score(objective, free, validation)]

    def outcome(converged: bool, message: str, failed: bool = False) -> Outcome:
        return Outcome(best, converged, message, trace, scores, failed)

    while len(trace) < steps:
        state, seen, is_first = None, False, not trace
        for batch, goes_on in data.pieces(rng):
            # The state is carried as a constant: that is what truncates the gradient.
            batch = batch._replace(state=state if goes_on else None)
            gradient, evaluation = differentiate(objective, free, batch)
            value, state = float(evaluation.values), evaluation.state
            seen |= bool(evaluation.seen)
            if not (np.isfinite(value) and all(np.isfinite(to_host(g)).all() for g in gradient)):
                cause = cause_of_nan(objective, evaluation)
                return outcome(False, f"stopped at step {len(trace) + 1}: {cause}", True)
            # The values of different pieces cannot be compared, so there the latest counts as best.
            if validation is None and (value <= least or not data.is_whole):
                best, least = free, value
            free, memory = update(
                objective, optimizer, free, memory, batch, evaluation.values, gradient
            )
            trace.append(value)
            report(value)
            if len(trace) == steps:
                break

        if is_first and not seen:
            raise ValueError(NOTHING_SEEN)
        if validation is not None:
            scores.append(score(objective, free, validation))
            since = len(scores) - 1 - int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
            best = free if since == 0 else best
            if not np.isfinite(scores[-1]):
                return outcome(False, "stopped: the validation objective is NaN or infinite", True)
            if since >= patience:
                return outcome(True, f"stopped early: no better validation in {patience} passes")
        elif (
            data.is_whole
            and len(trace) - 1 - np.argmin(trace) >= patience
            and check.accepts(best, least)
        ):
            return outcome(True, "converged")

    if check.accepts(best, least if data.is_whole and validation is None else None):
        return outcome(True, "converged")
    return outcome(False, f"not converged in {steps} steps")
