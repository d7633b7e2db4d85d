"""The option `horizon`: predictions from the weights of h rows before."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._hyperparameters import replaced
from .._math import matmul, real_dtype
from . import limiter
from .options import elapses
from .protocol import Output, Scalar
from .row import Row
from .state import Past, known_weights

Weights = Inexact[Array, "*outputs size"]


def first(weights: Weights, rows: int) -> Past:
    past, real = jnp.repeat(weights[None], rows, 0), real_dtype(weights.dtype)
    return Past(past, jnp.zeros(past.shape[:-1], real), jnp.zeros((), real))


def forecast(filter: Any, past: Past, row: Row) -> Scalar:
    prediction, bound = matmul(filter._moved(past.past_weights[0]), row.regressor), past.reach[0]
    if not filter._limits_prediction:
        return prediction
    return limiter.limit(prediction, limiter.fallback(filter, row), -bound, bound <= 0)


def advance(
    filter: Any, core: Any, past: Past, row: Row, output: Output
) -> tuple[Any, Past, Output]:
    """Predict from the oldest weights, and keep those of the core, which has seen the row."""
    if filter._limits_prediction:
        bound = limiter.revoked(past.reach, limiter.is_unknown(row.weight, output.variance))
        past = dataclasses.replace(past, reach=bound)
    prediction, bound = forecast(filter, past, row), past.reach
    if filter._limits_prediction:
        removed, newest = limiter.next_bound(
            core.redundancy, core.peak, row, output.error, output.variance
        )
        core, bound = dataclasses.replace(core, redundancy=removed), _push(bound, newest)
    moved = filter._moved(past.past_weights.mT).mT
    earlier = jnp.where(row.seen | elapses(filter), moved, past.past_weights)
    past = Past(_push(earlier, known_weights(core)), bound, past.input_energy)
    return core, past, output._replace(prediction=prediction, error=row.d - prediction)


def _push(rows: Array, newest: Array) -> Array:
    return jnp.concatenate([rows[1:], newest[None]])


def without_horizon(filter: Any, state: Any) -> tuple[Any, Any]:
    """The same filter and state, but predicting from the newest weights."""
    if filter._horizon == 1:
        return filter, state
    filter = replaced(filter, horizon=1)
    return filter, state and dataclasses.replace(state, past=None, owner=filter.name)
