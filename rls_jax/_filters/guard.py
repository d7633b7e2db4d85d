"""What keeps a filter sound where its data stop determining the weights.

A residual energy decays as λᵗ in any direction that the input does not excite. Two rules answer
that, and each looks at x alone:

- Rounding: an energy that fades down to ε times its signal's is held there, and keeps its
  coefficients. One that never rose above that is noise. It is lifted to a floor, and its
  coefficients shrink as they would under a prior.
- Silence: while a signal is zero or time passes over missing rows, its past fades only so far.

Both levels for rounding count as constants in a derivative. The kernels have the same constants.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._hyperparameters import PerWeight
from .._math import DType, at_least, at_most, choose, reciprocal, scale

# One silence fades the past by no more than this, or the error would burst when the input returns.
SILENT_FADE = 1e-3
# The floor, as a share of the level at which energies are held. From its root on, they are held.
FLOOR_SHARE = 1 / 16
# One sample raises its signal's energy by no more than this factor, so that the floor for the
# other rows ignores a spike or a heavy row.
HEADROOM = 16.0
# The least energy that a sample may meet, in units of its power times the least normal number.
_LEAD = 2048

# Reading the weights warns if their relative error may be larger, and then gives this advice.
TOLERATED_ERROR = 3e-3
# One weight alone may be off by this share of itself, or by as much as moves d by the second.
WEIGHT_TOLERANCE, UNSEEN_SHARE = 1e-2, 1e-5
FLOOR_REMEDY = "If the input only stops varying for a while, give `regularization_floor`."

Values = Float[Array, "*signals"]
Flags = Bool[Array, "*signals"]


class Level(NamedTuple):
    """What the state knows of each signal."""

    signal_energy: Values  # Zero until the signal has been nonzero, unless δ is given.
    ceiling: Values  # The most that this may be after the next sample. Zero at the start.
    faded: Values  # How far the present silence or gap has faded the past.


class InputPower(NamedTuple):
    """What one sample brings of each."""

    forgetting: Values
    weight: Values
    power: Values
    audible: Flags
    alone: Flags  # Whether a silent one is a column beside others.
    nonzero: Flags
    elapsed: Any = None  # Whether the row is missing, and time passes over it.


class Limits(NamedTuple):
    """What one sample does to the energies that belong to each signal."""

    forgetting: Values
    hold: Values
    floor: Values


class Settings(NamedTuple):
    """Those of `RLS` that the recursion needs beside its state."""

    taps: int | None
    regularization_floor: Array | None
    limits_prediction: bool
    rounding_share: Any  # Of a signal's energy, at which an energy is held.
    growth: Any  # The factor by which a ceiling rises in one row.


def growth(size: int) -> float:
    """A lift drops what a row holds on the later columns. So the floor rises slowly at first."""
    return 1 + 2 / size


def least_factor(dtype: DType) -> float:
    """It leaves nothing of the past, but can be divided by."""
    return float(jnp.finfo(dtype).eps) ** 3


def forgets_all(factors: Array) -> Array:
    return factors <= least_factor(factors.dtype)


def least_by_signal(values: Float[Array, "..."], taps: int | None) -> Values:
    """Of one value or one for each weight, the least among each signal's taps."""
    return values.reshape(taps or 1, -1).min(0) if values.ndim else values[None]


def quietest(dtype: DType) -> float:
    """The least power that counts as a signal: the guard's floor for less would underflow."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def first_energy(regularization: Array | None, dtype: DType) -> Float[Array, ""]:
    """δ, or zero, which marks a signal whose δ is to be set by its first sample."""
    if regularization is None:
        return jnp.zeros((), dtype)
    return at_least(regularization, quietest(dtype))


def input_power(
    newest: Array, total: Array, nonzero: Array, forgetting: Array, weight: Array, taps: int | None
) -> InputPower:
    """From the powers of each signal's newest sample and of its line. Signals come first."""
    audible = weight * total >= quietest(total.dtype)
    # The line's mean covers a sample that entered while rows were missing.
    power = at_least(newest, total * (1 / (taps or 1)))
    alone = audible.any(0, keepdims=True) & (taps is None)
    return InputPower(forgetting, weight, power, audible, alone, nonzero & (weight > 0))


