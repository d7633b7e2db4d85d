"""Withholding a prediction that would be mostly noise.

Least squares with no prior fits its first rows exactly, noise and all, and does the same after a
quiet stretch. The next prediction can then be far larger than d ever was. The filter knows when:
its prediction has the variance σ²·xᵀPx*. Only what is reported changes; the state stays exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._math import abs2, at_least, at_most, scale

# A prediction is withheld only if its variance is at least this many times that of the noise,
LEAST_SPREAD = 9.0
# if its standard deviation exceeds the peak of |d| over this,
PEAK_DEVIATIONS = 3.0
# and if it lies within this many standard deviations of the fallback.
SIGNIFICANT_DEVIATIONS = 6.0
# A row whose `variance` is beyond this is fitted all but exactly, and tells nothing of the noise.
EXACT_FIT = 100.0

Values = Float[Array, "*channels"]


class Noise(NamedTuple):
    """What the earlier rows tell of the noise and of d."""

    residual_energy: Values
    redundancy: Values  # The rows that have measured the noise, faded like their energy.
    peak: Values  # The largest |d|² so far.


class Reach(NamedTuple):
    """How far weights can be trusted with rows that come later, when their P is gone."""

    reach: Values  # The largest ‖x‖².
    input_energy: Values  # The mean of R's diagonal.


def noise_of(core: Any) -> Noise:
    return Noise(core.residual_energy, core.redundancy, core.peak)


def limit(prediction: Array, fallback: Any, spread: Values, weight: Values, noise: Noise) -> Array:
    """The prediction, or else the fallback. `spread` is xᵀPx*, with P from before the sample."""
    change = jax.lax.stop_gradient(prediction - fallback)
    spread, weight, noise = jax.lax.stop_gradient((spread, weight, noise))
    return jnp.where(_is_noise(change, spread, weight, noise), fallback, prediction)


def _is_noise(change: Array, spread: Values, weight: Values, noise: Noise) -> Bool[Array, "..."]:
    rows = at_least(noise.redundancy, 2)
    # Few rows may underestimate σ² by far, as the tails of Student's t distribution show.
    variance = noise.residual_energy / rows * spread * (1 + 6 / rows) ** 2
    harmless = PEAK_DEVIATIONS**2 * variance <= noise.peak
    significant = SIGNIFICANT_DEVIATIONS**2 * variance <= abs2(change)
    uncertain = jnp.where(weight > 0, weight, 1) * spread > LEAST_SPREAD
    return uncertain & ~((noise.redundancy > 2) & (harmless | significant))


def track(noise: Noise, d: Array, variance: Values, forgetting: Values, counts: Array) -> dict:
    """`redundancy` and `peak` after a row."""
    power = jnp.where(counts, abs2(d), 0)
    # Digital silence in d has no noise.
    measures = ((power > 0) & (variance < EXACT_FIT)).astype(power.dtype)
    redundancy, peak = forgetting * noise.redundancy + measures, at_least(noise.peak, power)
    return jax.lax.stop_gradient({"redundancy": redundancy, "peak": peak})


def track_reach(
    old: Reach, noise: Noise, power: Values, forgetting: Values, weight: Values, variance: Values
) -> Reach:
    """After a row whose entries have this mean power. `noise` includes the row.

    xᵀPx* is taken to be ‖x‖² over the input's energy. Weights that the row itself found too
    uncertain are trusted with nothing.
    """
    info, rows, entering = jnp.finfo(power.dtype), noise.redundancy, weight * power
    energy = jnp.where(entering > 0, forgetting, 1) * old.input_energy + entering
    harmless = weight * noise.peak * rows * (rows / (rows + 6)) ** 2
    harmless /= PEAK_DEVIATIONS**2 * noise.residual_energy + info.tiny
    most = at_most(at_least(jnp.where(rows > 2, harmless, 0), LEAST_SPREAD), 1 / info.eps)
    reach = at_most(energy / weight * most, 1 / info.tiny)
    # The energy of an onset is at first in few directions.
    reach = jnp.where(weight * variance < EXACT_FIT, reach, old.reach)
    reach = jnp.where(weight * variance - 1 <= most, reach, 0)
    return jax.lax.stop_gradient(Reach(jnp.where(entering > 0, reach, old.reach), energy))


def exact_error(signals: Any, weight: Any = 1) -> Array:
    """d − wᵀx, from the reported signals of rows with this weight."""
    variance = jnp.where(jnp.isfinite(signals.variance), signals.variance, 1) * weight
    if signals.error.ndim > variance.ndim:  # There are several outputs.
        variance, weight = variance[..., None], jnp.broadcast_to(weight, variance.shape)[..., None]
    uncertain = variance > LEAST_SPREAD
    rescaled = scale(jnp.where(uncertain, signals.posterior_error, 0), variance)
    # A row of weight 0 changes nothing, so its error is the same after the update.
    return jnp.where(
        uncertain, rescaled, jnp.where(weight > 0, signals.error, signals.posterior_error)
    )
