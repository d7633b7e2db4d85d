"""Predictions from the weights of h rows before."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import real_dtype

Weights = Inexact[Array, "*outputs size"]


class Past(eqx.Module):
    """What each of the last h rows has left, oldest first."""

    past_weights: Inexact[Array, "*channels_rows_and_outputs size"]
    reach: Float[Array, "*channels_rows_and_outputs"]  # See limiter.py.
    input_energy: Float[Array, "*channels"]  # Unused, but part of saved states and programs.


def first(weights: Weights, rows: int) -> Past:
    past, real = jnp.repeat(weights[None], rows, 0), real_dtype(weights.dtype)
    return Past(past, jnp.zeros(past.shape[:-1], real), jnp.zeros((), real))


def push(rows: Array, newest: Array) -> Array:
    return jnp.concatenate([rows[1:], newest[None]])
