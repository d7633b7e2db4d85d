"""Exponentially weighted least squares with a ridge that does not fade."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from .._core import ridge
from .._core.givens import Energies
from .._core.ridge import RidgeCore
from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, real_dtype, reciprocal
from .outputs import MultipleOutputs
from .protocol import Output, Scalar, require_square_fits
from .row import Row


class RidgeRLS(MultipleOutputs):
    r"""Recursive ridge regression, also known as diagonal loading, and as the mesa layer.

    After sample $t$ the weights minimize

    $$\sum_{s \le t} \lambda^{t-s} g(s)\, |d(s) - w^T x(s)|^2 + \delta \|w\|^2 ,$$

    where $g$ is the `sample_weight`, if there is one. Unlike that of `RLS`, this δ does not fade,
    so the weights stay small however little is remembered. A sample costs O(size³), for a Cholesky
    factorization. P is $(R + \delta I)^{-1}$.

    Attributes:
        outputs: m targets that share the regressor, as for `RLS`.
        horizon: As for `RLS`.
        forgetting: λ in (0, 1], or a `ForgettingPolicy`.
        regularization: δ, which is positive, or a `PerWeight`.

    Example:
        ```python
        f = rls.RidgeRLS(taps=4, forgetting=0.9, regularization=1.0)
        f = rls.fit(f, x, d, learn=("forgetting", "regularization")).filter
        ```
    """

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.POSITIVE, 1.0, per_weight=True)

    weighs_rows: ClassVar[bool] = True
    _has_covariance: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_square_fits(self)

    def start(self, dtype: DType) -> RidgeCore:
        cross, diagonal = jnp.zeros(self.size, dtype), jnp.zeros(self.size, real_dtype(dtype))
        return RidgeCore(cross, jnp.zeros((self.size, self.size), dtype), diagonal, ridge_of(self))

    def update(self, core: RidgeCore, row: Row) -> tuple[RidgeCore, Output]:
        x = row.regressor
        prediction, spread = core.query(x)
        variance = 1 + row.weight * spread * reciprocal(row.forgetting)
        core = core.with_row(x, row.d, row.forgetting, row.weight)
        rounded = ridge.is_rounded(core.diagonal, core.regularization, core.factors()[1])
        return core, Output(
            prediction, row.d - prediction, row.d - core.query(x)[0], variance, rounded
        )

    def observe(self, core: RidgeCore, row: Row) -> tuple[RidgeCore, Output]:
        # The state keeps δ only so that its weights can be read. The filter's own is what holds.
        return super().observe(dataclasses.replace(core, regularization=ridge_of(self)), row)

    def forecast(self, core: RidgeCore, row: Row) -> Scalar:
        return self.observe(core, row)[1].prediction


def ridge_of(filter: RidgeRLS) -> Energies:
    """δ for each weight of one channel."""
    return jnp.broadcast_to(filter.spread(filter.regularization), filter.size)
