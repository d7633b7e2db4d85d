"""Limiting a prediction that is larger than d has ever been.

Least squares with no prior fits its first rows exactly, noise and all, and does the same after a
quiet stretch. The next prediction can then be far larger than d. Only what is reported changes; the
state stays exact.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._math import abs2, at_least, matmul, reciprocal, scale
from .options import initial_weights_of
from .protocol import Output
from .row import Row

# Beyond this variance a row's own prediction is uncertain,
UNCERTAIN = 10.0
# and beyond this so are those of all older weights, however well they did.
UNKNOWN = 3000.0

Values = Float[Array, "*channels"]
Flags = Bool[Array, "*channels"]


def limit(prediction: Array, fallback: Any, peak: Values, uncertain: Flags) -> Array:
    """The further an uncertain prediction exceeds the peak of |d|², the nearer to the fallback."""
    power = abs2(prediction)
    beyond = uncertain & (power > peak)
    share = peak * reciprocal(jnp.where(beyond, power, 1))
    return jnp.where(beyond, fallback + scale(prediction - fallback, share), prediction)


def next_peak(peak: Values, d: Array, weight: Values) -> Values:
    return jnp.where(weight > 0, at_least(peak, abs2(d)), peak)


# With a horizon, the P of the old weights is gone. They count as uncertain unless the filter had
# removed more of d's energy than its peak since its last uncertain row. So each keeps the peak of
# its time as its `bound`, negated if it is uncertain.


def next_bound(removed: Values, peak: Values, row: Any, error: Array, variance: Values) -> tuple:
    """That energy after a row, and the bound of the weights that the row leaves."""
    total = row.forgetting.mean() * removed + abs2(row.d) - abs2(error)
    total = jnp.where(row.weight * variance > UNCERTAIN, 0, total)
    removed = jax.lax.stop_gradient(jnp.where(row.weight > 0, total, removed))
    return removed, jnp.where(removed > peak, peak, -peak)


def is_unknown(weight: Values, variance: Values) -> Flags:
    return (weight > 0) & (weight * variance > UNKNOWN)


def revoked(bound: Values, unknown: Flags) -> Values:
    return jnp.where(unknown & (bound > 0), -bound, bound)


def fallback(filter: Any, row: Row) -> Any:
    """The prediction of the initial weights."""
    if initial_weights_of(filter) is None:
        return 0
    return matmul(filter._initial_weights(row.d.dtype), row.regressor)


def apply(filter: Any, core: Any, row: Row, output: Output) -> tuple[Any, Output]:
    """To the output of a row, and to the core that has seen it."""
    uncertain = output.variance > UNCERTAIN
    prediction = limit(output.prediction, fallback(filter, row), core.peak, uncertain)
    core = dataclasses.replace(core, peak=next_peak(core.peak, row.d, row.weight))
    return core, output._replace(prediction=prediction, error=row.d - prediction)
