"""Bierman's factored update, which suits `Kalman` because its time update adds to P.

The inverse correlation matrix is held as P = U diag(1/E) Uᴴ, with U unit upper triangular. Column j
of U removes from regressor j what the earlier ones explain, and E[j] is the energy of what is left.
E only ever has positive terms added to it, so P stays positive definite in any precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._linalg import invert_upper, qr
from .._math import abs2, adjoint, identity_like, matmul, reciprocal, scale, shift
from .givens import Energies, Triangle
from .prefix import running_row_sums, running_sum


class Measured(NamedTuple):
    weights: Inexact[Array, " size"]
    triangle: Triangle
    energies: Energies
    prediction: Inexact[Array, ""]
    posterior_error: Inexact[Array, ""]
    variance: Float[Array, ""]


def unit_upper(triangle: Triangle) -> Triangle:
    """U, from the part above the diagonal that a state stores."""
    return jnp.triu(triangle, 1) + identity_like(triangle)


def inverse_correlation(triangle: Triangle, energies: Energies) -> Triangle:
    """P."""
    upper = unit_upper(triangle)
    return matmul(scale(upper, reciprocal(energies)[..., None, :]), adjoint(upper))


def measure(
    weights: Inexact[Array, " size"],
    triangle: Triangle,
    energies: Energies,
    x: Inexact[Array, " size"],
    d: Inexact[Array, ""],
    weight: Float[Array, ""],
) -> Measured:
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
    return Measured(
        weights + gains[:, -1] * posterior_error,
        jnp.triu(triangle - shift(gains) * scale(residuals, earlier)[None, :], 1),
        energies + weight * earlier * abs2(residuals),
        prediction,
        posterior_error,
        variances[-1],
    )


@jax.custom_jvp
def refactor(moved: Triangle, precisions: Energies, noise: Energies) -> tuple[Triangle, Energies]:
    """The factors of moved diag(1/precisions) movedᴴ + diag(noise), without forming it."""
    upper = adjoint(qr(_roots(moved, precisions, noise))[1])[::-1, ::-1]
    diagonal = jnp.diagonal(upper)
    return jnp.triu(upper / diagonal[None], 1), reciprocal(abs2(diagonal))


def _roots(moved: Triangle, precisions: Energies, noise: Energies) -> Array:
    """The reversed adjoint of the square root, whose QR decomposition is the RQ that is needed."""
    # The rows of a wide prior come first, so that Householder keeps the digits of the others.
    spread = scale(identity_like(moved), jnp.sqrt(noise)[None])
    return adjoint(jnp.hstack([spread, scale(moved, jax.lax.rsqrt(precisions)[None])]))[::-1, ::-1]


@refactor.defjvp
def _refactor_jvp(
    primals: tuple[Triangle, Energies, Energies], tangents: tuple[Triangle, Energies, Energies]
) -> tuple[tuple[Triangle, Energies], tuple[Triangle, Energies]]:
    # From dP, not from the roots, whose derivative is infinite where the noise is zero.
    (moved, precisions, _), (d_moved, d_precisions, d_noise) = primals, tangents
    triangle, updated = refactor(*primals)
    upper, variances = unit_upper(triangle), reciprocal(precisions)
    inverse = invert_upper(upper)
    # A wide prior multiplies this product's rounding errors. The orthogonal factor has none.
    columns = matmul(inverse, moved)
    columns += jax.lax.stop_gradient(_columns(*jax.lax.stop_gradient(primals)) - columns)
    half = scale(matmul(inverse, d_moved), variances[None]) - scale(
        columns, (d_precisions * variances * variances / 2)[None]
    )
    half = matmul(half, adjoint(columns))
    change = half + adjoint(half) + matmul(scale(inverse, d_noise[None]), adjoint(inverse))
    d_triangle = matmul(upper, scale(jnp.triu(change, 1), updated[None]))
    return (triangle, updated), (d_triangle, -jnp.diagonal(change).real * updated * updated)


def _columns(moved: Triangle, precisions: Energies, noise: Energies) -> Triangle:
    """U⁻¹ moved, for the U of `refactor`."""
    basis, upper = qr(_roots(moved, precisions, noise))
    scaled = adjoint(basis[: len(moved)] * jnp.diagonal(upper)[None])[::-1, ::-1]
    return scale(scaled, jnp.sqrt(precisions)[None])
