"""Whether the precision has carried a problem, judged from a final state when it is read.

A core that can tell has an `error_estimate`, the relative error of its worst combination of
weights, and a `remedy` for the warning. It may also have a `shrinkage`, the part of that error
which is cheap to know at every sample: the guard's share in its weakest energy, or NaN while there
are too few rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.guard import TOLERATED_ERROR
from .._hyperparameters import is_known
from .._math import latest
from .._warnings import USE_FLOAT64, warn


def has(core: Any, name: str) -> bool:
    """Whether a core has this field or property. Nothing is computed."""
    return hasattr(type(core), name) or name in getattr(core, "__dataclass_fields__", ())


def without_restarts(
    shrinkage: Float[Array, "*channels entries"], restarts: Array, every: int, size: int
) -> Float[Array, "*channels entries"]:
    """NaN where there are too few rows since a restart, as there are at the start."""
    times = jax.lax.broadcasted_iota(jnp.int32, restarts.shape, restarts.ndim - 1)
    return jnp.where(
        (times - latest(restarts, -size - 1) < size)[..., every - 1 :: every], jnp.nan, shrinkage
    )


def has_lapsed(shrinkage: Float[Array, "*channels time"]) -> Bool[Array, "*channels"]:
    """Whether a history holds wrong weights, apart from a start that determines none."""
    count = shrinkage.shape[-1]
    times = jax.lax.broadcasted_iota(jnp.int32, shrinkage.shape, shrinkage.ndim - 1)
    wrong, sound = shrinkage > TOLERATED_ERROR, shrinkage <= TOLERATED_ERROR
    relapsed = times.max(-1, where=wrong, initial=-1) > times.min(-1, where=sound, initial=count)
    # Near 1 the data say nothing yet. Below that they do, and the guard overrules them.
    overruled = (wrong & (shrinkage < 0.5)).sum(-1, jnp.int32)
    return relapsed | (overruled > count // 10)


_inaccurate = jax.jit(lambda core: (core.error_estimate > TOLERATED_ERROR).sum())


def count_inaccurate(core: Any) -> int:
    """In how many channels the weights cannot be trusted. Zero if that cannot be known now."""
    if not (has(core, "error_estimate") and is_known(core)):
        return 0
    if has(core, "degrees") and not np.any(core.degrees):  # That spares an inverse.
        return 0
    count = _inaccurate(core)
    return int(count) if is_known(count) else 0


def wider(dtype: Any) -> str:
    return f" Or: {USE_FLOAT64}" if jnp.finfo(dtype).bits < 64 else ""


def warn_of_inaccuracy(what: str, count: int, channels: int, dtype: Any, core: Any) -> None:
    real = jnp.finfo(dtype).dtype
    where = f" in {count} of {channels} channels" if channels > 1 else ""
    warn(
        f"The {what} may be wrong{where}: as far as {real} can tell, the input leaves some "
        "combination of the weights undetermined. Centre the columns and drop those that repeat "
        f"others. {getattr(core, 'remedy', '')}{wider(dtype)}"
    )