def track_level(old: Level, sample: InputPower, settings: Settings) -> tuple[Level, Limits, Flags]:
    """Follow each signal's level. Also tells which were too weak for the precision."""
    audible, real, unexcited = sample.audible, sample.power.dtype, old.signal_energy == 0
    least = fade_limit(sample.alone, real)
    if sample.elapsed is not None:
        least = jnp.where(sample.elapsed, gap_limit(real), least)
    factor, faded = fade(old.faded, ~audible, sample.forgetting, least)
    energy, ceiling, hold, floor = _rounding_levels(
        *jax.lax.stop_gradient((old, sample, factor)), settings
    )
    limits = Limits(
        forgetting=jnp.where(unexcited, 0, factor),
        hold=jnp.where(audible & ~unexcited, hold, 0),
        # Until a signal is excited, its energies are a placeholder.
        floor=jnp.where(audible, floor, unexcited.astype(real)),
    )
    underflowed = ~audible & sample.nonzero & (unexcited | ~sample.alone)
    return Level(energy, ceiling, faded), limits, underflowed


def _rounding_levels(
    old: Level, sample: InputPower, factor: Values, settings: Settings
) -> tuple[Values, ...]:
    """The next signal energy and ceiling, and the hold and floor for an audible sample."""
    eps, entering = float(jnp.finfo(factor.dtype).eps), sample.weight * sample.power
    # The first floor is ε^1.75 of the first power: above its rounding noise, yet no bias.
    first = eps**0.75 / FLOOR_SHARE * at_most(entering, sample.power)
    starts = sample.audible & ((old.ceiling == 0) | forgets_all(sample.forgetting))
    past, ceiling = choose(
        starts, (first, first), (sample.forgetting * old.signal_energy, old.ceiling)
    )
    ceiling = jnp.where(sample.audible, at_least(ceiling, quietest(factor.dtype)), ceiling)
    rising = (past + entering > ceiling) & ~starts
    # The energy of a delay line rests while it is silent.
    fades = (settings.taps is None) | (False if sample.elapsed is None else sample.elapsed)
    resting = jnp.where(fades, factor, 1) * old.signal_energy
    # It must not underflow, since zero marks a signal that has had no input yet.
    resting = at_least(resting, at_most(old.signal_energy, float(jnp.finfo(factor.dtype).tiny)))
    energy = jnp.where(sample.audible, at_most(past + entering, ceiling), resting)
    ceiling = at_most(jnp.where(sample.weight > 0, settings.growth, 1) * ceiling, HEADROOM * energy)
    hold = settings.rounding_share * past
    # The present sample counts only as much as keeps its variance finite.
    floor = at_least(FLOOR_SHARE * hold, _LEAD * float(jnp.finfo(factor.dtype).tiny) * entering)
    return energy, ceiling, jnp.where(rising, 0, hold), floor


def fade_limit(alone: Bool[Array, "..."], dtype: DType) -> Float[Array, "..."]:
    """A column that is zero beside others is ordinary data, and fades until it is lost in them."""
    return jnp.where(alone, jnp.finfo(dtype).eps, SILENT_FADE).astype(dtype)


def gap_limit(dtype: DType) -> float:
    """Over missing rows the past fades until any new row outweighs it, but keeps its weights."""
    return float(jnp.finfo(dtype).eps) ** 2


def fade(
    faded: Values, silent: Flags, forgetting: Array, limit: ArrayLike
) -> tuple[Values, Values]:
    """The factor to forget by, and how far the present silence has then faded the past."""
    held = at_least(forgetting, at_most(reciprocal(faded) * limit, 1))
    factor = jnp.where(silent, held, forgetting)
    return factor, jnp.where(silent, faded * factor, 1)


def limit(
    energies: Array, ridge: Array, limits: Limits, regularization_floor: Array | None
) -> tuple[Array, Array, Array, Bool[Array, "..."]]:
    """The faded energies, what their coefficients keep, their ridge, and if they were noise."""
    faded = hold(limits.forgetting * energies, regularization_floor)
    energies, keep = lift(held(energies, limits, regularization_floor), limits.floor)
    ridge = limits.forgetting * ridge + jnp.where(limits.forgetting > 0, energies - faded, 0)
    return energies, keep, jax.lax.stop_gradient(ridge), faded < limits.hold


def held(energies: Array, limits: Limits, regularization_floor: Array | None) -> Array:
    """The energies after forgetting, as far as both holds allow it."""
    faded = hold(limits.forgetting * energies, regularization_floor)
    holds = energies >= FLOOR_SHARE**0.5 * limits.hold
    return at_least(faded, jnp.where(holds, at_most(energies, limits.hold), 0))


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


def diffuse_variance(filter: Any, dtype: DType) -> Float[Array, "*channels"]:
    """With no δ, only the guard keeps the variance of a new direction finite."""
    given, least = filter.regularization, float(jnp.finfo(dtype).eps) ** -0.5
    if isinstance(given, PerWeight):
        given = given.values.min(tuple(range(-len(filter._regressor_shape), 0)))
    return jnp.where(given is None or given == 0, least, jnp.inf).astype(dtype)
