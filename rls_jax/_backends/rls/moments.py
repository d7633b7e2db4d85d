"""The sums R, r and Σ|d|² of which the state of `RLS` is a function, for the sake of derivatives.

While the rows leave a direction nearly undetermined, T has huge entries, and a derivative that goes
through them cancels. The sums are linear in the rows, whatever those are. So once a state is well
determined, it takes its derivative from them. The kernels do the same in rls/handover.h.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..._batching import batched_like
from ..._filters import givens
from ..._filters.rls import RLSCore
from ..._math import abs2, adjoint, identity_like, matmul, reciprocal, scale

# In terms of `inflation`: the sums serve up to the first, and again after each fall by the second,
USABLE_INFLATION, INFLATION_STEP = 1e5, 16
# until it is below this. Beyond the last, the rotations' derivative is lost.
HARMLESS_INFLATION, RUINOUS_INFLATION = 16, 1e7
# A column may be tiny with no inflation. Its derivative is lost if its energy then rises by this.
RUINOUS_RISE = 1e6

Matrix = Inexact[Array, "size outputs"]


class Moments(NamedTuple):
    """Of one channel, with d − xᵀ·centre in place of d, so that an offset does not cancel."""

    correlation: Inexact[Array, "size size"]
    cross_correlation: Matrix
    power: Float[Array, " outputs"]
    centre: Matrix  # A constant.


def inflation(core: RLSCore) -> Float[Array, ""]:
    """The most by which the energy of a column exceeds what the earlier ones leave of it."""
    columns = givens.column_energies(core.triangle, core.energies).reshape(-1, len(core.faded))
    # A tap that its signal has not reached holds only the guard's floor. So it counts as the first.
    ratios = jnp.maximum(columns, columns[:1]).ravel() / core.energies
    return jnp.where(core.unexcited.any(), jnp.inf, ratios.max())


def _weights(core: RLSCore) -> Matrix:
    return jnp.atleast_2d(core.weights).T


def of_core(core: RLSCore) -> Moments:
    """The rows of T, with the weights E, have the same sums as all the rows so far."""
    unit, centre = givens.unit_upper(core.triangle), jax.lax.stop_gradient(_weights(core))
    nothing = Moments(0 * unit, 0 * centre, jnp.atleast_1d(core.residual_energy), centre)
    energies = jnp.where(core.unexcited, 0, core.energies)
    return with_rows(nothing, 1, unit, core.rhs.reshape(centre.shape), energies)


def with_rows(sums: Moments, decay: Any, x: Array, d: Array, weights: Array) -> Moments:
    errors, weighted = d - matmul(x, sums.centre), adjoint(scale(x, weights[:, None]))
    return Moments(
        scale(sums.correlation, decay) + matmul(weighted, x),
        scale(sums.cross_correlation, decay) + matmul(weighted, errors),
        decay * sums.power + matmul(weights, abs2(errors)),
        sums.centre,
    )


@jax.custom_jvp
def as_function_of(core: RLSCore, sums: Moments, where: Bool[Array, ""]) -> RLSCore:
    """The core unchanged, but `where` this is set with the derivative that the sums give it."""
    return batched_like(core, (core, sums, where))


@as_function_of.defjvp
def _as_function_of_jvp(primals: tuple, tangents: tuple) -> tuple[RLSCore, RLSCore]:
    (_, sums, where), (d_core, d_sums, _) = primals, tangents
    core = as_function_of(*primals)
    # Elsewhere the inverse could overflow, and a zero times that is no zero.
    safe = jax.tree.map(lambda a: jnp.where(where, a, jnp.zeros_like(a)), core)
    unit, weights = givens.unit_upper(safe.triangle), _weights(safe)
    inverse_energies = reciprocal(jnp.where(where, core.energies, 1))[:, None]
    inverse = jax.vmap(givens.back_substitute, (None, 1), 1)(unit, identity_like(unit))

    offset = weights - sums.centre
    moved = matmul(d_sums.correlation, offset)
    whitened = matmul(matmul(adjoint(inverse), d_sums.correlation), inverse)
    d_triangle = matmul(scale(jnp.triu(whitened, 1), inverse_energies), unit)
    d_rhs = scale(matmul(adjoint(inverse), d_sums.cross_correlation - moved), inverse_energies)
    d_cost = d_sums.power + (offset.conj() * (moved - 2 * d_sums.cross_correlation)).real.sum(0)
    found = {
        "triangle": d_triangle,
        "energies": jnp.diagonal(whitened).real,
        "rhs": (d_rhs + matmul(d_triangle, weights)).reshape(core.rhs.shape),
        "residual_energy": d_cost.reshape(core.residual_energy.shape),
    }
    chosen = {name: jnp.where(where, a, getattr(d_core, name)) for name, a in found.items()}
    return core, dataclasses.replace(d_core, **chosen)
