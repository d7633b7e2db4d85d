"""What keeps a filter sound where its data stop determining the weights.

A residual energy decays as λᵗ in any direction that the input does not excite. Two rules answer
that, and each looks at x alone:

- Rounding: an energy that fades down to ε times its signal's is held there, and keeps its
  coefficients. One that never rose above that is noise. It is lifted to a floor, and its
  coefficients shrink as they would under a prior.
- Silence: while a signal is zero or time passes over missing rows, its past fades only so far.

Both levels for rounding count as constants in a derivative.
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
# The first floor is ε times ε to this power, of the first power: above its rounding, yet no bias.
FIRST_FLOOR_EXPONENT = 0.75
# One sample raises its signal's energy by no more than this factor, so that the floor for the
# other rows ignores a spike or a heavy row.
HEADROOM = 16.0
# The least energy that a sample may meet, in units of its power times the least normal number.
LEAD = 2048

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
    active: Flags
    others_active: Flags  # Whether a silent one is a column beside others.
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
    """Raising an energy to the floor shrinks its row of T. So the floor rises slowly at first."""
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
    active = weight * total >= quietest(total.dtype)
    # The line's mean covers a sample that entered while rows were missing.
    power = at_least(newest, total * (1 / (taps or 1)))
    others_active = active.any(0, keepdims=True) & (taps is None)
    return InputPower(forgetting, weight, power, active, others_active, nonzero & (weight > 0))


def track_level(old: Level, sample: InputPower, settings: Settings) -> tuple[Level, Limits, Flags]:
    """Follow each signal's level. Also tells which were too weak for the precision."""
    active, real, unexcited = sample.active, sample.power.dtype, old.signal_energy == 0
    least = fade_limit(sample.others_active, real)
    if sample.elapsed is not None:
        least = jnp.where(sample.elapsed, gap_limit(real), least)
    factor, silent_decay = fade(old.faded, ~active, sample.forgetting, least)
    energy, ceiling, hold, floor = _rounding_levels(
        *jax.lax.stop_gradient((old, sample, factor)), settings
    )
    limits = Limits(
        forgetting=jnp.where(unexcited, 0, factor),
        hold=jnp.where(active & ~unexcited, hold, 0),
        # Until a signal is excited, its energies are a placeholder.
        floor=jnp.where(active, floor, unexcited.astype(real)),
    )
    underflowed = ~active & sample.nonzero & (unexcited | ~sample.others_active)
    return Level(energy, ceiling, silent_decay), limits, underflowed


def _rounding_levels(
    old: Level, sample: InputPower, factor: Values, settings: Settings
) -> tuple[Values, ...]:
    """The next signal energy and ceiling, and the hold and floor for an active sample."""
    eps, entering = float(jnp.finfo(factor.dtype).eps), sample.weight * sample.power
    first = eps**FIRST_FLOOR_EXPONENT / FLOOR_SHARE * at_most(entering, sample.power)
    starts = sample.active & ((old.ceiling == 0) | forgets_all(sample.forgetting))
    past, ceiling = choose(
        starts, (first, first), (sample.forgetting * old.signal_energy, old.ceiling)
    )
    ceiling = jnp.where(sample.active, at_least(ceiling, quietest(factor.dtype)), ceiling)
    rising = (past + entering > ceiling) & ~starts
    # The energy of a delay line rests while it is silent.
    fades = (settings.taps is None) | (False if sample.elapsed is None else sample.elapsed)
    resting = jnp.where(fades, factor, 1) * old.signal_energy
    # It must not underflow, since zero marks a signal that has had no input yet.
    resting = at_least(resting, at_most(old.signal_energy, float(jnp.finfo(factor.dtype).tiny)))
    energy = jnp.where(sample.active, at_most(past + entering, ceiling), resting)
    ceiling = at_most(jnp.where(sample.weight > 0, settings.growth, 1) * ceiling, HEADROOM * energy)
    hold = settings.rounding_share * past
    # The present sample counts only as much as keeps its variance finite.
    floor = at_least(FLOOR_SHARE * hold, LEAD * float(jnp.finfo(factor.dtype).tiny) * entering)
    return energy, ceiling, jnp.where(rising, 0, hold), floor


def fade_limit(others_active: Bool[Array, "..."], dtype: DType) -> Float[Array, "..."]:
    """A column that is zero beside others is ordinary data, and fades until it is lost in them."""
    return jnp.where(others_active, jnp.finfo(dtype).eps, SILENT_FADE).astype(dtype)


def gap_limit(dtype: DType) -> float:
    """Over missing rows the past fades until any new row outweighs it, but keeps its weights."""
    return float(jnp.finfo(dtype).eps) ** 2


def fade(
    silent_decay: Values, silent: Flags, forgetting: Array, limit: ArrayLike
) -> tuple[Values, Values]:
    """The factor to forget by, and how far the present silence has then faded the past."""
    held = at_least(forgetting, at_most(reciprocal(silent_decay) * limit, 1))
    factor = jnp.where(silent, held, forgetting)
    return factor, jnp.where(silent, silent_decay * factor, 1)


def limit(
    energies: Array, ridge: Array, limits: Limits, regularization_floor: Array | None
) -> tuple[Array, Array, Array, Bool[Array, "..."]]:
    """The decayed energies, what their coefficients keep, their ridge, and if they were noise."""
    decayed = hold(limits.forgetting * energies, regularization_floor)
    energies, keep = lift(held(energies, limits, regularization_floor), limits.floor)
    ridge = limits.forgetting * ridge + jnp.where(limits.forgetting > 0, energies - decayed, 0)
    return energies, keep, jax.lax.stop_gradient(ridge), decayed < limits.hold


def held(energies: Array, limits: Limits, regularization_floor: Array | None) -> Array:
    """The energies after forgetting, as far as both holds allow it."""
    decayed = hold(limits.forgetting * energies, regularization_floor)
    holds = energies >= FLOOR_SHARE**0.5 * limits.hold
    return at_least(decayed, jnp.where(holds, at_most(energies, limits.hold), 0))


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
