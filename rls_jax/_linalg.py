"""Factorizations that make no batched LAPACK call on a CPU.

Such a call waits for XLA's other threads, so as many of them at once as there are threads never
return. Small matrices go through loops in JAX instead, which also keep their sharding. Large ones
go to LAPACK one at a time. Other devices get their own library's batched call.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ._math import abs2, adjoint, identity_like, matmul, scale

Tall = Inexact[Array, "m n"]
Square = Inexact[Array, "n n"]

_MOST_LOOPED = 64  # Columns.
# For a taller matrix, JAX calls cuSOLVER once for each of a batch.
_MOST_BATCHED_ROWS = 128


def one_at_a_time(function: Callable) -> Callable:
    """The function, over which `vmap` loops on a CPU. It has no derivative."""
    return lambda *a: jax.lax.platform_dependent(*a, cpu=_looping(function), default=function)


def _looping(function: Callable) -> Callable:
    looping = jax.custom_batching.custom_vmap(function)

    @looping.def_vmap
    def each(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(arrays, batched, strict=True)
        arrays = tuple(a if has else jax.lax.broadcast(a, (size,)) for a, has in pairs)
        # No loop can go over an axis whose type says that it is sharded.
        if any(jax.typeof(a).sharding.spec[0] is not None for a in arrays):
            results = jax.vmap(function)(*arrays)
        else:
            results = jax.lax.map(lambda a: looping(*a), arrays)
        return results, jax.tree.map(lambda _: True, results)

    return looping


def _by_size(matrix: Array, by_loop: Callable, by_library: Callable) -> Any:
    on_cpu = by_loop if matrix.shape[1] <= _MOST_LOOPED else _looping(by_library)
    return jax.lax.platform_dependent(matrix, cpu=on_cpu, default=by_library)


@jax.custom_jvp
def qr(a: Tall) -> tuple[Tall, Square]:
    """The thin QR decomposition, with a derivative whose products are in full precision."""
    if len(a) > _MOST_BATCHED_ROWS and a.shape[1] <= _MOST_LOOPED:
        return _householder(a)
    return _by_size(a, _householder, _qr_at_once)


def _largest(a: Array) -> tuple[Array, Array]:
    """Each column's largest real or imaginary part, or 1 if it is empty, and whether it is."""
    largest = jnp.maximum(abs(a.real), abs(a.imag)).max(0)
    empty = largest < jnp.finfo(largest.dtype).tiny
    return jnp.where(empty, 1, largest), empty


def _qr_at_once(a: Tall) -> tuple[Tall, Square]:
    """NVIDIA's batched call squares the entries, so it gets columns whose largest is about 1."""
    largest = _largest(a)[0][None]
    basis, upper = jnp.linalg.qr(scale(a, 1 / largest))
    return basis, scale(upper, largest)


@qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    basis, upper = qr(*primals)
    moved = matmul(tangents[0], invert_upper(upper))
    within = matmul(adjoint(basis), moved)
    # The part that turns the basis within its own span is skew-Hermitian; the rest is triangular.
    lower = jnp.tril(within, -1) + jnp.diag(jnp.diagonal(within - within.conj())) / 4
    stretch = within - (lower - adjoint(lower))
    return (basis, upper), (moved - matmul(basis, stretch), matmul(stretch, upper))


@functools.partial(jax.jit, inline=True)
def _householder(a: Tall) -> tuple[Tall, Square]:
    """On the transpose, where a column is contiguous. The diagonal is real, as LAPACK's is."""
    places = jnp.arange(len(a), dtype=jnp.int32)

    def reflected(columns: Array, vector: Array, share: Array) -> Array:
        return columns - (share * (columns * vector.conj()[None]).sum(1))[:, None] * vector[None]

    def eliminate(columns: Array, index: Array) -> tuple[Array, tuple]:
        column = columns[index]
        rest, pivot = jnp.where(places >= index, column, 0), column[index]
        # Squares could leave the range, so the length is taken relative to the largest entry.
        largest, empty = _largest(rest)
        rest, pivot = scale(rest, 1 / largest), scale(pivot, 1 / largest)
        length = jnp.where(empty, 1, jnp.sqrt(abs2(rest).sum()))
        diagonal = jnp.where(pivot.real < 0, length, -length).astype(a.dtype)
        vector = jnp.where(places == index, 1, rest / (pivot - diagonal))
        share = jnp.where(empty, 0, (diagonal - pivot) / diagonal)
        done = jnp.where(places == index, jnp.where(empty, 0, scale(diagonal, largest)), column)
        return reflected(columns, vector, share.conj()), (done[: a.shape[1]], vector, share)

    _, (upper, *reflections) = jax.lax.scan(eliminate, a.T, places[: a.shape[1]])
    units = jnp.eye(a.shape[1], len(a), dtype=a.dtype) + jnp.zeros_like(a.T)  # Typed like it.
    basis, _ = jax.lax.scan(lambda q, r: (reflected(q, *r), None), units, reflections, reverse=True)
    return basis.T, jnp.triu(upper.T)


@jax.custom_jvp
def invert_upper(upper: Square) -> Square:
    """The inverse of an upper triangular matrix. What lies below the diagonal is not read."""
    return _by_size(upper, _invert_row_by_row, _invert_at_once)


@invert_upper.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert_upper(*primals)
    return inverse, -matmul(matmul(inverse, jnp.triu(tangents[0])), inverse)


def _invert_at_once(upper: Square) -> Square:
    identity = identity_like(upper) + jnp.zeros_like(upper)
    return jax.lax.linalg.triangular_solve(upper, identity, left_side=True)


@functools.partial(jax.jit, inline=True)
def _invert_row_by_row(upper: Square) -> Square:
    places = jnp.arange(len(upper), dtype=jnp.int32)

    def substitute(rest: Array, index: Array) -> tuple[Array, Array]:
        column = jax.lax.dynamic_index_in_dim(upper, index, 1, keepdims=False)
        row = rest[index] / column[index]
        return rest - jnp.where(places < index, column, 0)[:, None] * row[None], row

    identity = identity_like(upper) + jnp.zeros_like(upper)
    return jax.lax.scan(substitute, identity, places, reverse=True)[1]
