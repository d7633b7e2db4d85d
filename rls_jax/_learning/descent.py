"""Fitting with any optax optimizer, over minibatches and truncated stretches of time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .batches import Dataset
from .objective import NOTHING_SEEN, Batch, Evaluation, Objective, Outcome, cause_of_nan, evaluate
from .parameters import Free, to_host

# The gradient counts as gone at these shares of its size at first: for a verdict, and to stop.
_SMALL, _VANISHED = 0.02, 1e-5


def default_optimizer(free: Free, steps: int, has_module: bool) -> optax.GradientTransformation:
    """Adam with a decaying rate, which does not depend on the units of the loss."""
    is_network = has_module and any(a.ndim > 1 for a in free)
    adam = optax.adam(
        optax.cosine_decay_schedule(0.01 if is_network else 0.1, steps, 0.02), eps=1e-20
    )
    # A policy's gradient now and then is huge, when it has forgotten too much at a bad moment.
    return optax.chain(optax.normalize_by_update_norm(eps=1e-20), adam) if is_network else adam


@eqx.filter_jit
def update(
    objective: Objective, optimizer: Any, free: Free, memory: Any, batch: Batch
) -> tuple[Free, Any, Free, Evaluation]:
    """One step. Also returns the gradient, less what points out of bounds, and the evaluation."""
    (value, evaluation), gradient = jax.value_and_grad(objective, has_aux=True)(free, batch)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
        changes, memory = optax.with_extra_args_support(optimizer).update(
            gradient,
            memory,
            free,
            value=value,
            grad=gradient,
            value_fn=lambda a: objective(a, batch)[0],
        )
    coordinates = objective.coordinates
    bounds = (coordinates.bounds(slot.domain) for slot in coordinates.slots)
    inward = [
        jnp.where(((a <= low) & (g > 0)) | ((a >= high) & (g < 0)), 0, g)
        for a, g, (low, high) in zip(free, gradient, bounds, strict=True)
    ]
    return coordinates.project(optax.apply_updates(free, changes)), memory, inward, evaluation


def _score(objective: Objective, free: Free, data: Dataset) -> float:
    values, sizes, state = [], [], None
    for batch, goes_on in data.pieces():
        evaluation = evaluate(objective, free, batch._replace(state=state if goes_on else None))
        state = evaluation.state
        values.append(float(evaluation.values))
        sizes.append(batch.d.size)
    return float(np.average(values, weights=sizes))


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
    memory, best, least = optimizer.init(free), free, np.inf
    trace: list[float] = []
    slopes: list[float] = []
    scores = [] if validation is None else [_score(objective, free, validation)]
    best_slope = np.inf

    def outcome(converged: bool, message: str, failed: bool = False) -> Outcome:
        return Outcome(best, converged, message, trace, scores, failed)

    while len(trace) < steps:
        state, gradients, seen = None, [], False
        for batch, goes_on in data.pieces(rng):
            # The state is carried as a constant: that is what truncates the gradient.
            batch = batch._replace(state=state if goes_on else None)
            moved, memory, gradient, evaluation = update(objective, optimizer, free, memory, batch)
            value, state = float(evaluation.values), evaluation.state
            seen |= bool(evaluation.seen)
            gradients.append(np.concatenate([to_host(g).ravel() for g in gradient]))
            if not (np.isfinite(value) and np.isfinite(gradients[-1]).all()):
                cause = cause_of_nan(objective, evaluation)
                return outcome(False, f"stopped at step {len(trace) + 1}: {cause}", True)
            # The values of different pieces cannot be compared, so there the latest counts as best.
            improved = validation is None and (value <= least or not data.is_whole)
            if improved:
                best, least = free, value
            free = moved
            trace.append(value)
            report(value)
            if len(trace) == steps:
                break

        if not seen and len(trace) == len(gradients):
            raise ValueError(NOTHING_SEEN)
        slope = float(np.linalg.norm(np.mean(gradients, axis=0, dtype=float)))
        slopes.append(slope)
        at_first = np.median(slopes[:9])
        if validation is not None:
            scores.append(_score(objective, free, validation))
            since = len(scores) - 1 - int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
            improved = since == 0
            best = free if improved else best
            if not np.isfinite(scores[-1]):
                return outcome(False, "stopped: the validation objective is NaN or infinite", True)
            if since >= patience:
                return outcome(True, f"stopped early: no better validation in {patience} passes")
        best_slope = slope if improved else best_slope
        idle = data.is_whole and len(trace) - 1 - np.argmin(trace) >= patience
        if best_slope <= (_SMALL if idle else _VANISHED) * at_first:
            break

    if best_slope <= _SMALL * at_first:
        return outcome(True, "converged")
    return outcome(False, f"not converged in {steps} steps")
