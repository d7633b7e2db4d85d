"""Whether the precision has carried a problem, judged from a final state when it is read.

A core that can tell has an `error_estimate`, the relative error of its worst combination of
weights, and a `remedy` for the warning. It may have `loses_updates`, for errors that many rows add
up. And it may have a `shrinkage`, the part of the first error which is cheap to know at every
sample: the guard's share in its weakest energy, or NaN while there are too few rows.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.guard import TOLERATED_ERROR
from .._hyperparameters import is_known
from .._warnings import USE_FLOAT64, warn


class Lapse(enum.IntFlag):
    """What only the data of a run tell: the bits of `Result._lapsed`."""

    HISTORY = 1  # The guard overruled the data for a while.
    WEIGHTS = 2  # Rounding in the sums of `RidgeRLS` has spoilt some weight,
    SUMS = 4  # or those sums themselves.
    PRIOR = 8  # The flat prior of `Kalman` has acted as one.


def has(core: Any, name: str) -> bool:
    """Whether a core has this field or property. Nothing is computed."""
    return hasattr(type(core), name) or name in getattr(core, "__dataclass_fields__", ())


@jax.jit
def _findings(core: Any) -> Array:
    lost = core.loses_updates.sum(dtype=jnp.int32) if has(core, "loses_updates") else 0
    return jnp.stack([(core.error_estimate > TOLERATED_ERROR).sum(dtype=jnp.int32), lost])


def count_inaccurate(core: Any) -> tuple[int, int]:
    """The channels with undetermined weights, and those that lose updates, if that is known."""
    if not (has(core, "error_estimate") and is_known(core)):
        return 0, 0
    if has(core, "degrees") and not np.any(core.degrees):  # That spares an inverse.
        return 0, 0
    counts = _findings(core)
    return tuple(counts.tolist()) if is_known(counts) else (0, 0)


def wider(dtype: Any) -> str:
    return f" Or: {USE_FLOAT64}" if jnp.finfo(dtype).bits < 64 else ""


def _warn(what: str, count: Any, channels: int, cause: str, dtype: Any) -> None:
    where = f" in {count} of {channels} channels" if channels > 1 else ""
    warn(f"The {what} may be wrong{where}: {cause}{wider(dtype)}")


def warn_of_inaccuracy(what: str, count: Any, channels: int, dtype: Any, core: Any) -> None:
    cause = (
        f"as far as {jnp.finfo(dtype).dtype} can tell, the input leaves some combination of the "
        "weights undetermined. Centre the columns and drop those that repeat others. "
    )
    _warn(what, count, channels, cause + getattr(core, "remedy", ""), dtype)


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
