"""The a priori lattice with error feedback."""

import dataclasses

import jax.numpy as jnp

from .._core import guard, lattice
from .._core.lattice import FeedbackCore
from .._core.prefix import running_sum
from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, real_dtype, reciprocal, scale, shift
from .lattice_base import Lattice
from .protocol import Output, Scalar
from .row import Row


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
        return lattice.first_state(self.size, energy, dtype)

    def forecast(self, core: FeedbackCore, row: Row) -> Scalar:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def observe(self, core: FeedbackCore, row: Row) -> tuple[FeedbackCore, Output]:
        # A missing row moves the stages too.
        return self.update(core, row)

    def update(self, core: FeedbackCore, row: Row) -> tuple[FeedbackCore, Output]:
        x = row.regressor[0]
        core, guarded = lattice.forget(
            core, x, row.forgetting, row.seen, settings_of(self, x.dtype)
        )

        next_forward, next_backward, predictions = lattice.propagate(core, x)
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

    @property
    def _limits_prediction(self) -> bool:
        return self.regularization is None


def settings_of(filter: LatticeRLS, dtype: DType) -> lattice.Settings:
    real, eps = real_dtype(dtype), float(jnp.finfo(dtype).eps)
    restart, leap = jnp.asarray([eps, eps], real)
    if filter.regularization is not None:
        has_prior = filter.regularization > 0
        restart = jnp.where(has_prior, 0.1 * max(1, filter.size / 64), restart)
        leap = jnp.where(has_prior, 0, leap)
    return lattice.Settings(
        filter.regularization_floor, filter._limits_prediction, eps / 100, restart, leap
    )
