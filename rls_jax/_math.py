"""Array mathematics that the recursions share."""

import math
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

DType = Any
Tree = TypeVar("Tree")


def real_dtype(dtype: DType) -> np.dtype:
    """The type of the real part: float32 for complex64, and so on."""
    return jnp.finfo(dtype).dtype


def count_of(shape: Iterable[Any], unknown: int = 64) -> int:
    """The entries of a shape, for tuning. `jax.export` may leave the length of an axis unknown."""
    return math.prod(unknown if jax.export.is_symbolic_dim(n) else n for n in shape)


def abs2(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², which unlike `abs(z) ** 2` is differentiable at zero."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z * z


def scale(z: Inexact[Array, "..."], factor: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """A real or complex `z` times a real factor, with no implicit promotion."""
    if jnp.iscomplexobj(z):
        return jax.lax.complex(z.real * factor, z.imag * factor)
    return z * factor


@jax.custom_jvp
def reciprocal(a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/a, with a derivative that never forms 1/a², which overflows float32 for small energies."""
    return 1 / a


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def at_least(a: Float[Array, "..."], floor: ArrayLike) -> Float[Array, "..."]:
    """max(a, floor), keeping NaN in `a`, and all of the derivative at a tie."""
    return jnp.where(a < floor, floor, a)


def at_most(a: Float[Array, "..."], limit: ArrayLike) -> Float[Array, "..."]:
    """min(a, limit), in the same way."""
    return jnp.where(a > limit, limit, a)


def constant(tree: Tree) -> Tree:
    """`stop_gradient` for a tree whose leaves need not all be arrays."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if isinstance(a, jax.Array) else a, tree)


def choose(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def unweighted(variance: Array, weight: Array) -> Array:
    """A variance back in the units of d. It is infinite at a row of weight 0."""
    counts = weight > 0
    return jnp.where(counts, variance * reciprocal(jnp.where(counts, weight, 1)), jnp.inf)


def matmul(a: Inexact[Array, "..."], b: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """a @ b in full precision. Accelerators otherwise round to about the size of 1 − λ."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def adjoint(a: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    return a.conj().mT


def identity_like(a: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    return jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)


def leading_diagonal(a: Inexact[Array, "m n *others"]) -> Inexact[Array, "m *others"]:
    """That of the first two axes, for m ≤ n, as a slice: `jnp.diagonal` would gather."""
    rows, columns, *others = a.shape
    return jax.lax.slice_in_dim(a.reshape(rows * columns, *others), 0, None, columns + 1)


def shift(a: Array, first: ArrayLike = 0, by: int = 1) -> Array:
    """Move the last axis `by` places up, filling with the scalar `first`."""
    padding = [(0, 0, 0)] * (a.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(a, jnp.asarray(first, a.dtype), padding)


def latest(flags: Bool[Array, "*channels time"], none: int) -> Int[Array, "*channels time"]:
    """For each sample, the latest up to it whose flag is set, or else `none`."""
    times = jax.lax.broadcasted_iota(jnp.int32, flags.shape, flags.ndim - 1)
    return jax.lax.cummax(jnp.where(flags, times, none), flags.ndim - 1)
