"""Bierman's factored update, which suits `Kalman` because its time update adds to P.

The inverse correlation matrix is held as P = U diag(1/E) Uᴴ, with U unit upper triangular. Column j
of U removes from regressor j what the earlier ones explain, and E[j] is the energy of what is left.
E only ever has positive terms added to it, so P stays positive definite in any precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import abs2, adjoint, at_least, identity_like, matmul, reciprocal, scale, shift
from .givens import Energies, Triangle
from .prefix import running_row_sums, running_sum

# Up to this many columns, a loop over them is written out.
_UNROLLED_COLUMNS = 4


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


def drift(triangle: Triangle, precisions: Energies, noise: Energies) -> tuple[Triangle, Energies]:
    """The factors of P + diag(noise), by a rank-one update of Agee and Turner for each unit vector.

    All of those pass through a column before any goes on to the one before it.
    """

    def cross(carry: tuple, column: tuple) -> tuple[tuple, tuple]:
        (directions, shares), (index, entries, precision) = carry, column
        pivots, variance = directions[index], reciprocal(precision)
        weighted = scale(pivots.conj(), shares)
        grown = variance + running_sum((weighted * pivots).real)
        inverse, rests = reciprocal(grown), directions - jnp.outer(entries, pivots)
        changes = scale(running_row_sums(rests * weighted[None]), inverse[None])
        before = jnp.concatenate([variance[None], grown[:-1]])
        carry = rests - shift(changes) * pivots[None], shares * (before * inverse)
        return carry, (entries + changes[:, -1], inverse[-1])

    # Under `shard_map` the carry must be typed like all of these.
    zeros = jnp.zeros_like(scale(triangle, (precisions + noise)[None]))
    first = identity_like(triangle) + zeros, noise + zeros[0].real
    return _by_columns(cross, first, unit_upper(triangle).T, precisions)


def move(moved: Triangle, precisions: Energies, noise: Energies) -> tuple[Triangle, Energies]:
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
