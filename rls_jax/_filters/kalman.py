"""The Kalman filter for drifting weights, in Bierman's factored form.

The inverse correlation matrix is held as P = U diag(1/E) Uᴴ, with U unit upper triangular. Column j
of U removes from regressor j what the earlier ones explain, and E[j] is the energy of what is left.
E only ever has positive terms added to it, so P stays positive definite in any precision.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._hyperparameters import WEIGHTS, Domain, Hyperparameter, PerWeight, hyperparameter
from .._math import (
    DType,
    abs2,
    adjoint,
    at_least,
    at_most,
    identity_like,
    matmul,
    reciprocal,
    scale,
    shift,
    unweighted,
)
from .._prefix import running_row_sums, running_sum
from . import givens
from .givens import Energies, Triangle, unit_upper
from .options import Gaps, count_field, gaps_field
from .protocol import Output, Real, Scalar, require_square_fits
from .recursion import Recursion
from .row import Row

# Up to this many columns, a loop over them is written out.
_UNROLLED_COLUMNS = 4


# It stands for no prior, and so do its products with powers of 2 to this, which `fit` gives.
# It is a number, as saved filters and programs need, but not one that a user would give.
FLAT_VARIANCE, UNIT_BITS = 1_000_000.125, 8
# In standard errors. It is what fits experiments/warnings_of_rounding.py best.
_LEAST_STEP = 0.02


def flat_width(dtype: DType) -> float:
    """A flat prior over the noise. It is no bias, yet takes no rounding for a direction of x."""
    return float(jnp.finfo(dtype).eps) ** -1.4


def widest(dtype: DType) -> float:
    return float(jnp.finfo(dtype).max) ** 0.9


def seen_powers(powers: Float[Array, " size"]) -> Float[Array, " size"]:
    """Under a transition, a weight whose own column is zero is seen through the others."""
    return jnp.where(powers > 0, powers, powers.max())


def is_flat(filter: Any, mark: float = FLAT_VARIANCE) -> Any:
    """For each channel, whether it is a `Kalman` with no prior."""
    if not isinstance(filter, Kalman) or isinstance(filter.initial_variance, PerWeight):
        return False
    mantissa, exponent = jnp.frexp(jax.lax.stop_gradient(filter.initial_variance))
    default = math.frexp(mark)
    return (mantissa == default[0]) & ((exponent - default[1]) % UNIT_BITS == 0)


def least_share(filter: "Kalman", dtype: DType) -> Any:
    """Of what a row could add to a precision. So a flat prior is not too wide for a large x."""
    return jnp.where(is_flat(filter), float(jnp.finfo(dtype).eps) ** 1.6, 0).astype(dtype)


class KalmanCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    triangle: Triangle
    precisions: Energies  # The covariance of the weights is U diag(1/precisions) Uᴴ.

    remedy: ClassVar[str] = "A smaller `initial_variance` helps too."

    @property
    def covariance(self) -> Triangle:
        return inverse_correlation(self.triangle, self.precisions)

    def query(self, q: Inexact[Array, " size"]) -> tuple[Scalar, Real]:
        """wᵀq and qᵀPq*, for one channel."""
        spreads = abs2(matmul(q, unit_upper(self.triangle))) * reciprocal(self.precisions)
        return matmul(self.weights, q), spreads.sum()

    @property
    def loses_updates(self) -> Bool[Array, "*channels"]:
        """A weight moves by a small part of its standard error, which must not round away."""
        rounding = jnp.finfo(self.precisions.dtype).eps * abs(self.weights)
        return (rounding * jnp.sqrt(self._information()) > _LEAST_STEP).any(-1)

    def _information(self) -> Energies:
        """The diagonal of P⁻¹."""
        return givens.column_energies(givens.inverse(self.triangle), self.precisions)

    @property
    def error_estimate(self) -> Float[Array, "*channels"]:
        variances = jnp.diagonal(self.covariance, axis1=-2, axis2=-1).real
        information = self._information()
        # No guard biases the weights, and their rounding errors were found to stay below this.
        return jnp.finfo(variances.dtype).eps / 10 * jnp.sqrt(variances * information).max(-1)


class Kalman(Recursion):
    r"""The Kalman filter for weights that drift, in Bierman's factored form.

    $$w(t) = A\,w(t-1) + \mathcal N(0, qI), \qquad d(t) = w(t)^T x(t) + \mathcal N(0, r/g(t)),
    \qquad w(-1) \sim \mathcal N(w_0, p_0 I).$$

    g is the `sample_weight`, or 1. With q = 0 it is `RLS` with λ = 1 and δ = r/p₀. `variance` is
    in the units of d². A sample costs O(size³), for the time update.

    Attributes:
        process_noise: q, or a `PerWeight` for a diagonal covariance.
        observation_noise: r.
        initial_variance: p₀, or a `PerWeight`. The default stands for no prior: in any units,
            the results are those of an exact diffuse start.
        transition: A, `[..., size, size]`. Left out, the weights follow a random walk.
        initial_weights: w₀, in the shape of the weights. Left out, they are zero.
        gaps: `"skip"` treats a missing row as if it were deleted. With `"elapse"` the weights move
            over it, as in a state-space model, and its `variance` is that of a forecast. If this
            is left out and data follow a gap, the filter skips and warns.
        horizon: As for `RLS`. The `transition` moves the weights of row t − h on to row t.

    Example:
        ```python
        f = rls.fit(rls.Kalman(taps=4), x, d).filter  # Learns q and r.
        ```
    """

    horizon: int = count_field(1)
    process_noise: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, 1e-4, per_weight=True)
    observation_noise: Hyperparameter = hyperparameter(Domain.POSITIVE, 1.0)
    initial_variance: Hyperparameter = hyperparameter(
        Domain.POSITIVE, FLAT_VARIANCE, per_weight=True
    )
    transition: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=2)
    initial_weights: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=WEIGHTS)
    gaps: Gaps = gaps_field()

    supports: ClassVar[tuple[str, ...]] = ("horizon", "gaps", "transition", "covariance")
    learns: ClassVar[tuple[str, ...]] = ("process_noise", "observation_noise")
    knows_noise: ClassVar[bool] = True
    weighs_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_square_fits(self)
        if self.transition is not None and self.transition.shape[-2:] != (self.size, self.size):
            raise ValueError(
                f"`transition` must be a {self.size} × {self.size} matrix for {self.name}, "
                f"but its shape is {self.transition.shape}."
            )

    def start(self, dtype: DType) -> KalmanCore:
        precisions = jnp.full(self.size, reciprocal(self._prior()))
        return KalmanCore(
            self.first_weights(dtype), jnp.zeros((self.size, self.size), dtype), precisions
        )

    def _prior(self) -> Float[Array, "..."]:
        given = self.spread(self.initial_variance)
        noise = self.observation_noise + self.spread(self.process_noise).max()
        wide = at_most(flat_width(given.dtype) * noise, widest(given.dtype))
        return jnp.where(is_flat(self), at_least(wide, given), given)

    def _moved(self, weights: Array) -> Array:
        if self.transition is None:
            return weights
        return matmul(self.transition.astype(weights.dtype), weights)

    def forecast(self, core: KalmanCore, row: Row) -> Scalar:
        return matmul(self._moved(core.weights), row.regressor)

    def forecast_variance(self, core: KalmanCore, x: Array, weight: Real) -> Real:
        """The variance of a missing row, from the core after time has passed over it."""
        return unweighted(self.observation_noise, weight) + core.query(x)[1]

    def update(self, core: KalmanCore, row: Row) -> tuple[KalmanCore, Output]:
        noise = self.observation_noise
        drift = jnp.full(self.size, self.spread(self.process_noise))
        powers = abs2(row.regressor)
        if self.transition is None:
            triangle, precisions = _add_drift(core.triangle, core.precisions, drift)
        else:
            moved = self._moved(unit_upper(core.triangle))
            triangle, precisions = _move(moved, core.precisions, drift)
            powers = seen_powers(powers)
        most = row.weight * reciprocal(noise + row.weight * matmul(drift, powers))
        precisions = at_least(precisions, least_share(self, noise.dtype) * most * powers)
        # In units of the observation noise the row has the variance 1/weight.
        new = _measure(
            self._moved(core.weights),
            triangle,
            precisions * noise,
            row.regressor,
            row.d,
            row.weight,
        )
        output = Output(
            new.prediction, row.d - new.prediction, new.posterior_error, new.variance * noise
        )
        return KalmanCore(new.weights, new.triangle, new.energies * reciprocal(noise)), output


class _Measured(NamedTuple):
    weights: Inexact[Array, " size"]
    triangle: Triangle
    energies: Energies
    prediction: Inexact[Array, ""]
    posterior_error: Inexact[Array, ""]
    variance: Float[Array, ""]


def inverse_correlation(triangle: Triangle, energies: Energies) -> Triangle:
    """P."""
    upper = unit_upper(triangle)
    return matmul(scale(upper, reciprocal(energies)[..., None, :]), adjoint(upper))


def _measure(
    weights: Inexact[Array, " size"],
    triangle: Triangle,
    energies: Energies,
    x: Inexact[Array, " size"],
    d: Inexact[Array, ""],
    weight: Float[Array, ""],
) -> _Measured:
    """Add one row. Bierman's two loops are prefix sums here."""
    upper = unit_upper(triangle)
    residuals = matmul(x, upper)
    weighted = scale(residuals.conj(), weight * reciprocal(energies))
    # Entry j is the variance 1 + xᵀPx* of the filter that stops at regressor j.
    variances = 1 + running_sum((residuals * weighted).real)
    conversion = reciprocal(variances)
    earlier = shift(conversion, 1)
    gains = running_row_sums(upper * weighted[None, :])

    prediction = matmul(weights, x)
    posterior_error = scale(d - prediction, conversion[-1])
    return _Measured(
        weights + gains[:, -1] * posterior_error,
        jnp.triu(triangle - shift(gains) * scale(residuals, earlier)[None, :], 1),
        energies + weight * earlier * abs2(residuals),
        prediction,
        posterior_error,
        variances[-1],
    )


