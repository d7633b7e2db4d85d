"""Warnings about a fit that has ended well, but whose answer the data hardly support."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._filters.conventional import ConventionalRLS
from .._filters.lattice_base import Lattice
from .._filters.rls import RLS
from .._hyperparameters import declarations
from .._warnings import warn
from .parameters import to_host

# The evidence needs at least this many rows, and this share of the number of weights.
_LEAST_ROWS, _LEAST_ROWS_PER_WEIGHT = 10, 0.25


def _where(flags: np.ndarray) -> str:
    return f" in {flags.sum()} of {flags.size} channels" if flags.size > 1 else ""


def warn_of_few_rows(filter: Any, rows: Array) -> bool:
    """`rows` are those that the evidence has counted. Returns whether it warned."""
    counted = to_host(rows)
    few = counted < max(_LEAST_ROWS, _LEAST_ROWS_PER_WEIGHT * filter.size)
    if few.any():
        warn(
            f"The fit may be chance{_where(few)}: too few rows are left to tell. The evidence "
            f"counts only {counted.min():.0f}, as up to {filter.size} go to determine the weights. "
            "Give more rows, fewer weights, or a prior such as `regularization`."
        )
    return bool(few.any())


def warn_of_short_memory(filter: Any, learn: Sequence[str]) -> None:
    if "forgetting" not in learn or not isinstance(filter, RLS | Lattice | ConventionalRLS):
        return
    factors = next(entry for entry in declarations(filter) if entry.name == "forgetting")
    if not eqx.is_array(factors.value):
        return
    rates = (1 - to_host(factors.value)).mean(tuple(range(-factors.rank, 0)))
    if (short := rates * filter.size > 1).any():
        warn(
            f"The fitted λ leaves a memory of {1 / rates.max():.3g} rows{_where(short)}, which is "
            f"shorter than the {filter.size} weights need. They then follow the noise, even if the "
            "next sample is predicted well. Try fewer weights, more rows, or `regularization`."
        )
