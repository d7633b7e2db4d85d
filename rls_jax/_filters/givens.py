"""Gentleman's Givens rotations without square roots (1973), on which `RLS` rests.

The correlation matrix is held as R = Tᴴ diag(E) T, with T unit upper triangular. Residual i is what
the earlier columns leave of column i, E[i] is its energy, and row i of T holds the coefficients of
the later columns on it. The right-hand side holds those of d, so T w = rhs. A new sample crosses
the rows one by one, and each takes its own share out. Nothing is ever inverted, so a row that was
fitted to rounding noise is outweighed by the next real sample, and not corrected by a subtraction.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._linalg import invert_upper
from .._math import abs2, at_most, identity_like, matmul, reciprocal, scale, shift
from .._prefix import running_row_sums, running_sum

Triangle = Inexact[Array, "*channels size size"]  # Only the part above the diagonal counts.
Vector = Inexact[Array, "*channels size"]
Energies = Float[Array, "*channels size"]

# A rotation is steep if the row retains no more than this share of its energy.
STEEP = 0.5
# Up to this many rows, a loop over them is written out.
_UNROLLED_ROWS = 4


class Rotations(NamedTuple):
    """What one sample does at each row."""

    residual: Vector
    step: Vector
    retained: Energies  # The share of the row's new energy that is old.


def unit_upper(triangle: Triangle) -> Triangle:
    """With a unit diagonal, from the part above the diagonal that a state stores."""
    return jnp.triu(triangle, 1) + identity_like(triangle)


def rotations(
    residual: Vector, energies: Energies, weight: Float[Array, "..."]
) -> tuple[Rotations, Energies]:
    """The rotations and the new energies, for a sample that reaches each row with this weight."""
    weighted = scale(residual.conj(), weight)
    updated = energies + (weighted * residual).real
    inverse = reciprocal(updated)
    return Rotations(residual, scale(weighted, inverse), energies * inverse), updated


def variances(residuals: Vector, energies: Energies, weight: Float[Array, ""]) -> Energies:
    """1 + weight·xᵀPx* for the filter that stops at each column."""
    # An infinite term would make NaN of the others, in a sum that is a product with zeros and ones.
    largest = 1 / float(jnp.finfo(energies.dtype).tiny)
    terms = at_most(weight * at_most(spreads(residuals, energies), largest), largest)
    # From here on the sample's weight underflows. A sum that was cut short would give it too much.
    sums = running_sum(terms)
    return jnp.where(sums >= largest, jnp.inf, 1 + sums)


def spreads(residuals: Vector, energies: Energies) -> Energies:
    """The terms of xᵀPx*."""
    return abs2(residuals) * reciprocal(energies)


def rotate(coefficients: Array, entering: Array, by: Rotations) -> tuple[Array, Array]:
    """The rows' new coefficients for a column, and what they leave of its sample."""
    rest = entering - by.residual * coefficients
    # Both are the same. The first feeds its rounding error back; the second cannot cancel.
    corrected = coefficients + by.step * rest
    blended = scale(coefficients, by.retained) + by.step * entering
    return jnp.where(by.retained > STEEP, corrected, blended), rest


def scale_per_weight(triangle: Triangle, rhs: Vector, factors: Energies) -> tuple[Triangle, Vector]:
    """T and the right-hand side for Λ^½ R Λ^½, with the energies ΛE and the same weights."""
    roots = jnp.sqrt(factors)
    change = scale(triangle, (roots[None] - roots[:, None]) * reciprocal(roots)[:, None])
    return triangle + change, rhs + matmul(change, back_substitute(triangle, rhs))


@functools.partial(jax.jit, inline=True)
def eliminate(
    triangle: Inexact[Array, "size size"], x: Inexact[Array, " size"]
) -> tuple[Inexact[Array, " size"], Inexact[Array, "size size"]]:
    """The residuals of x, and what is left of its later columns as it enters each row."""
    return jax.lax.platform_dependent(
        triangle, x, cpu=_eliminate_row_by_row, default=_eliminate_at_once
    )


@functools.partial(jax.jit, inline=True)
def back_substitute(triangle: Triangle, rhs: Vector) -> Vector:
    """T⁻¹ rhs."""
    return jax.lax.platform_dependent(
        triangle, rhs, cpu=_substitute_row_by_row, default=_substitute_at_once
    )


# An accelerator has a library call for these. For a CPU, see _linalg.py.


def _eliminate_at_once(triangle: Array, x: Array) -> tuple[Array, Array]:
    residuals = jax.lax.linalg.triangular_solve(triangle, x[None], unit_diagonal=True)[0]
    return residuals, x[None] - shift(running_row_sums(triangle.T * residuals[None])).T


def _eliminate_row_by_row(triangle: Array, x: Array) -> tuple[Array, Array]:
    def cross(entering: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        index, coefficients = row
        later = jnp.arange(len(x)) > index
        return jnp.where(later, entering - entering[index] * coefficients, entering), entering

    x = x + jnp.zeros_like(
        triangle[0]
    )  # Under `shard_map` the carry must be typed like the triangle.
    rows = jnp.arange(len(x)), triangle
    return jax.lax.scan(cross, x, rows, unroll=len(x) <= _UNROLLED_ROWS)


def _substitute_at_once(triangle: Array, rhs: Array) -> Array:
    return jax.lax.linalg.triangular_solve(
        triangle, rhs[..., None], left_side=True, unit_diagonal=True
    )[..., 0]


def _substitute_row_by_row(triangle: Array, rhs: Array) -> Array:
    places = jnp.arange(rhs.shape[-1]).reshape((1,) * (rhs.ndim - 1) + (-1,))

    def substitute(weights: Array, index: Array) -> tuple[Array, None]:
        row = jax.lax.dynamic_index_in_dim(triangle, index, -2, keepdims=False)
        known = jnp.where(places > index, row * weights, 0).sum(-1, keepdims=True)
        return jnp.where(places == index, weights - known, weights), None

    rhs = rhs + jnp.zeros_like(triangle[..., 0, :])
    return jax.lax.scan(substitute, rhs, places.ravel(), reverse=True)[0]


def solve(triangle: Triangle, energies: Energies, b: Vector) -> Vector:
    """R⁻¹b, for one channel."""
    residuals, _ = eliminate(triangle, b.conj())
    return back_substitute(triangle, scale(residuals.conj(), reciprocal(energies)))


@functools.partial(jax.jit, inline=True)
def inverse(triangle: Triangle) -> Triangle:
    """T⁻¹."""
    invert: Any = invert_upper
    for _ in triangle.shape[:-2]:
        invert = jax.vmap(invert)
    sharding = jax.typeof(triangle).sharding
    if any(axis is not None for axis in sharding.spec):  # Only an explicit mesh shows here.
        specs = {"in_specs": sharding.spec, "out_specs": sharding.spec}
        invert = jax.shard_map(
            invert, mesh=sharding.mesh, axis_names=set(sharding.mesh.explicit_axes), **specs
        )
    return invert(unit_upper(triangle))


def column_energies(triangle: Triangle, energies: Energies) -> Energies:
    """The diagonal of R."""
    return energies + abs2(scale(jnp.triu(triangle, 1), jnp.sqrt(energies)[..., None])).sum(-2)


def inverse_diagonal(triangle: Triangle, energies: Energies) -> Energies:
    """The diagonal of R⁻¹."""
    return abs2(scale(inverse(triangle), jax.lax.rsqrt(energies)[..., None, :])).sum(-1)
