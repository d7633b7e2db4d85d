"""Least squares of any rank, with a derivative."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ._linalg import one_at_a_time
from ._math import abs2, adjoint, identity_like, matmul, reciprocal, scale


class Solved(NamedTuple):
    weights: Inexact[Array, " size"]
    inverse: Inexact[Array, "size size"]  # The pseudo-inverse of Φ = AᴴA + ridge·I.
    null: Inexact[Array, "size size"]  # The projector onto the null space of Φ.
    rank: Int[Array, ""]


@jax.custom_jvp
def solve_minimum_norm(
    rows: Inexact[Array, "count size"], targets: Inexact[Array, " count"], ridge: Float[Array, ""]
) -> Solved:
    """The shortest w that minimizes ‖targets − rows·w‖² + ridge·‖w‖²."""
    return one_at_a_time(_solve)(rows, targets, ridge)


def _solve(rows: Array, targets: Array, ridge: Array) -> Solved:
    count, size = rows.shape
    prior = scale(jnp.eye(size, size + 1, dtype=rows.dtype), jnp.sqrt(ridge))
    upper = jnp.linalg.qr(jnp.vstack([jnp.column_stack([rows, targets]), prior]), mode="r")[:size]
    # The rank is judged on columns of unit length, or a column in small units would be lost.
    energies = abs2(upper[:, :-1]).sum(0)
    units = jax.lax.rsqrt(jnp.where(energies == 0, 1, energies))
    left, values, right = jnp.linalg.svd(scale(upper[:, :-1], units[None]))
    rounding = float(jnp.finfo(rows.dtype).eps) * (size + 2 * math.log2(count + 1))
    lost = values <= rounding * values[0]
    directions = scale(adjoint(right), units[:, None])

    # The norm to minimize is that of the weights in their own units.
    basis = jnp.where(lost[None, ::-1], jnp.linalg.qr(directions[:, ::-1])[0], 0)
    null = matmul(basis, adjoint(basis))
    root = scale(directions, jnp.where(lost, 0, reciprocal(values))[None])
    root = root - matmul(null, root)
    weights = matmul(root, matmul(adjoint(left), upper[:, -1]))
    return Solved(weights, matmul(root, adjoint(root)), null, (~lost).sum(dtype=jnp.int32))


@solve_minimum_norm.defjvp
def _solve_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Solved, Solved]:
    # At constant rank. The SVD's own derivative is infinite wherever two singular values meet.
    (rows, targets, _), (d_rows, d_targets, d_ridge) = primals, tangents
    weights, inverse, null, _ = solved = solve_minimum_norm(*primals)
    half = matmul(adjoint(d_rows), rows)
    change = half + adjoint(half) + scale(identity_like(half), d_ridge)
    turn = matmul(matmul(null, half), inverse)
    gradient = (
        matmul(adjoint(d_rows), targets - matmul(rows, weights))
        + matmul(adjoint(rows), d_targets - matmul(d_rows, weights))
        - scale(weights, d_ridge)
    )
    leak = matmul(turn, inverse)
    return solved, Solved(
        matmul(inverse, gradient) + matmul(turn, weights),
        leak + adjoint(leak) - matmul(matmul(inverse, change), inverse),
        -turn - adjoint(turn),
        np.zeros((), jax.dtypes.float0),  # type: ignore[arg-type]
    )
