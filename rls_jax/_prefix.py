"""Running sums, products and affine recurrences along the last axis, without a loop."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Inexact

from ._math import matmul, scale, shift


def running_sum(a: Array) -> Array:
    """Cumulative sum of the last axis."""
    count = a.shape[-1]
    if count > 64:
        return jnp.cumsum(a, -1)
    if count > 4 and jnp.issubdtype(a.dtype, jnp.inexact):
        return _running_sum_p.bind(a, reverse=False)
    # XLA computes the terms anew in each of these shifted additions, so they suit only a few.
    for level in range((count - 1).bit_length()):
        a = a + shift(a, by=2**level)
    return a


def running_row_sums(a: Inexact[Array, "m n"]) -> Inexact[Array, "m n"]:
    """`running_sum` for a matrix. Wide ones go faster as products with triangles of ones."""
    (rows, columns), width = a.shape, 16
    if columns <= 2 * width:
        return running_sum(a)
    blocks = jnp.pad(a, ((0, 0), (0, -columns % width))).reshape(rows, -1, width)
    within = matmul(blocks, jnp.triu(jnp.ones((width, width), a.dtype)))
    before = matmul(within[..., -1], jnp.triu(jnp.ones((blocks.shape[1],) * 2, a.dtype), 1))
    return (within + before[..., None]).reshape(rows, -1)[:, :columns]


def _by_product(a: Array, reverse: bool) -> Array:
    ones = jnp.ones((a.shape[-1],) * 2, a.dtype)
    return matmul(a, jnp.tril(ones) if reverse else jnp.triu(ones))


def _batch(_: Any, arrays: Sequence[Array], axes: Sequence[int | None], reverse: bool) -> tuple:
    (a,), (axis,) = arrays, axes
    if axis is None:
        return _running_sum_p.bind(a, reverse=reverse), None
    return _running_sum_p.bind(jnp.moveaxis(a, axis, 0), reverse=reverse), 0


# For XLA a product with a triangle of ones. A fused kernel adds term by term, in which the first
# sums need not wait for the last terms.
_running_sum_p = Primitive("rls_running_sum")
_running_sum_p.def_impl(_by_product)
_running_sum_p.def_abstract_eval(lambda a, reverse: a)
batching.fancy_primitive_batchers[_running_sum_p] = _batch
ad.deflinear2(_running_sum_p, lambda a, _, reverse: [_running_sum_p.bind(a, reverse=not reverse)])
mlir.register_lowering(_running_sum_p, mlir.lower_fun(_by_product, False))


def running_product(a: Array) -> Array:
    """Cumulative product of the last axis."""
    for level in range((a.shape[-1] - 1).bit_length()):
        a = a * shift(a, 1, by=2**level)
    return a


def affine_chain(
    first: Inexact[Array, ""], slopes: Float[Array, " n"], offsets: Inexact[Array, " n"]
) -> Inexact[Array, " n+1"]:
    """y[0] = first and y[m + 1] = slopes[m]·y[m] + offsets[m]."""
    values = jnp.concatenate([first[None], offsets])
    slopes = jnp.concatenate([jnp.zeros(1, slopes.dtype), slopes])
    for level in range((values.size - 1).bit_length()):
        values = values + scale(shift(values, by=2**level), slopes)
        slopes = slopes * shift(slopes, by=2**level)
    return values
