"""Least squares on every window of some rows, at a cost that does not grow with the window.

The rows are cut into periods a little shorter than the window. Within each, one stack holds the
factors of its first rows and another those of its last. Every stretch as long as a period is then
the end of one and the start of the next, and its factor is that of two triangles. A few windows
in a row share such a stretch, and each adds its own remaining rows. No factor ever holds a row from
outside its window.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._filters import guard
from ..._filters.sliding_window import SlidingWindowRLS, rounding
from ..._linalg import qr
from ..._math import abs2
from ..problem import vary_with
from . import triangles

Rows = Inexact[Array, "count size+1"]


class Fit(NamedTuple):
    """Least squares on each of some windows."""

    weights: Inexact[Array, "windows size"]
    variance: Float[Array, " windows"]  # Of the row that comes next.
    overlooked: Bool[Array, " windows"]  # Whether the newest row is too small for the precision.
    lost: Bool[Array, " windows"]  # Whether a column is lost in the rounding of the others.


def fit(filter: SlidingWindowRLS, rows: Rows, span: Int[Array, "2"], shape: tuple[int, int]) -> Fit:
    """Window e holds the rows before the e-th. Those in the `span` count, which starts at a stride.

    They are fitted in groups of `stride`. The `shape` has the batches, and the groups in each.
    """
    period, stride = filter.period, filter.stride
    numbers = span[0] // stride + jnp.arange(shape[0] * shape[1], dtype=jnp.int32)
    stacks = _stacks(rows[period:].reshape(-1, period // stride, stride, filter.size + 1))
    fit_groups = functools.partial(_fit_groups, filter, rows, stacks, span[1])
    fits = jax.lax.map(fit_groups, numbers.reshape(shape))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), fits)


def _stacks(rows: Inexact[Array, "periods strides stride size+1"]) -> tuple[Array, Array]:
    """For each stride, the factor of its period's rows before it, and that of the others."""

    def push(upper: Array, rows: Array) -> tuple[Array, Array]:
        return (_factor(upper, rows),) * 2

    both = jnp.moveaxis(jnp.stack([rows, rows[:, ::-1]]), 2, 0)
    empty = vary_with(jnp.zeros((*both.shape[1:3], *both.shape[-1:] * 2), rows.dtype), rows)
    factors = jax.lax.scan(push, empty, both)[1]
    return jnp.concatenate([empty[None, 0], factors[:-1, 0]]), factors[::-1, 1]


def _factor(*parts: Array) -> Array:
    return jnp.vectorize(lambda rows: qr(rows)[1], signature="(m,n)->(n,n)")(
        jnp.concatenate(parts, -2)
    )


def _fit_groups(
    filter: SlidingWindowRLS, rows: Rows, stacks: tuple, last: Array, numbers: Int[Array, " groups"]
) -> Fit:
    """The fits of these groups of `stride` windows. Those beyond the `last` are not needed."""
    shared = _shared_factors(filter, rows, stacks, numbers)
    upper, ends, energies = shared, filter.stride * numbers, abs2(shared[:, :-1]).sum(0)
    # Each half of a group has further rows in common: the first older ones, the second newer ones.
    for half in filter.stride >> np.arange(1, filter.stride.bit_length(), dtype=np.int32):
        newer = ends[None] + np.arange(half, dtype=np.int32)[:, None]
        further = rows[jnp.concatenate([newer + (half - 1 - filter.window), newer], 1)].mT
        upper = triangles.insert(jnp.tile(upper, (1, 1, 2)), further)
        energies = jnp.tile(energies, (1, 2)) + sum(abs2(further[:, :-1]))
        ends = jnp.concatenate([ends, ends + half])

    root, x = upper[:-1, :-1], rows[ends, :-1]
    variance = 1 + abs2(triangles.solve_transposed(root, x.T)).sum(0)
    never = jnp.zeros_like(variance) > 0
    fits = Fit(triangles.solve(root, upper[:-1, -1]).T, variance, never, never)

    # Further rows only shrink the inverse, so this covers every column that is lost in the others.
    spread = jnp.tile(triangles.inverse_diagonal(shared[:-1, :-1]), (1, filter.stride))
    apart = (energies * spread).sum(0) < rounding(rows.dtype) ** -2
    suspect = ~(apart & (energies >= guard.quietest(rows.dtype)).all(0))

    def mend(carry: tuple) -> tuple:
        careful = _fit_carefully(filter, rows, upper, ends)
        mended = jax.tree.map(lambda a, b: jax.vmap(jnp.where)(suspect, a, b), careful, carry[1])
        return carry[0] & False, mended

    # Under `vmap` a `cond` would always take both branches. This runs if any channel needs it.
    _, fits = jax.lax.while_loop(lambda a: a[0], mend, ((suspect & (ends <= last)).any(), fits))
    return jax.tree.map(lambda a: jnp.zeros_like(a).at[ends - ends[0]].set(a), fits)


def _shared_factors(
    filter: SlidingWindowRLS, rows: Rows, stacks: tuple, numbers: Int[Array, " groups"]
) -> triangles.Triangles:
    """Of what all windows of a group hold: a period, maybe a few rows before it, and δ."""
    stride, size, (heads, tails) = filter.stride, filter.size, stacks
    period, index = jnp.divmod(numbers, filter.period // stride)
    spare = np.arange(stride - 1 - filter.window, -filter.period, dtype=np.int32)
    earlier = rows[stride * numbers[:, None] + spare[None]]
    parts = [tails[index, period - 2], heads[index, period - 1], earlier]
    if filter.regularization is not None:
        prior = jnp.sqrt(filter.regularization) * jnp.eye(size, size + 1, dtype=rows.real.dtype)
        parts.append(jnp.broadcast_to(prior.astype(rows.dtype), (len(numbers), *prior.shape)))
    return jnp.moveaxis(_factor(*parts), 0, -1)


def _fit_carefully(
    filter: SlidingWindowRLS, rows: Rows, upper: triangles.Triangles, ends: Int[Array, " windows"]
) -> Fit:
    """As `step` does, with its care for columns that are empty or repeat others."""
    without_delta = dataclasses.replace(filter, regularization=None)

    def fit(upper: Array, end: Array) -> Fit:
        core = without_delta.solve(jnp.triu(upper), end, factored=True)
        overlooked = core.overlooks(rows[end - 1, :-1])
        return Fit(core.weights, core.variance(rows[end, :-1]), overlooked, core.error_estimate > 0)

    return jax.vmap(fit, (-1, 0))(upper, ends)
