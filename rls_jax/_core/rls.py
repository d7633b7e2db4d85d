"""What `RLS` does to its state before and after the rotations of a sample."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._math import abs2, at_least, matmul, reciprocal, scale
from . import givens, guard
from .givens import Vector
from .rls_state import RLSCore

Numbers = Inexact[Array, "*channels"]
Reals = Float[Array, "*channels"]


def first_state(weights: Vector, energy: Float[Array, "..."], taps: int | None) -> RLSCore:
    """`energy` is δ, for all weights or for each. Zero leaves it to the first sample."""
    size, zero = len(weights), jnp.zeros((), energy.dtype)
    signals = size // (taps or 1)
    return RLSCore(
        rhs=weights,
        triangle=jnp.zeros((size, size), weights.dtype),
        energies=jnp.full(size, jnp.where(energy == 0, 1, energy)),
        ridge=jnp.full(size, zero),
        signal_energy=jnp.full(signals, guard.least_by_signal(energy, taps)),
        ceiling=jnp.full(signals, zero),
        faded=jnp.ones(signals, energy.dtype),
        residual_energy=zero,
        degrees=zero,
        rows=jnp.zeros((), jnp.int32),
        redundancy=zero,
        peak=zero,
    )


def forget(
    core: RLSCore,
    x: Vector,
    forgetting: Float[Array, "..."],
    weight: Float[Array, ""],
    elapsed: Bool[Array, ""] | None,
    initial_weights: Vector,
    settings: guard.Settings,
) -> tuple[RLSCore, Bool[Array, ""]]:
    """The state as the sample meets it, and whether rounding made the guard act."""
    taps = settings.taps
    lines = x.reshape(taps or 1, -1)
    # Taken by a product, these round alike however XLA fuses what is around them.
    picks = jnp.asarray([np.eye(1, len(lines))[0], np.ones(len(lines))], weight.dtype)
    newest, total = matmul(picks, abs2(lines))
    least = guard.least_by_signal(forgetting, taps)
    sample = guard.input_power(newest, total, lines[0] != 0, least, weight[None], taps)
    level = guard.Level(core.signal_energy, core.ceiling, core.faded)
    level, limits, underflowed = guard.track_level(
        level, sample._replace(elapsed=elapsed), settings
    )
    limits = jax.tree.map(lambda a: jnp.tile(a, taps or 1), limits)
    if forgetting.ndim:
        # A weight's own factor gives way where its signal's is held, or is zero.
        own = at_least(forgetting, limits.forgetting)
        limits = limits._replace(forgetting=jnp.where(limits.forgetting > 0, own, 0))
        core = _scaled_per_weight(core, limits, settings.regularization_floor)
    energies, keep, ridge, rounded = guard.limit(
        core.energies, core.ridge, limits, settings.regularization_floor
    )
    core = dataclasses.replace(
        core,
        triangle=scale(jnp.triu(core.triangle, 1), keep[:, None]),
        rhs=guard.shrink(core.rhs, keep, initial_weights),
        energies=energies,
        ridge=ridge,
        **level._asdict(),
    )
    return core, (rounded.any() & (core.rows >= len(x))) | underflowed.any()


def _scaled_per_weight(core: RLSCore, limits: guard.Limits, floor: Array | None) -> RLSCore:
    """Follow what each energy really fades by. Otherwise T would grow where one is held."""
    excited, faded = limits.forgetting > 0, limits.forgetting * core.energies
    held = guard.held(core.energies, limits, floor)
    floored = excited & (faded < held) & (held < core.energies)
    otherwise = jnp.where(floored, held * reciprocal(jnp.where(floored, core.energies, 1)), 1)
    factors = jnp.where(excited & (faded >= held), limits.forgetting, otherwise)
    triangle, rhs = givens.scale_per_weight(jnp.triu(core.triangle, 1), core.rhs, factors)
    return dataclasses.replace(core, triangle=triangle, rhs=rhs)


def accumulate(
    core: RLSCore, error: Numbers, variance: Reals, forgetting: Reals, weight: Reals, size: int
) -> tuple[RLSCore, Numbers]:
    """Add a sample to the cost and counts. Also gives the a posteriori error."""
    posterior_error = scale(error, reciprocal(variance))
    cost = (scale(error.conj(), weight) * posterior_error).real
    # No data could determine the weights in fewer rows than there are weights.
    counts, enough = weight > 0, core.rows >= size
    core = dataclasses.replace(
        core,
        residual_energy=forgetting * core.residual_energy + cost,
        degrees=forgetting * core.degrees + (counts & enough).astype(cost.dtype),
        rows=core.rows + (counts & ~enough).astype(jnp.int32),
    )
    return core, posterior_error
