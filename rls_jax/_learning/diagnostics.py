"""Warnings about a fit that has ended well, but whose answer the data hardly support."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backends.problem import map_channels
from .._filters.kalman import Kalman
from .._hyperparameters import PerWeight, declarations
from .._lapses import kalman_scales
from .._warnings import warn
from .objective import Batch, Objective
from .parameters import Free, to_host

# Of the largest column of `Kalman` to the smallest, in their root mean squares.
_MOST_RATIO = 10


def where(flags: np.ndarray) -> str:
    return f" in {flags.sum()} of {flags.size} channels" if flags.size > 1 else ""


def warn_of_few_rows(filter: Any, evidence: Any) -> bool:
    """Of too few rows beyond those that determine the weights. Returns whether it warned."""
    counted, needed = to_host(evidence.rows), max(min(filter.size + 2, 10), filter.size / 4)
    few = (counted < needed) & (to_host(evidence.diffuse_rows) > 0)
    if few.any():
        warn(
            f"The fit may be chance{where(few)}: too few rows are left to tell. Only "
            f"{counted[few].min():.0f} count, as the first ones go to determine the {filter.size} "
            "weights. Give more rows, fewer weights, or a prior such as `regularization`."
        )
    return bool(few.any())


def warn_of_unequal_columns(objective: Objective, free: Free, batch: Batch) -> bool:
    """Of a `Kalman` with one drift for weights in unlike units. Returns whether it warned."""
    filter = objective.filter
    if not isinstance(filter, Kalman) or isinstance(filter.process_noise, PerWeight):
        return False
    if (filter.inputs or 1) == 1:
        return False
    ratios, shape = to_host(_size_ratios(objective, free, batch)), filter._regressor_shape
    if (unequal := ratios > _MOST_RATIO).any():
        warn(
            f"The fitted `process_noise` and the standard errors may be far off{where(unequal)}: "
            f"the columns differ in size by a factor of {ratios.max():.3g}, so one drift cannot "
            f"suit all their weights. Give `process_noise=PerWeight(np.full({shape}, 1e-4))`, "
            "or scale the columns alike."
        )
    return bool(unequal.any())


@eqx.filter_jit
def _size_ratios(objective: Objective, free: Free, batch: Batch) -> Float[Array, "*channels"]:
    problem = objective.request(free, batch).problem()
    sizes = jnp.sqrt(map_channels(kalman_scales, problem, problem.rank)[0])
    return sizes.max(-1) / jnp.where(sizes > 0, sizes, jnp.inf).min(-1)


def warn_of_short_memory(filter: Any, learn: Sequence[str]) -> None:
    if "forgetting" not in learn or not filter._is_exponential:
        return
    factors = next(entry for entry in declarations(filter) if entry.name == "forgetting")
    if not eqx.is_array(factors.value):
        return
    rates = (1 - to_host(factors.value)).mean(tuple(range(-factors.rank, 0)))
    if (short := rates * filter.size > 1).any():
        warn(
            f"The fitted λ leaves a memory of {1 / rates.max():.3g} rows{where(short)}, which is "
            f"shorter than the {filter.size} weights need. They then follow the noise, even if the "
            "next sample is predicted well. Try fewer weights, more rows, or `regularization`."
        )
