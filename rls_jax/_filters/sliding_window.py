"""Least squares over the latest rows."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._hyperparameters import Domain, Hyperparameter, as_count, check_count, hyperparameter
from .._linalg import invert_upper, qr
from .._math import (
    DType,
    abs2,
    adjoint,
    at_least,
    identity_like,
    matmul,
    real_dtype,
    reciprocal,
    scale,
)
from . import givens, guard
from .options import Gaps, count_field, elapses, gaps_field
from .protocol import Output, Real, Scalar, require_square_fits
from .recursion import Recursion
from .row import Row, fill_nan


class WindowCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    rows: Inexact[Array, "*channels window size+1"]  # Regressors beside targets, newest first.
    root: Inexact[Array, "*channels size size"]  # RᴴR is the correlation, with a unit diagonal.
    energies: Float[Array, "*channels size"]  # What that diagonal was.
    error_estimate: Float[
        Array, "*channels"
    ]  # 1 if a column is lost in the rounding of the others.
    place: Int[Array, "*channels"]  # The rows so far, modulo `SlidingWindowRLS.period`.
    counted: Bool[Array, "*channels window"]  # Which rows are whole, and have a weight above 0.
    too_few: Bool[Array, "*channels"]  # Whether those are fewer than `min_rows`.

    remedy: ClassVar[str] = "`regularization` helps too."

    @property
    def shrinkage(self) -> Float[Array, "*channels"]:
        return self.error_estimate

    @property
    def noise_variance(self) -> Float[Array, "*channels"]:
        residuals = (
            self.rows[..., -1] - matmul(self.rows[..., :-1], self.weights[..., None])[..., 0]
        )
        degrees = self.counted.sum(-1, jnp.int32) - self.weights.shape[-1]
        known = (degrees > 0) & ~self.too_few
        noise = abs2(residuals).sum(-1) / jnp.where(known, degrees, 1).astype(self.energies.dtype)
        return jnp.where(known, noise, jnp.nan)

    @property
    def covariance(self) -> Inexact[Array, "*channels size size"]:
        diagonal = jnp.diagonal(self.root, axis1=-2, axis2=-1)
        inverse = givens.inverse(self.root / diagonal[..., None]) / diagonal[..., None, :]
        inverse = scale(inverse, _inverse_norms(self.energies)[..., None])
        covariance = scale(matmul(inverse, adjoint(inverse)), self.noise_variance[..., None, None])
        unknown = (identity_like(covariance) != 0) & (self.energies == 0)[..., None]
        return jnp.where(unknown & ~jnp.isnan(covariance), jnp.inf, covariance)

    def query(self, q: Inexact[Array, " size"]) -> tuple[Scalar, Real]:
        """wᵀq and qᵀPq*, for one channel."""
        unknown = ((self.energies == 0) & (q != 0)).any()
        answer = matmul(self.weights, q), jnp.where(unknown, jnp.inf, self._spread(q))
        return fill_nan(answer, self.too_few)

    def variance(self, x: Inexact[Array, " size"]) -> Real:
        return 1 + self._spread(x)

    def _spread(self, x: Inexact[Array, " size"]) -> Real:
        """xᵀPx*. A column that is empty so far takes its unit from x."""
        energies = jnp.where(self.energies == 0, abs2(x), self.energies)
        diagonal = jnp.diagonal(self.root)
        triangle = jnp.triu(self.root / diagonal[:, None], 1)
        residuals, _ = givens.eliminate(triangle, scale(x, _inverse_norms(energies)))
        return abs2(residuals / diagonal).sum()

    def overlooks(self, x: Inexact[Array, " size"]) -> Bool[Array, ""]:
        """Whether a row of the window has an entry so small that its column counts as empty."""
        return ((self.energies == 0) & (x != 0)).any()


class SlidingWindowRLS(Recursion):
    r"""Least squares over the last `window` rows. After sample $t$ the weights minimize

    $$\sum_{t - W < s \le t} |d(s) - w^T x(s)|^2 + \delta \|w\|^2 .$$

    No row is ever subtracted, which would keep its rounding errors for good. So one that has left
    leaves no trace, however large it was. `run` joins the factors of a window's older and newer
    rows, at a cost that does not grow with the window. `step`, a `query` and any derivative factor
    the whole window at each sample, for O(window · size²).

    `variance` is 1 + xᵀPx*, with the P of the window before x. A row of `sample_weight` 0 takes a
    place in the window. `standard_errors` are those of least squares on the last window.

    Attributes:
        window: W, the number of rows.
        regularization: δ, which does not fade. Left out, there is none, except for a column that
            repeats others to within rounding: its weight stays small.
        gaps: With `"skip"` a missing row takes no place in the window. With `"elapse"` it does, as
            in statsmodels' `RollingOLS`.
        min_rows: With fewer whole rows of a weight above 0 in the window, the weights and all that
            comes from them are NaN. Left out, it is the number of weights with `"elapse"` and no δ,
            and otherwise there is no such limit.
        horizon: As for `RLS`.

    Example:
        ```python
        out = rls.run(rls.SlidingWindowRLS(taps=4, window=64), x, d)
        ```
    """

    horizon: int = count_field(1)
    window: int = eqx.field(static=True, converter=as_count, kw_only=True)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)
    gaps: Gaps = gaps_field()
    min_rows: int | None = count_field(None)

    supports: ClassVar[tuple[str, ...]] = ("horizon", "gaps", "covariance")
    weighs_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("window", self.window)
        if self.min_rows is not None:
            check_count("min_rows", self.min_rows)
            if self.min_rows > self.window:
                raise ValueError(
                    f"`min_rows` is {self.min_rows}, but the window holds {self.window}."
                )
        require_square_fits(self)

    @property
    def _least_rows(self) -> int:
        by_default = self.size if elapses(self) and self.regularization is None else 0
        return self.min_rows or by_default

    def _diffuse_variance(self, dtype: DType) -> Any:
        return guard.diffuse_variance(self, dtype)

    @property
    def stride(self) -> int:
        """So many windows in a row share a factor in `run`: a power of two, near the size."""
        return 2 ** (min(max(self.size, 8), max(self.window // 3, 1)).bit_length() - 1)

    @property
    def period(self) -> int:
        """The rows that all those windows have, in whole strides."""
        return max((self.window + 1) // self.stride - 1, 1) * self.stride

    def start(self, dtype: DType) -> WindowCore:
        rows = jnp.zeros((self.window, self.size + 1), dtype)
        return self._fitted(rows, jnp.zeros((), jnp.int32), jnp.zeros(self.window, bool))

    def update(self, core: WindowCore, row: Row) -> tuple[WindowCore, Output]:
        prediction, entering = matmul(core.weights, row.regressor), weighted(row)
        before = prediction, row.d - prediction, core.variance(entering[:-1])
        before = fill_nan(before, core.counted.sum() < self._least_rows)
        rows, counted = (
            jnp.vstack([entering, core.rows[:-1]]),
            jnp.append(row.weight > 0, core.counted[:-1]),
        )
        core = self._fitted(rows, (core.place + 1) % self.period, counted)
        after = fill_nan(row.d - matmul(core.weights, row.regressor), core.too_few)
        return core, Output(*before[:2], after, before[2], core.overlooks(entering[:-1]))

    def forecast(self, core: WindowCore, row: Row) -> Scalar:
        return self.update(core, row)[1].prediction

    def forecast_variance(self, core: WindowCore, x: Array, weight: Real) -> Real:
        """A missing row has none."""
        return jnp.full_like(weight, jnp.nan)

    @eqx.filter_jit  # `init` would otherwise be hundreds of calls to JAX.
    def _fitted(self, rows: Array, place: Int[Array, ""], counted: Array) -> WindowCore:
        too_few = counted.sum() < self._least_rows
        return dataclasses.replace(self.solve(rows, place), counted=counted, too_few=too_few)

    def solve(
        self, rows: Inexact[Array, "rows size+1"], place: Int[Array, ""], factored: bool = False
    ) -> WindowCore:
        """Least squares on these rows. If they are the factor of others, those count as enough."""
        real = real_dtype(rows.dtype)
        eps, energies = float(jnp.finfo(real).eps), abs2(rows).sum(0)
        regularization = 0 if self.regularization is None else self.regularization
        energies += jnp.pad(jnp.full(self.size, regularization, real), (0, 1))
        inverse_norms = _inverse_norms(energies)
        ridge = at_least(regularization * inverse_norms[:-1] * inverse_norms[:-1], eps**2 / 16)
        upper = _with_ridge(scale(rows, inverse_norms[None]), ridge)
        # A ridge that would keep undetermined weights small would also shrink a slope beside an
        # intercept. So only the columns that are lost in rounding get one.
        lost = _is_lost(jax.lax.stop_gradient(upper[:-1, :-1]))
        upper = _with_ridge(upper, jnp.where(lost, eps, eps**4).astype(real))
        root = upper[:-1, :-1]
        units = inverse_norms[:-1] * reciprocal(inverse_norms[-1])
        divided = upper[:-1] / jnp.diagonal(root)[:, None]
        weights = scale(givens.back_substitute(divided[:, :-1], divided[:, -1]), units)
        energies = jnp.where(energies < guard.quietest(real), 0, energies)
        # That too few rows determine nothing is no matter of precision.
        enough = (rows[:, :-1] != 0).any(1).sum() > self.size
        error_estimate = (lost & (energies[:-1] > 0)).any() & (enough | factored)
        fields = weights, rows, root, energies[:-1], error_estimate.astype(real), place
        return WindowCore(*fields, (rows != 0).any(1), jnp.zeros((), bool))


def weighted(row: Row) -> Inexact[Array, " size+1"]:
    """The regressor beside its target, times the root of their weight."""
    # That root has no finite derivative at zero.
    root = jnp.where(row.weight > 0, jnp.sqrt(jnp.where(row.weight > 0, row.weight, 1)), 0)
    return scale(jnp.append(row.regressor, row.d), root)


def rounding(dtype: DType) -> float:
    """The share of a column that is lost. Computed float64 data often err by a thousand eps."""
    return max(16 * float(jnp.finfo(dtype).eps), 1e-12)


def _is_lost(upper: Inexact[Array, "size size"]) -> Bool[Array, " size"]:
    """Whether the earlier columns leave no more of each than the rounding of what they subtract."""
    return ~(abs2(invert_upper(upper)).sum(0) < rounding(upper.dtype) ** -2)


def _with_ridge(rows: Inexact[Array, "count size+1"], ridge: Float[Array, " size"]) -> Array:
    """The triangular factor of these rows and a prior at zero."""
    # The row under d changes no weight. It gives the matrix the full rank that QR's derivative
    # needs, even when the fit is perfect.
    prior = jnp.diag(jnp.pad(jnp.sqrt(ridge), (0, 1), constant_values=1)).astype(rows.dtype)
    return qr(jnp.vstack([rows, prior]))[1]


def _inverse_norms(energies: Array) -> Array:
    return reciprocal(jnp.sqrt(jnp.where(energies < guard.quietest(energies.dtype), 1, energies)))
