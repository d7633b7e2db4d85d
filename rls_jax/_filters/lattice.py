"""The a priori lattice with error feedback."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, real_dtype, reciprocal, running_sum, scale, shift
from . import guard
from .lattice_base import Lattice, LatticeCore, PerStage, Stages
from .protocol import Output, Scalar
from .recursion import Row


class FeedbackCore(LatticeCore):
    forward_reflection: PerStage
    backward_reflection: PerStage
    ladder: PerStage
    backward: PerStage
    gain: PerStage
    conversion: Float[Array, "*channels taps"]
    forward_energy: Float[Array, "*channels taps"]
    backward_energy: Float[Array, "*channels taps"]
    signal_energy: Float[Array, "*channels"]  # Zero until a default δ has been set.
    faded: Float[Array, "*channels"]
    residual_energy: Float[Array, "*channels"]
    reached: Int[Array, "*channels"]  # The stages that the first nonzero sample has reached.
    sounding: Int[Array, "*channels"]  # The samples until the last nonzero one leaves the filter.

    def stages(self) -> Stages:
        return Stages(*(getattr(self, name) for name in Stages._fields))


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
        regularization: δ. Left out, it is a tenth of the power of the first nonzero sample.
        regularization_floor: Regularization that does not fade: no energy falls below it.

    Example:
        ```python
        out = rls.run(rls.LatticeRLS(taps=32, forgetting=0.999), x, d)
        best_order = jnp.argmax(out.residual_energies < 1.1 * out.residual_energies[-1])
        ```
    """

    regularization_floor: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    def start(self, dtype: DType) -> FeedbackCore:
        real = real_dtype(dtype)
        energy = guard.first_energy(self.regularization, real)
        energies = jnp.full(self.size, jnp.where(energy == 0, 1, energy))
        zeros, count = jnp.zeros(self.size, dtype), jnp.zeros((), jnp.int32)
        return FeedbackCore(
            forward_reflection=zeros,
            backward_reflection=zeros,
            ladder=zeros,
            backward=zeros,
            gain=zeros,
            conversion=jnp.ones(self.size, real),
            forward_energy=energies,
            backward_energy=energies,
            signal_energy=energy,
            faded=jnp.ones((), real),
            residual_energy=jnp.zeros((), real),
            reached=count,
            sounding=count,
        )

    def forecast(self, core: FeedbackCore, row: Row) -> Scalar:
        return _propagate(core, row.regressor[0])[-1][-1]

    def update(self, core: FeedbackCore, row: Row) -> tuple[FeedbackCore, Output]:
        x = row.regressor[0]
        power = abs2(x)
        audible = power >= guard.quietest(power.dtype)
        sounding = jnp.where(audible, self.size, jnp.maximum(core.sounding - 1, 0))
        factor = jnp.where((sounding == 0) & ~row.seen, 1, row.forgetting)
        forgetting, faded = guard.fade(core.faded, sounding == 0, factor)
        signal_energy = jnp.where(
            audible, forgetting * core.signal_energy + power, core.signal_energy
        )

        def forget(energies: Array, factors: Array) -> tuple[Array, Array]:
            first = jnp.where(audible, guard.DEFAULT_SHARE * power, 1)
            energies = jnp.where(core.signal_energy == 0, first, energies)
            return guard.lift(energies * factors, signal_energy, self.regularization_floor)

        # A stage forgets nothing while it waits for the signal. That stands in for a start at
        # δ·λ⁻ᵐ, which would overflow.
        waiting = (core.reached > 0) & (jnp.arange(self.size, dtype=jnp.int32) >= core.reached)
        forward_energy, forward_lifted = forget(core.forward_energy, forgetting)
        backward_energy, lifted = forget(core.backward_energy, jnp.where(waiting, 1, forgetting))

        next_forward, next_backward, predictions = _propagate(core, x)
        forward, backward = shift(next_forward, x), shift(next_backward, x)
        forward_energy += core.conversion * abs2(forward)
        forward_gain = scale(forward.conj(), core.conversion * reciprocal(forward_energy))

        weighted = scale(backward.conj(), reciprocal(backward_energy))
        variances = 1 + running_sum((backward * weighted).real)
        next_conversion = reciprocal(variances)
        conversion, gain = shift(next_conversion, 1), scale(weighted, next_conversion)
        errors = row.d - predictions
        posterior_error = scale(errors[-1], next_conversion[-1])

        guarded = (forward_lifted | lifted) & (core.reached >= self.size) | (~audible & (x != 0))
        started = (core.reached > 0) | audible
        return FeedbackCore(
            forward_reflection=core.forward_reflection + core.gain * next_forward,
            backward_reflection=core.backward_reflection + forward_gain * next_backward,
            ladder=core.ladder + gain * errors,
            backward=backward,
            gain=gain,
            conversion=conversion,
            forward_energy=forward_energy,
            backward_energy=backward_energy + conversion * abs2(backward),
            signal_energy=signal_energy,
            faded=faded,
            residual_energy=forgetting * core.residual_energy
            + next_conversion[-1] * abs2(errors[-1]),
            reached=jnp.minimum(core.reached + started.astype(jnp.int32), self.size),
            sounding=sounding,
        ), Output(predictions[-1], errors[-1], posterior_error, variances[-1], guarded)


def _propagate(core: FeedbackCore, x: Scalar) -> tuple[PerStage, PerStage, PerStage]:
    """What leaves each stage: f, b and the prediction so far.

    A priori errors use only the previous coefficients, so no stage waits for the one before it.
    """
    next_forward = x - running_sum(core.forward_reflection * core.backward)
    next_backward = core.backward - core.backward_reflection * shift(next_forward, x)
    return next_forward, next_backward, running_sum(core.ladder * shift(next_backward, x))
