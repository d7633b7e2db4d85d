"""Warnings about a fit that has ended well, but whose answer the data hardly support."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._filters.conventional import ConventionalRLS
from .._filters.lattice_base import Lattice
from .._filters.rls import RLS
from .._hyperparameters import declarations
from .._warnings import warn
from .parameters import to_host


def _where(flags: np.ndarray) -> str:
    return f" in {flags.sum()} of {flags.size} channels" if flags.size > 1 else ""


def warn_of_few_rows(filter: Any, evidence: Any) -> bool:
    """Of too few rows beyond those that determine the weights. Returns whether it warned."""
    counted, needed = to_host(evidence.rows), max(min(filter.size + 2, 10), filter.size / 4)
    few = (counted < needed) & (to_host(evidence.diffuse_rows) > 0)
    if few.any():
        warn(
            f"The fit may be chance{_where(few)}: too few rows are left to tell. Only "
            f"{counted[few].min():.0f} count, as the first ones go to determine the {filter.size} "
            "weights. Give more rows, fewer weights, or a prior such as `regularization`."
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
