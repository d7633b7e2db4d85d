"""What keeps a filter sound where its data stop determining the weights.

A residual energy decays as λᵗ in any direction that the input does not excite, and is tiny in all
of them after quiet input. Three rules answer that, and each looks at x alone:

- Rounding: an energy below a small share of its signal's is noise, and is lifted to that floor.
- Silence: while a signal is zero, its past fades only so far.
- Onsets: when a signal outgrows its past, the default δ is renewed at the new level.

Lifting an energy shrinks its coefficients, as a prior would. Left alone, they would be declared
certain, whatever noise they had been fitted to.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._math import DType, at_least, at_most, reciprocal, scale

# One silence fades the past by no more than this, or the error would burst when the input returns.
SILENT_FADE = 1e-3
# The default δ of a delay line, as a share of the power with which a signal sets in.
DEFAULT_SHARE = 0.1
# The same while it goes on rising. More would bias the weights, less would let a fade-in burst.
RISING_SHARE = 0.005
# A signal's energy may jump by this factor without an onset. At 2, speech has them all the time.
HEADROOM = 20.0
# Beyond that, it may grow by this many nepers in the time that it takes to cross the delay line.
GROWTH = 1.5
# A shorter line counts as this long, or the ringing before an FIR filter's main lobe would pass.
_SHORTEST = 16

Values = Float[Array, "*signals"]


def quietest(dtype: DType) -> float:
    """The least power that counts as a signal: the guard's floor for less would underflow."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def first_energy(regularization: Array | None, dtype: DType) -> Float[Array, ""]:
    """δ, or zero, which marks a signal whose δ is to be set by its first sample."""
    if regularization is None:
        return jnp.zeros((), dtype)
    return at_least(regularization, quietest(dtype))


def fade_limit(alone: Bool[Array, "..."], dtype: DType) -> Float[Array, "..."]:
    """A column that is zero beside others is ordinary data, and fades until it is lost in them."""
    return jnp.where(alone, jnp.finfo(dtype).eps, SILENT_FADE).astype(dtype)


def fade(
    faded: Values, silent: Bool[Array, "*signals"], forgetting: Array, limit: ArrayLike
) -> tuple[Values, Values]:
    """The factor to forget by, and how far the present silence has then faded the past."""
    held = at_least(forgetting, at_most(reciprocal(faded) * limit, 1))
    factor = jnp.where(silent, held, forgetting)
    return factor, jnp.where(silent, faded * factor, 1)


def growth(taps: int, shortest: int = _SHORTEST) -> float:
    """The factor by which a ceiling may rise in one sample."""
    return 1 + GROWTH / max(taps, shortest)


class Onset(NamedTuple):
    allowed: Values  # The energy that the signal might have reached without one.
    excess: Values  # What it has beyond that. Mostly zero; at its first sample, all of its power.
    ceiling: Values  # The next one.


def headroom(taps: int) -> float:
    """More for a long filter, which takes longer to recover from an onset that it did not need."""
    return HEADROOM * max(1, taps / 32)


def onset(
    ceiling: Values,
    energy: Values,
    audible: Bool[Array, "*signals"],
    taps: int,
    shortest: int = _SHORTEST,
) -> Onset:
    """Compare a signal's energy, this sample included, with a ceiling that follows it slowly."""
    allowed = growth(taps, shortest) * ceiling
    excess = jnp.where(audible, at_least(energy - allowed, 0), 0)
    following = at_most(at_least(allowed, energy), headroom(taps) * energy)
    return Onset(allowed, excess, jnp.where(audible, following, ceiling))


def hold(energies: Array, regularization_floor: Array | None) -> Array:
    """The energies under the user's floor, which leaves the coefficients alone. None is zero."""
    least = float(jnp.finfo(energies.dtype).tiny)
    if regularization_floor is None:
        return at_least(energies, least)
    return at_least(energies, at_least(regularization_floor, least))


def lift(energies: Array, floor: Array) -> tuple[Array, Array]:
    """The energies raised to the floor, and the share of their coefficients to keep."""
    low = energies < floor
    lifted = jnp.where(low, floor, energies)
    return lifted, jnp.where(low, energies * reciprocal(lifted), 1)


def shrink(coefficients: Array, keep: Array, towards: ArrayLike) -> Array:
    """Keep this share of their distance from the prior mean."""
    return jnp.where(keep < 1, scale(coefficients - towards, keep) + towards, coefficients)
