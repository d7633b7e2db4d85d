"""Predictions from the weights of h rows before."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import abs2, matmul, real_dtype

Weights = Inexact[Array, "*outputs size"]


class Past(eqx.Module):
    """What each of the last h rows has left, oldest first."""

    past_weights: Inexact[Array, "*channels_rows_and_outputs size"]
    # These two are a `limiter.Reach`, and stay zero in a filter that withholds nothing.
    reach: Float[Array, "*channels_rows_and_outputs"]
    input_energy: Float[Array, "*channels"]


def first(weights: Weights, rows: int) -> Past:
    past, real = jnp.repeat(weights[None], rows, 0), real_dtype(weights.dtype)
    return Past(past, jnp.zeros(past.shape[:-1], real), jnp.zeros((), real))


def push(past: Past, weights: Weights, reach: Array, input_energy: Array) -> Past:
    return Past(
        jnp.concatenate([past.past_weights[1:], weights[None]]),
        jnp.concatenate([past.reach[1:], reach[None]]),
        input_energy,
    )


def within_reach(
    prediction: Array, x: Inexact[Array, " size"], reach: Array, initial: Weights
) -> Inexact[Array, "*outputs"]:
    """The prediction, or that of the initial weights if x is too large for those that made it."""
    return jnp.where(abs2(x).sum() > reach, matmul(initial, x), prediction)
