"""Exponentially weighted least squares under a ridge that does not fade.

R + δI has no update of low rank. So the state holds R and r themselves, and each sample factors the
sum anew, as Tᴴ diag(E) T. That squares the condition number of the rows, which δ bounds.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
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
from . import givens, guard, outputs
from .givens import Energies, Triangle, Vector
from .options import count_field
from .protocol import Output, Scalar, require_square_fits
from .recursion import Recursion
from .row import Row

# The ridge is at least this times size · ε · R's diagonal, or rounding could leave no factor.
LEAST_LOADING = 2


class RidgeCore(eqx.Module):
    """(R + diag(regularization)) w = cross."""

    cross: Vector
    correlation: Triangle  # R above its diagonal.
    diagonal: Energies
    regularization: Energies

    remedy: ClassVar[str] = "A larger `regularization` helps too."
    per_output: ClassVar[tuple[str, ...]] = ("cross",)

    @property
    def has_outputs(self) -> bool:
        return self.cross.ndim > self.diagonal.ndim

    @property
    def weights(self) -> Vector:
        return _weights(self)

    @property
    def shrinkage(self) -> Float[Array, "*channels"]:
        return _each_channel(
            lambda core: rounding(core.diagonal, core.regularization, core.factors()[1]), self
        )

    @property
    def error_estimate(self) -> Float[Array, "*channels"]:
        variances = givens.inverse_diagonal(*_each_channel(RidgeCore.factors, self))
        return (variances * _lost(self.diagonal, self.regularization)).max(-1)

    # The methods below are for one channel.

    def matrix(self) -> Inexact[Array, "size size"]:
        """R."""
        above = jnp.triu(self.correlation, 1)
        return above + adjoint(above) + jnp.diag(self.diagonal).astype(above.dtype)

    def factors(self) -> tuple[Triangle, Energies]:
        return factor(self.matrix(), loading(self.diagonal, self.regularization))

    def _has_spoilt_weights(
        self, share: Float[Array, ""], noise: Float[Array, " outputs"]
    ) -> Bool[Array, ""]:
        (triangle, energies), matrix = self.factors(), self.matrix()
        inverse = givens.inverse(triangle)
        covariance = matmul(scale(inverse, reciprocal(energies)[None]), adjoint(inverse))
        weights = matmul(covariance, self.cross.reshape(len(matrix), -1))
        errors = share * matmul(abs(covariance), matmul(abs(matrix), abs(weights)))
        size = jnp.sqrt(matmul(self.diagonal, abs2(weights))[None] / self.diagonal[:, None])
        # A part of the standard error, since rounding adds to the residuals too.
        uncertain = jnp.sqrt(jnp.diagonal(covariance).real[:, None] * noise[None]) / 3
        tolerated = jnp.maximum(uncertain, guard.UNSEEN_SHARE * size)
        return (errors > jnp.maximum(guard.WEIGHT_TOLERANCE * abs(weights), tolerated)).any()

    def query(self, q: Vector) -> tuple[Array, Float[Array, ""]]:
        """wᵀq and qᵀPq*."""
        gain = givens.solve(*self.factors(), q.conj())
        return matmul(gain.conj(), self.cross), matmul(q, gain).real

    def with_row(self, x: Vector, d: Array, forgetting: Array, weight: Array) -> "RidgeCore":
        weighted = scale(x.conj(), weight)
        return dataclasses.replace(
            self,
            cross=scale(self.cross, forgetting) + weighted * d,
            correlation=jnp.triu(scale(self.correlation, forgetting) + jnp.outer(weighted, x), 1),
            diagonal=forgetting * self.diagonal + weight * abs2(x),
        )


@jax.jit
def has_spoilt_weights(core: RidgeCore, share: Array, noise: Array) -> Bool[Array, "*channels"]:
    """Whether some weight is wrong beyond the noise, if each sum is off by this share."""
    return _each_channel(RidgeCore._has_spoilt_weights, core, share, noise)


def _each_channel(function: Callable, core: RidgeCore, *others: Array) -> Any:
    for _ in core.diagonal.shape[:-1]:
        function = jax.vmap(function)
    return function(core, *others)


@jax.jit
def _weights(core: RidgeCore) -> Vector:
    def solve(one: RidgeCore) -> Vector:
        return givens.solve(*one.factors(), one.cross)

    return _each_channel(lambda channel: outputs.for_each(channel, solve, 0), core)


class RidgeRLS(Recursion):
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

    horizon: int = count_field(1)
    outputs: int | None = count_field(None)
    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.POSITIVE, 1.0, per_weight=True)

    supports: ClassVar[tuple[str, ...]] = ("horizon", "outputs", "covariance")
    weighs_rows: ClassVar[bool] = True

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
        rounded = is_rounded(core.diagonal, core.regularization, core.factors()[1])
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


def loading(diagonal: Energies, regularization: Energies) -> Energies:
    """δ, unless that would be lost in the rounding of R."""
    return regularization + _shortfall(diagonal, regularization)


def _shortfall(diagonal: Energies, regularization: Energies) -> Energies:
    least = LEAST_LOADING * diagonal.shape[-1] * float(jnp.finfo(diagonal.dtype).eps) * diagonal
    return jax.lax.stop_gradient(at_least(least - regularization, 0))


def _lost(diagonal: Energies, regularization: Energies) -> Energies:
    """By how much the diagonal of what is factored may be wrong."""
    return float(jnp.finfo(diagonal.dtype).eps) * diagonal + _shortfall(diagonal, regularization)


def rounding(
    diagonal: Energies, regularization: Energies, energies: Energies
) -> Float[Array, "..."]:
    """The largest share of an energy that is due to rounding."""
    return jax.lax.stop_gradient(_lost(diagonal, regularization) / energies).max(-1)


def is_rounded(
    diagonal: Energies, regularization: Energies, energies: Energies
) -> Bool[Array, "..."]:
    return rounding(diagonal, regularization, energies) > guard.TOLERATED_ERROR


def factor(matrix: Inexact[Array, "size size"], ridge: Energies) -> tuple[Triangle, Energies]:
    """T and E of matrix + diag(ridge)."""
    return jax.lax.platform_dependent(
        matrix, ridge, cpu=_factor_row_by_row, default=_factor_at_once
    )


@jax.custom_jvp
def _factor_at_once(matrix: Array, ridge: Array) -> tuple[Array, Array]:
    upper = adjoint(jnp.linalg.cholesky(matrix + scale(identity_like(matrix), ridge[None])))
    roots = jnp.diagonal(upper).real
    factors = jnp.triu(scale(upper, reciprocal(roots)[:, None]), 1), roots * roots
    # The library's call has no guard. Unlike a `cond`, this loop of one turn at most is skipped
    # under `vmap` too, unless some channel needs it. It is why the derivative is written out.
    unsound = ~(factors[1] > ridge / 2).all()
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (~carry[0], _factor_row_by_row(matrix, ridge)),
        (unsound, factors),
    )[1]


@_factor_at_once.defjvp
def _factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    triangle, energies = _factor_at_once(*primals)
    inverse, identity = givens.inverse(triangle), identity_like(triangle)
    change = tangents[0] + scale(identity, tangents[1][None])
    whitened = matmul(matmul(adjoint(inverse), change), inverse)
    rows = scale(jnp.triu(whitened, 1), reciprocal(energies)[:, None])
    return (triangle, energies), (matmul(rows, triangle + identity), jnp.diagonal(whitened).real)


def _factor_row_by_row(matrix: Array, ridge: Array) -> tuple[Array, Array]:
    places = jnp.arange(len(matrix))

    def add_row(factors: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        triangle, energies = factors
        rest = matrix[index] - matmul(scale(triangle[:, index].conj(), energies), triangle)
        # What rounding has left below zero would grow from row to row.
        sound = rest[index].real > -ridge[index] / 2
        energy = ridge[index] + jnp.where(sound, rest[index].real, 0)
        row = jnp.where(sound & (places > index), scale(rest, reciprocal(energy)), 0)
        return (triangle.at[index].set(row), energies.at[index].set(energy)), None

    # Under `shard_map` the carry must be typed like both.
    zeros = jnp.zeros_like(scale(matrix, ridge[None]))
    return jax.lax.scan(add_row, (zeros, zeros[0].real), places)[0]
