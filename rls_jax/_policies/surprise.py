"""How far an error stands out from the typical one, which frees a policy of units."""

import jax.numpy as jnp

from .._filters import guard
from .._filters.protocol import Real
from .._math import at_least, reciprocal

# The typical level is that of about this many observations.
_SPAN = 300


def surprise(power: Real, inflation: Real, level: Real, count: Real) -> tuple[Real, Real, Real]:
    """The `power` of a normalized error over its typical level, and the next `level` and `count`.

    `inflation` is the error's variance over that of the noise.
    """
    active = power >= guard.quietest(power.dtype)
    # The level is a mean of logarithms, which a burst of errors hardly moves.
    logarithm = jnp.log(jnp.where(active, power, 1))
    # An error says little about the noise while the filter knows next to nothing.
    weight = jnp.where(active, reciprocal(at_least(inflation, 1)), 0)
    count = jnp.minimum(count + weight, _SPAN)
    level += (logarithm - level) * weight * reciprocal(at_least(count, guard.quietest(count.dtype)))
    return jnp.where(active, jnp.exp(jnp.minimum(logarithm - level, 20)), 0), level, count


def uncertainty(inflation: Real) -> Real:
    """How little the filter knows, as a feature of about unit size."""
    return jnp.log(jnp.minimum(abs(inflation - 1), 1e3) + 1e-3) / 4
