"""Whether the precision has carried a problem, judged from a final state when it is read.

A core that can tell has an `error_estimate`, the relative error of its worst combination of
weights, and a `remedy` for the warning. It may have `loses_updates`, for errors that many rows add
up. And it may have a `shrinkage`, the part of the first error which is cheap to know at every
sample: the guard's share in its weakest energy, or NaN while there are too few rows.
"""

import enum
from typing import Any

import jax.numpy as jnp

from .._warnings import USE_FLOAT64, warn


class Lapse(enum.IntFlag):
    """What only the data of a run tell: the bits of `Result._lapsed`."""

    HISTORY = 1  # The guard overruled the data for a while.
    SUMS = 2  # Rounding has spoilt the sums of `RidgeRLS`.
    PRIOR = 4  # The flat prior of `Kalman` has acted as one.


def wider(dtype: Any) -> str:
    return f" Or: {USE_FLOAT64}" if jnp.finfo(dtype).bits < 64 else ""


def _warn(what: str, count: Any, channels: int, cause: str, dtype: Any) -> None:
    where = f" in {count} of {channels} channels" if channels > 1 else ""
    warn(f"The {what} may be wrong{where}: {cause}{wider(dtype)}")


def warn_of_inaccuracy(what: str, count: Any, channels: int, dtype: Any, remedy: str) -> None:
    cause = (
        f"as far as {jnp.finfo(dtype).dtype} can tell, the input leaves some combination of the "
        "weights undetermined. Centre the columns and drop those that repeat others. "
    )
    _warn(what, count, channels, cause + remedy, dtype)


def warn_of_lost_updates(what: str, count: Any, channels: int, dtype: Any) -> None:
    cause = (
        f"what one row adds is lost in the rounding of {jnp.finfo(dtype).dtype}. If d or a column "
        "has a level, or d a trend, subtract that first."
    )
    _warn(what, count, channels, cause, dtype)


def warn_of_prior(what: str, count: Any, channels: int, dtype: Any) -> None:
    cause = (
        "a column is so small, or so like others, that the default `initial_variance` acts as a "
        "prior. Centre the columns and scale them to a size near 1, or give a larger one."
    )
    _warn(what, count, channels, cause, dtype)
