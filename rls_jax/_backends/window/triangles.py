"""Many small triangular factors at once, with the batch on the last axis.

One LAPACK call for each would cost more than its arithmetic. The diagonals are real, and what lies
below them is rounding noise, on which no result depends.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._math import abs2, leading_diagonal, scale

Triangles = Inexact[Array, "n n batch"]
Vectors = Inexact[Array, "n batch"]


def insert(upper: Triangles, rows: Inexact[Array, "count n batch"]) -> Triangles:
    """The factors after further rows, by Householder reflections."""

    # The next column is carried apart, since XLA does not vectorize a loop that picks it itself.
    def reflect(carry: tuple, line: tuple) -> tuple[tuple, Vectors]:
        (rows, column), (index, old, pivot) = carry, line
        # The diagonal keeps clear of cancellation by changing its sign.
        length = jnp.sqrt(pivot * pivot + sum(abs2(column)))
        length = jnp.where(pivot < 0, -length, length)
        inverse, share = (1 / jnp.where(length == 0, 1, a) for a in (length, pivot + length))
        along = sum(scale(a.conj(), inverse)[None] * b for a, b in zip(column, rows, strict=True))
        new = -(scale(old, jnp.where(length == 0, 1, pivot * inverse)[None]) + along)
        rows += scale(column, share[None])[:, None] * (new - old)[None]
        return (rows, jax.lax.dynamic_index_in_dim(rows, index + 1, 1, keepdims=False)), new

    lines = _indices(upper), upper, leading_diagonal(upper).real
    return jax.lax.scan(reflect, (rows, rows[:, 0]), lines)[1]


def solve(upper: Triangles, b: Vectors) -> Vectors:
    """U⁻¹b."""
    return _substitute(upper, b, transposed=False)


def solve_transposed(upper: Triangles, b: Vectors) -> Vectors:
    """U⁻ᵀb."""
    return _substitute(upper, b, transposed=True)


def inverse_diagonal(upper: Triangles) -> Float[Array, "n batch"]:
    """That of (UᴴU)⁻¹."""
    units = jnp.broadcast_to(jnp.eye(len(upper), dtype=upper.dtype)[..., None], upper.shape)
    return abs2(jax.vmap(solve, (None, 0))(upper, units)).sum(0)


def _substitute(upper: Triangles, b: Vectors, transposed: bool) -> Vectors:
    def remove(rest: Vectors, index: Array) -> tuple[Vectors, Array]:
        column = jax.lax.dynamic_index_in_dim(upper, index, 0 if transposed else 1, keepdims=False)
        found = rest[index] / column[index]
        return rest - column * found[None], found

    return jax.lax.scan(remove, b, _indices(upper), reverse=not transposed)[1]


def _indices(upper: Triangles) -> Array:
    return jnp.arange(len(upper), dtype=jnp.uint32)
