"""Recurrences over the stages of a lattice, in log₂ n shifted steps as in `running_sum`."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import scale, shift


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
