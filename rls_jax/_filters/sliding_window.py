"""Least squares over the latest rows."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Inexact

from .._hyperparameters import Domain, Hyperparameter, as_count, check_count, hyperparameter
from .._math import DType, abs2, at_least, identity_like, matmul, qr, real_dtype, reciprocal, scale
from . import guard
from .protocol import Output, require_square_fits
from .recursion import Recursion, Row


class WindowCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    rows: Inexact[Array, "*channels window size+1"]  # Regressors beside targets, newest first.
    root: Inexact[Array, "*channels size size"]  # RᴴR is the correlation, with a unit diagonal.
    energies: Float[Array, "*channels size"]  # What that diagonal was.
    doubt: Float[Array, "*channels"]  # 1 if a column is lost in the rounding of the others.

    @property
    def shrinkage(self) -> Float[Array, "*channels"]:
        return self.doubt


class SlidingWindowRLS(Recursion):
    r"""Least squares over the last `window` rows. After sample $t$ the weights minimize

    $$\sum_{t - W < s \le t} |d(s) - w^T x(s)|^2 + \delta \|w\|^2 .$$

    The window is factored afresh by QR at each sample, for O(window · size²). Subtracting the row
    that leaves would be cheaper, but would keep every rounding error for good. As it is, a row
    that has left leaves no trace, however large it was.

    `variance` is 1 + xᵀPx*, with the P of the window before x. Missing rows take no place in it,
    and rows of `sample_weight` 0 do.

    Attributes:
        window: W, the number of rows.
        regularization: δ, which does not fade. Left out, there is none, except for a column that
            repeats others to within rounding: its weight stays small.

    Example:
        ```python
        out = rls.run(rls.SlidingWindowRLS(taps=4, window=64), x, d)
        ```
    """

    window: int = eqx.field(static=True, converter=as_count, kw_only=True)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    weighs_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("window", self.window)
        require_square_fits(self)

    def start(self, dtype: DType) -> WindowCore:
        return self._solve(jnp.zeros((self.window, self.size + 1), dtype))

    def update(self, core: WindowCore, row: Row) -> tuple[WindowCore, Output]:
        prediction = matmul(core.weights, row.regressor)
        # The root of the weight, with a finite derivative at zero.
        root = jnp.where(row.weight > 0, jnp.sqrt(jnp.where(row.weight > 0, row.weight, 1)), 0)
        weighted = scale(jnp.append(row.regressor, row.d), root)
        x = weighted[:-1]
        # A column that is empty so far takes its unit from this sample.
        energies = jnp.where(core.energies == 0, abs2(x), core.energies)
        whitened = solve_triangular(core.root, scale(x, _inverse_norms(energies)), trans="T")
        core = self._solve(jnp.vstack([weighted, core.rows[:-1]]))
        posterior_error = row.d - matmul(core.weights, row.regressor)
        variance = 1 + abs2(whitened).sum()
        underflowed = ((core.energies == 0) & (x != 0)).any()
        return core, Output(prediction, row.d - prediction, posterior_error, variance, underflowed)

    def _solve(self, rows: Inexact[Array, "window size+1"]) -> WindowCore:
        real = real_dtype(rows.dtype)
        eps, energies = float(jnp.finfo(real).eps), abs2(rows).sum(0)
        regularization = 0 if self.regularization is None else self.regularization
        energies += jnp.append(jnp.full(self.size, regularization, real), jnp.zeros((), real))
        inverse_norms = _inverse_norms(energies)
        ridge = at_least(regularization * inverse_norms[:-1] * inverse_norms[:-1], eps**2 / 16)
        upper = _with_ridge(scale(rows, inverse_norms[None]), ridge)
        # A ridge that would keep undetermined weights small would also shrink a slope beside an
        # intercept. So only the columns that are lost in rounding get one.
        lost = _is_lost(jax.lax.stop_gradient(upper[:-1, :-1]))
        upper = _with_ridge(upper, jnp.where(lost, eps, eps**4).astype(real))
        root = upper[:-1, :-1]
        units = inverse_norms[:-1] * reciprocal(inverse_norms[-1])
        weights = scale(solve_triangular(root, upper[:-1, -1]), units)
        energies = jnp.where(energies < guard.quietest(real), 0, energies)
        # That too few rows determine nothing is no matter of precision.
        enough = (rows[:, :-1] != 0).any(1).sum() > self.size
        doubt = (lost & (energies[:-1] > 0)).any() & enough
        return WindowCore(weights, rows, root, energies[:-1], doubt.astype(real))


def _is_lost(upper: Inexact[Array, "size size"]) -> Bool[Array, " size"]:
    """Whether the earlier columns leave no more of each than the rounding of what they subtract."""
    # Data that were computed in float64 often have errors of a thousand eps.
    rounding = max(16 * float(jnp.finfo(upper.dtype).eps), 1e-12)
    return ~(abs2(solve_triangular(upper, identity_like(upper))).sum(0) < rounding**-2)


def _with_ridge(rows: Inexact[Array, "count size+1"], ridge: Float[Array, " size"]) -> Array:
    """The triangular factor of these rows and a prior at zero."""
    # The row under d changes no weight. It gives the matrix the full rank that QR's derivative
    # needs, even when the fit is perfect.
    prior = jnp.diag(jnp.append(jnp.sqrt(ridge), jnp.ones((), ridge.dtype))).astype(rows.dtype)
    return qr(jnp.vstack([rows, prior]))[1]


def _inverse_norms(energies: Array) -> Array:
    return reciprocal(jnp.sqrt(jnp.where(energies < guard.quietest(energies.dtype), 1, energies)))
