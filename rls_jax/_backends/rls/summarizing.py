"""The filter of the first pass over chunks of time."""

import jax.numpy as jnp

from ..._filters import guard
from ..._filters.rls import RLS
from ..._hyperparameters import Domain, Hyperparameter, hyperparameter
from ..._math import DType


def least_share(dtype: DType) -> float:
    """Below the energy of rounding noise, so that a row which is fitted to it loses nothing."""
    return float(jnp.finfo(dtype).eps) ** 2.5


class SummarizingRLS(RLS):
    """`RLS` for chunks of time that are only to be summed up, and so need next to no guard."""

    guarded: Hyperparameter = hyperparameter(Domain.FINITE, 1.0)  # Else zero.

    @property
    def name(self) -> str:
        return super().name.replace(type(self).__name__, RLS.__name__)

    def _rounding(self, dtype: DType) -> tuple:
        pairs = zip(super()._rounding(dtype), (least_share(dtype), guard.HEADROOM), strict=True)
        return tuple(jnp.where(self.guarded > 0, *pair).astype(dtype) for pair in pairs)
