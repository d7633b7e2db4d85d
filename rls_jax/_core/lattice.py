"""The state of `LatticeRLS`, its guard, and the way of a sample through its stages."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._math import DType, abs2, scale, shift
from . import guard
from .prefix import running_sum
from .stages import LatticeCore, PerStage, Stages

# The floor is this much lower in the first 2·taps rows, whose exact fit leaves tiny energies.
STARTING_SHARE = 1e-4


class FeedbackCore(LatticeCore):
    forward_reflection: PerStage
    backward_reflection: PerStage
    ladder: PerStage
    backward: PerStage
    gain: PerStage
    conversion: Float[Array, "*channels taps"]
    forward_energy: Float[Array, "*channels taps"]
    backward_energy: Float[Array, "*channels taps"]
    ridge: Float[Array, "*channels"]  # The most that the floor for rounding has added to an energy.
    signal_energy: Float[
        Array, "*channels"
    ]  # Zero until the signal has been nonzero, unless δ is given.
    faded: Float[Array, "*channels"]
    residual_energy: Float[Array, "*channels"]
    reached: Int[Array, "*channels"]  # The samples since the start, counted up to twice the taps.
    sounding: Int[Array, "*channels"]  # The samples until the last nonzero one leaves the filter.
    redundancy: Float[Array, "*channels"]  # Unused, but part of saved states and programs.
    peak: Float[Array, "*channels"]  # The largest |d|² so far, if predictions are limited.

    remedy: ClassVar[str] = guard.FLOOR_REMEDY

    def stages(self) -> Stages:
        return Stages(*(getattr(self, name) for name in Stages._fields))

    @property
    def shrinkage(self) -> Float[Array, "*channels"]:
        full = self.reached >= self.ladder.shape[-1]
        return jnp.where(full, self.ridge / self.backward_energy.min(-1), jnp.nan)

    @property
    def error_estimate(self) -> Float[Array, "*channels"]:
        return self.shrinkage


class Settings(NamedTuple):
    """Those of `LatticeRLS` that the recursion needs beside its state."""

    regularization_floor: Array | None
    limits_prediction: bool
    # Of the signal's energy. At the share of `RLS`, oversampled speech would be disturbed.
    rounding_share: Any
    # Of a sample's power: the δ of a fresh start, which must prevent a burst if the limiter does
    # not; and the past that is so weak that it is dropped.
    restart_share: Any
    leap_share: Any


def first_state(size: int, energy: Float[Array, ""], dtype: DType) -> FeedbackCore:
    """`energy` is δ. Zero leaves it to the first sample."""
    real = energy.dtype
    energies = jnp.full(size, jnp.where(energy == 0, 1, energy))
    zeros, count = jnp.zeros(size, dtype), jnp.zeros((), jnp.int32)
    return FeedbackCore(
        forward_reflection=zeros,
        backward_reflection=zeros,
        ladder=zeros,
        backward=zeros,
        gain=zeros,
        conversion=jnp.ones(size, real),
        forward_energy=energies,
        backward_energy=energies,
        ridge=jnp.zeros((), real),
        signal_energy=energy,
        faded=jnp.ones((), real),
        residual_energy=jnp.zeros((), real),
        reached=count,
        sounding=count,
        redundancy=jnp.zeros((), real),
        peak=jnp.zeros((), real),
    )


def propagate(core: FeedbackCore, x: Inexact[Array, ""]) -> tuple[PerStage, PerStage, PerStage]:
    """What leaves each stage: f, b and the prediction so far.

    A priori errors use only the previous coefficients, so no stage waits for the one before it.
    """
    next_forward = x - running_sum(core.forward_reflection * core.backward)
    next_backward = core.backward - core.backward_reflection * shift(next_forward, x)
    return next_forward, next_backward, running_sum(core.ladder * shift(next_backward, x))


def forget(
    core: FeedbackCore,
    x: Inexact[Array, ""],
    forgetting: Float[Array, ""],
    seen: Bool[Array, ""],
    settings: Settings,
) -> tuple[FeedbackCore, Bool[Array, ""]]:
    """The core as the sample meets it, and whether rounding made the guard act."""
    size, power = len(core.ladder), abs2(x)
    audible = power >= guard.quietest(power.dtype)
    sounding = jnp.where(audible, size, jnp.maximum(core.sounding - 1, 0))
    forgetting = jnp.where((sounding == 0) & ~seen, 1, forgetting)
    factor, faded = guard.fade(core.faded, sounding == 0, forgetting, guard.SILENT_FADE)
    past = factor * core.signal_energy
    # Lifting the energies breaks the shift structure, which only forgetting would heal. So a
    # lattice starts afresh when its whole past is lost in the rounding of one sample.
    restart = (
        (core.signal_energy == 0)
        | guard.forgets_all(factor)
        | (audible & (past < settings.leap_share * power))
    )
    resting = jnp.where(restart, 0, core.signal_energy)
    signal_energy = jnp.where(audible, past + power, resting)
    signal_energy = jax.lax.stop_gradient(signal_energy)

    # A stage forgets nothing while it waits for the signal. That stands in for a start at
    # δ·λ⁻ᵐ, which would overflow.
    waiting = (core.reached > 0) & (jnp.arange(size, dtype=jnp.int32) >= core.reached)
    forward = factor * core.forward_energy
    backward = jnp.where(waiting, 1, factor) * core.backward_energy
    starting = restart | (core.reached < 2 * size)
    rounding = jnp.where(sounding > 0, settings.rounding_share * signal_energy, 0)
    rounding = jnp.where(starting, STARTING_SHARE * rounding, rounding)
    least = guard.hold(jnp.minimum(forward, backward).min(), settings.regularization_floor)
    rounded = (least < rounding) & ~restart
    # Until the signal is excited, the energies are a placeholder.
    renewed = jnp.where(audible, settings.restart_share * power, 1)

    def limit(energies: Array) -> tuple[Array, Array]:
        held = guard.hold(jnp.where(restart, renewed, energies), settings.regularization_floor)
        energies, keep = guard.lift(held, rounding)
        return energies, jnp.where(restart, 0, keep)

    (forward, forward_keep), (backward, backward_keep) = limit(forward), limit(backward)
    reached = jnp.where(restart, 0, core.reached)
    started = (reached > 0) | audible
    ridge = jnp.where(restart, 0, jnp.where(rounded, rounding, factor * core.ridge))
    guarded = (rounded & ~starting) | (~audible & (x != 0))
    core = dataclasses.replace(
        core,
        forward_reflection=scale(core.forward_reflection, backward_keep),
        backward_reflection=scale(core.backward_reflection, forward_keep),
        ladder=scale(core.ladder, backward_keep),
        backward=jnp.where(restart, 0, core.backward),
        gain=scale(core.gain, backward_keep),
        conversion=jnp.where(restart, 1, core.conversion),
        forward_energy=forward,
        backward_energy=backward,
        ridge=jax.lax.stop_gradient(ridge),
        signal_energy=signal_energy,
        faded=faded,
        residual_energy=factor * core.residual_energy,
        reached=jnp.minimum(reached + started.astype(jnp.int32), 2 * size),
        sounding=sounding,
    )
    return core, guarded
