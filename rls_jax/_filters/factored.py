"""Bierman's factored update, which suits `Kalman` because its time update adds to P.

The inverse correlation matrix is held as P = U diag(1/E) Uᴴ, with U unit upper triangular. Column j
of U removes from regressor j what the earlier ones explain, and E[j] is the energy of what is left.
E only ever has positive terms added to it, so P stays positive definite in any precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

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
from .givens import Energies, Factor
from .protocol import Output
from .row import Row


class Measured(NamedTuple):
    weights: Inexact[Array, " size"]
    factor: Factor
    energies: Energies


def unit_upper(factor: Factor) -> Factor:
    """U, from the part above the diagonal that a state stores."""
    return jnp.triu(factor, 1) + identity_like(factor)


def inverse_correlation(factor: Factor, energies: Energies) -> Factor:
    """P."""
    upper = unit_upper(factor)
    return matmul(scale(upper, reciprocal(energies)[..., None, :]), adjoint(upper))


def measure(
    weights: Inexact[Array, " size"], factor: Factor, energies: Energies, row: Row
) -> tuple[Measured, Output]:
    """Add one row. Bierman's two loops are prefix sums here."""
    upper = unit_upper(factor)
    residuals = matmul(row.regressor, upper)
    weighted = scale(residuals.conj(), row.weight * reciprocal(energies))
    # Entry j is the variance 1 + xᵀPx* of the filter that stops at regressor j.
    variances = 1 + running_sum((residuals * weighted).real)
    conversion = reciprocal(variances)
    earlier = shift(conversion, 1)
    gains = running_row_sums(upper * weighted[None, :])

    prediction = matmul(weights, row.regressor)
    error = row.d - prediction
    posterior_error = scale(error, conversion[-1])
    measured = Measured(
        weights + gains[:, -1] * posterior_error,
        jnp.triu(factor - shift(gains) * scale(residuals, earlier)[None, :], 1),
        energies + row.weight * earlier * abs2(residuals),
    )
    return measured, Output(prediction, error, posterior_error, variances[-1])