def _add_drift(
    triangle: Triangle, precisions: Energies, noise: Energies
) -> tuple[Triangle, Energies]:
    """The factors of P + diag(noise), by a rank-one update of Agee and Turner for each unit vector.

    All of those pass through a column before any goes on to the one before it.
    """

    def update_column(carry: tuple, column: tuple) -> tuple[tuple, tuple]:
        (directions, shares), (index, entries, precision) = carry, column
        pivots, variance = directions[index], reciprocal(precision)
        weighted = scale(pivots.conj(), shares)
        grown = variance + running_sum((weighted * pivots).real)
        inverse, rests = reciprocal(grown), directions - jnp.outer(entries, pivots)
        changes = scale(running_row_sums(rests * weighted[None]), inverse[None])
        before = shift(grown, variance)
        carry = rests - shift(changes) * pivots[None], shares * (before * inverse)
        return carry, (entries + changes[:, -1], inverse[-1])

    # Under `shard_map` the carry must be typed like all of these.
    zeros = jnp.zeros_like(scale(triangle, (precisions + noise)[None]))
    first = identity_like(triangle) + zeros, noise + zeros[0].real
    return _by_columns(update_column, first, unit_upper(triangle).T, precisions)


def _move(moved: Triangle, precisions: Energies, noise: Energies) -> tuple[Triangle, Energies]:
    """The factors of moved diag(1/precisions) movedᴴ + diag(noise), by Thornton's Gram-Schmidt."""
    variances = jnp.concatenate([reciprocal(precisions), noise])

    def project(rows: Array, column: tuple) -> tuple[Array, tuple]:
        pivot = rows[column[0]]
        products = matmul(rows, scale(pivot.conj(), variances))
        precision = reciprocal(at_least(products[column[0]].real, jnp.finfo(noise.dtype).tiny))
        entries = jnp.where(jnp.arange(len(rows)) < column[0], scale(products, precision), 0)
        return rows - jnp.outer(entries, pivot), (entries, precision)

    rows = jnp.hstack([moved, identity_like(moved)])
    return _by_columns(project, rows + jnp.zeros_like(scale(rows, variances[None])))


def _by_columns(step: Callable, first: Any, *given: Array) -> tuple[Triangle, Energies]:
    """From the last to the first. Each step has the index, and gives a column and its precision."""
    size = len(jax.tree.leaves(first)[0])
    options: Any = {"reverse": True, "unroll": size <= _UNROLLED_COLUMNS}
    _, (columns, precisions) = jax.lax.scan(step, first, (jnp.arange(size), *given), **options)
    return jnp.triu(columns.T, 1), precisions
