"""Bierman's factored update, which suits `Kalman` because its time update adds to P.

The inverse correlation matrix is held as P = U diag(1/E) Uᴴ, with U unit upper triangular. Column j
of U removes from regressor j what the earlier ones explain, and E[j] is the energy of what is left.
E only ever has positive terms added to it, so P stays positive definite in any precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import (
    abs2,
    adjoint,
    identity_like,
    matmul,
    reciprocal,
    running_row_sums,
    running_sum,
    scale,
    shift,
)
from .givens import Energies, Triangle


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
