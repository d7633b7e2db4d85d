"""The a priori lattice with error feedback."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, real_dtype, reciprocal, scale, shift
from .._prefix import running_sum
from . import guard
from .lattice_base import Lattice, LatticeCore, PerStage, Stages
from .protocol import Output, Scalar
from .row import Row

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


class LatticeRLS(Lattice):
    r"""Exact recursive least squares at O(taps) a sample: the choice for long filters.

    The a priori lattice with error feedback (Ling, Manolakis and Proakis, 1986). Stage $m$ has
    forward and backward errors $f_m, b_m$, their energies $F_m, B_m$, and a conversion factor
    $\gamma_m$. With a prime for the previous sample,

    $$f_{m+1} = f_m - \kappa^f_m b'_m, \quad b_{m+1} = b'_m - \kappa^b_m f_m, \quad
    e_{m+1} = e_m - v_m b_m,$$

    $$\kappa^f_m \mathrel{+}= \frac{\gamma'_m b'^*_m}{B'_m} f_{m+1}, \quad
    \kappa^b_m \mathrel{+}= \frac{\gamma'_m f^*_m}{F_m} b_{m+1}, \quad
    v_m \mathrel{+}= \frac{\gamma_m b^*_m}{B_m} e_{m+1}.$$

    It solves the problem of `RLS` with R(0) = δ·diag(1, λ⁻¹, λ⁻², …). A missing row counts as one
    that confirms the present weights.

    Attributes:
        forgetting: λ in (0, 1], or a `ForgettingPolicy`. Keep 1/(1 − λ) well above the taps.
        regularization: δ. Left out, the weights are those of plain least squares, and an
            uncertain prediction that exceeds every earlier |d| is limited.
        regularization_floor: Regularization that does not fade: no energy falls below it.

    Example:
        ```python
        out = rls.run(rls.LatticeRLS(taps=32, forgetting=0.999), x, d)
        best_order = jnp.argmax(out.residual_energies < 1.1 * out.residual_energies[-1])
        ```
    """

    regularization_floor: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    def start(self, dtype: DType) -> FeedbackCore:
        energy = guard.first_energy(self.regularization, real_dtype(dtype))
        return first_state(self.size, energy, dtype)

    def forecast(self, core: FeedbackCore, row: Row) -> Scalar:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def observe(self, core: FeedbackCore, row: Row) -> tuple[FeedbackCore, Output]:
        # A missing row moves the stages too.
        return self.update(core, row)

    def update(self, core: FeedbackCore, row: Row) -> tuple[FeedbackCore, Output]:
        x = row.regressor[0]
        core, guarded = forget(core, x, row.forgetting, row.seen, settings_of(self, x.dtype))

        next_forward, next_backward, predictions = propagate(core, x)
        forward, backward = shift(next_forward, x), shift(next_backward, x)
        forward_energy = core.forward_energy + core.conversion * abs2(forward)
        forward_gain = scale(forward.conj(), core.conversion * reciprocal(forward_energy))

        weighted = scale(backward.conj(), reciprocal(core.backward_energy))
        variances = 1 + running_sum((backward * weighted).real)
        next_conversion = reciprocal(variances)
        conversion, gain = shift(next_conversion, 1), scale(weighted, next_conversion)
        prediction, variance = predictions[-1], variances[-1]
        errors = jnp.where(row.seen, row.d, prediction) - predictions
        posterior_error = scale(errors[-1], next_conversion[-1])

        return dataclasses.replace(
            core,
            forward_reflection=core.forward_reflection + core.gain * next_forward,
            backward_reflection=core.backward_reflection + forward_gain * next_backward,
            ladder=core.ladder + gain * errors,
            backward=backward,
            gain=gain,
            conversion=conversion,
            forward_energy=forward_energy,
            backward_energy=core.backward_energy + conversion * abs2(backward),
            residual_energy=core.residual_energy + next_conversion[-1] * abs2(errors[-1]),
        ), Output(prediction, row.d - prediction, posterior_error, variance, guarded)

    def _diffuse_variance(self, dtype: DType) -> Any:
        return guard.diffuse_variance(self, dtype)

    @property
    def _limits_prediction(self) -> bool:
        return self.regularization is None


def settings_of(filter: LatticeRLS, dtype: DType) -> Settings:
    real, eps = real_dtype(dtype), float(jnp.finfo(dtype).eps)
    restart, leap = jnp.asarray([eps, eps], real)
    if filter.regularization is not None:
        has_prior = filter.regularization > 0
        restart = jnp.where(has_prior, 0.1 * max(1, filter.size / 64), restart)
        leap = jnp.where(has_prior, 0, leap)
    return Settings(
        filter.regularization_floor, filter._limits_prediction, eps / 100, restart, leap
    )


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
    active = power >= guard.quietest(power.dtype)
    hangover = jnp.where(active, size, jnp.maximum(core.sounding - 1, 0))
    forgetting = jnp.where((hangover == 0) & ~seen, 1, forgetting)
    factor, silent_decay = guard.fade(core.faded, hangover == 0, forgetting, guard.SILENT_FADE)
    past = factor * core.signal_energy
    # Lifting the energies breaks the shift structure, which only forgetting would heal. So a
    # lattice starts afresh when its whole past is lost in the rounding of one sample.
    restart = (
        (core.signal_energy == 0)
        | guard.forgets_all(factor)
        | (active & (past < settings.leap_share * power))
    )
    resting = jnp.where(restart, 0, core.signal_energy)
    signal_energy = jnp.where(active, past + power, resting)
    signal_energy = jax.lax.stop_gradient(signal_energy)

    # A stage forgets nothing while it waits for the signal. That stands in for a start at
    # δ·λ⁻ᵐ, which would overflow.
    waiting = (core.reached > 0) & (jnp.arange(size, dtype=jnp.int32) >= core.reached)
    forward = factor * core.forward_energy
    backward = jnp.where(waiting, 1, factor) * core.backward_energy
    starting = restart | (core.reached < 2 * size)
    rounding = jnp.where(hangover > 0, settings.rounding_share * signal_energy, 0)
    rounding = jnp.where(starting, STARTING_SHARE * rounding, rounding)
    least = guard.hold(jnp.minimum(forward, backward).min(), settings.regularization_floor)
    rounded = (least < rounding) & ~restart
    # Until the signal is excited, the energies are a placeholder.
    renewed = jnp.where(active, settings.restart_share * power, 1)

    def limit(energies: Array) -> tuple[Array, Array]:
        held = guard.hold(jnp.where(restart, renewed, energies), settings.regularization_floor)
        energies, keep = guard.lift(held, rounding)
        return energies, jnp.where(restart, 0, keep)

    (forward, forward_keep), (backward, backward_keep) = limit(forward), limit(backward)
    reached = jnp.where(restart, 0, core.reached)
    started = (reached > 0) | active
    ridge = jnp.where(restart, 0, jnp.where(rounded, rounding, factor * core.ridge))
    guarded = (rounded & ~starting) | (~active & (x != 0))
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
        faded=silent_decay,
        residual_energy=factor * core.residual_energy,
        reached=jnp.minimum(reached + started.astype(jnp.int32), 2 * size),
        sounding=hangover,
    )
    return core, guarded
