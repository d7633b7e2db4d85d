"""Onsets, for the filters that cannot tell how uncertain their prediction is, or need a δ.

Weights that were fitted to noise during quiet input would burst when a signal sets in. `NLMS` and
the textbook recursions then start afresh, unless their recent predictions show that the weights
are good: a spike must not erase those.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._math import abs2, at_least, at_most

# The default δ of a delay line, as a share of the power with which a signal sets in.
DEFAULT_SHARE = 0.1
# Starting afresh loses what the delay line holds. δ grows by this share of that energy.
LOST_SHARE = 0.5
# A signal's energy may jump by this factor without an onset. At 2, speech has them all the time.
_HEADROOM = 20.0
# Beyond that, it may grow by this many nepers in the time that it takes to cross the delay line.
_GROWTH = 1.5
# Weights are trusted if they have more than halved the power of d at this share of recent samples.
# Weights that are noise reach 1/4 at most.
TRUSTED_HIT_RATE = 0.5
HIT_MEMORY = 32

Values = Float[Array, "*signals"]


def track_hits(hit_rate: Values, without: Array, error: Array, active: Array) -> Values:
    """The share of recent samples at which the error was well below that `without` the weights."""
    hit = (abs2(without) > 2 * abs2(error)).astype(hit_rate.dtype)
    return jnp.where(active, hit_rate + (hit - hit_rate) * (1 / HIT_MEMORY), hit_rate)


def is_trusted(hit_rate: Values) -> Bool[Array, "*signals"]:
    return hit_rate > TRUSTED_HIT_RATE


def headroom(taps: int) -> float:
    """More for a long filter, which takes longer to recover from an onset that it did not need."""
    return _HEADROOM * max(1, taps / 32)


def excess(
    ceiling: Values, energy: Values, active: Bool[Array, "*signals"], taps: int
) -> tuple[Values, Values]:
    """A signal's energy beyond a ceiling that follows it slowly, and the next ceiling."""
    allowed = (1 + _GROWTH / taps) * ceiling
    following = at_most(at_least(allowed, energy), headroom(taps) * energy)
    beyond = jnp.where(active, at_least(energy - allowed, 0), 0)
    return beyond, jnp.where(active, following, ceiling)
