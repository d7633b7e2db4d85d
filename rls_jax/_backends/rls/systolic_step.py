"""One step of McWhirter's systolic array, whose arithmetic is that of `RLS.update`.

Row i of the triangle needs only what row i − 1 leaves. So in one step, row i works on sample t − i,
which is elementwise work and a shift. Rows come first in every array and channels last.

Only the right-hand side and the predictions depend on d. All else keeps size 1 on an axis of
targets that share it, and so is computed once for them.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._filters import givens, guard
from ..._filters.guard import Limits
from ..._math import choose, leading_diagonal, scale

# Bands of rows, each without the columns to the left of its first row.
Bands = list[Inexact[Array, "rows columns *common"]]


class Rows(NamedTuple):
    triangle: Bands
    energies: Float[Array, "size *common"]
    ridge: Float[Array, "size *common"]
    rhs: Inexact[Array, "size *channels"]


class Wave(NamedTuple):
    """What the rows before it have made of the sample at which each row is."""

    x: Bands
    conversion: Float[Array, "size *common"]
    rounded: Bool[Array, "size *common"]
    prediction: Inexact[Array, "size *channels"]
    spread: Float[Array, "size *common"] | None  # xᵀPx* at a row of weight 0, for the limiter.


class Query(NamedTuple):
    """The same for a query, which crosses each row just after its sample."""

    q: Bands
    prediction: Inexact[Array, "size *channels"]
    spread: Float[Array, "size *common"]


class Supply(NamedTuple):
    """What that sample brings itself."""

    limits: Limits
    weight: Float[Array, "size *common"]
    d: Inexact[Array, "size *channels"]


def cut(triangle: Inexact[Array, "size size *common"], count: int) -> Bands:
    edges = np.linspace(0, len(triangle), count + 1).astype(int).tolist()
    return [triangle[first:end, first:] for first, end in itertools.pairwise(edges)]


def join(bands: Bands) -> Inexact[Array, "size size *common"]:
    size, others = bands[0].shape[1], [(0, 0)] * (bands[0].ndim - 2)
    return jnp.concatenate([jnp.pad(a, [(0, 0), (size - a.shape[1], 0), *others]) for a in bands])


def idle(rows: Rows, limited: bool) -> Wave:
    x = [jnp.zeros_like(band) for band in rows.triangle]
    spread = jnp.zeros_like(rows.ridge) if limited else None
    return Wave(x, jnp.ones_like(rows.ridge), rows.ridge < 0, jnp.zeros_like(rows.rhs), spread)


def restarted(rows: Rows, fresh: Rows, where: Bool[Array, "size *common"]) -> Rows:
    """Each row starts afresh when a sample that restarts the filter reaches it."""
    ends = itertools.accumulate(len(band) for band in rows.triangle)
    triangle = [
        jnp.where(where[end - len(band) : end, None], 0, band)
        for band, end in zip(rows.triangle, ends, strict=True)
    ]
    return Rows(triangle, *choose(where, fresh[1:], rows[1:]))


def step(
    floor: Array | None, rows: Rows, wave: Wave, supply: Supply, x: Array, initial: Array | None
) -> tuple[Rows, Wave, tuple]:
    """Each row takes its share of its sample, and the regressor x enters for the next step.

    `floor` is the `regularization_floor`.
    Also returns what leaves the last row: the fields of a `Wave` after x.
    """
    energies, keep, ridge, rounded = guard.limit(rows.energies, rows.ridge, supply.limits, floor)
    residual = jnp.concatenate([leading_diagonal(band) for band in wave.x])
    by, energies = givens.rotations(residual, energies, supply.weight * wave.conversion)
    spread = wave.spread
    if spread is not None:
        spread += jax.lax.stop_gradient(givens.spreads(residual, energies))
    shrunk_rhs = guard.shrink(rows.rhs, keep, 0 if initial is None else initial)
    rhs, _ = givens.rotate(shrunk_rhs, supply.d - wave.prediction, by)

    # What lies on and below the diagonal is a by-product, which no other entry reads.
    triangle, shifted, first = [], [], 0
    for coefficients, entering in zip(rows.triangle, wave.x, strict=True):
        own = np.s_[first : first + len(entering), None]
        shrunk = scale(coefficients, keep[own])
        turned, rest = givens.rotate(shrunk, entering, givens.Rotations(*(a[own] for a in by)))
        triangle.append(turned)
        shifted.append(jnp.concatenate([x[None], rest[:-1]]))
        x, first = rest[-1, len(rest) :], first + len(rest)

    prediction = wave.prediction + residual * shrunk_rhs
    left = wave.conversion * by.retained, wave.rounded | rounded, prediction, spread
    fresh = 1, False, 0, None if spread is None else 0
    wave = Wave(shifted, *jax.tree.map(_push, fresh, left))
    return Rows(triangle, energies, ridge, rhs), wave, jax.tree.map(lambda a: a[-1], left)


def no_query(rows: Rows) -> Query:
    wave = idle(rows, False)
    return Query(wave.x, wave.prediction, jnp.zeros_like(rows.ridge))


def answer(rows: Rows, query: Query, unexcited: Array, q: Array) -> tuple[Query, tuple]:
    """After `step`, the same for the queries. What leaves the last row is wᵀq and qᵀPq*."""
    residual = jnp.concatenate([leading_diagonal(band) for band in query.q])
    shifted, first = [], 0
    for coefficients, entering in zip(rows.triangle, query.q, strict=True):
        rest = entering - residual[first : first + len(entering), None] * coefficients
        shifted.append(jnp.concatenate([q[None], rest[:-1]]))
        q, first = rest[-1, len(rest) :], first + len(rest)
    spread = query.spread + givens.spreads(residual, rows.energies)
    unknown = unexcited & (residual != 0)
    left = query.prediction + residual * rows.rhs, jnp.where(unknown, jnp.inf, spread)
    return Query(shifted, *(_push(0, a) for a in left)), tuple(a[-1] for a in left)


def _push(entering: int, left: Array) -> Array:
    """Each row takes what the row before it has left."""
    padding = [(1, -1, 0)] + [(0, 0, 0)] * (left.ndim - 1)
    return jax.lax.pad(left, jnp.asarray(entering, left.dtype), padding)
