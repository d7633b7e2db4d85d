"""The lattice of a posteriori errors (LRLS)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._math import DType, abs2, at_least, reciprocal, scale, shift
from .._prefix import affine_chain
from .lattice_base import PerStage, Stages
from .protocol import Output, Real
from .row import Row
from .textbook_lattice import TextbookLattice


class PosterioriVariables(eqx.Module):
    correlation: PerStage  # Δ
    ladder_correlation: PerStage  # Δᴰ
    backward: PerStage
    conversion: Float[Array, "*channels taps+1"]
    forward_energy: Float[Array, "*channels taps"]
    backward_energy: Float[Array, "*channels taps"]
    delayed_energy: Float[Array, "*channels taps"]  # B′, kept for reading κᶠ.
    reached: Int[Array, "*channels"]  # The stages that the first sample has reached.

    def stages(self, residual_energy: Array) -> Stages:
        return Stages(
            forward_reflection=scale(self.correlation, reciprocal(self.delayed_energy)),
            backward_reflection=scale(self.correlation.conj(), reciprocal(self.forward_energy)),
            ladder=scale(self.ladder_correlation, reciprocal(self.backward_energy)),
            backward=scale(self.backward, reciprocal(self.conversion[..., :-1])),
            gain=scale(self.backward.conj(), reciprocal(self.backward_energy)),
            backward_energy=self.backward_energy,
            residual_energy=residual_energy,
        )


class PosterioriLatticeRLS(TextbookLattice):
    r"""The least-squares lattice of a posteriori errors (LRLS), at O(taps) a sample.

    Stage $m$ has forward and backward errors $f_m, b_m$, their energies $F_m, B_m$, and a
    conversion factor $\gamma_m$. With a prime for the previous sample, and from $f_0 = b_0 = x$,
    $e_0 = d$, $\gamma_0 = 1$ (Diniz, *Adaptive Filtering*, chapter 7):

    $$\Delta_m = \lambda \Delta'_m + \frac{b'^*_m f_m}{\gamma'_m}, \quad
    \kappa^f_m = \frac{\Delta_m}{B'_m}, \quad \kappa^b_m = \frac{\Delta^*_m}{F_m}, \quad
    f_{m+1} = f_m - \kappa^f_m b'_m, \quad b_{m+1} = b'_m - \kappa^b_m f_m,$$

    $$\Delta^D_m = \lambda \Delta'^D_m + \frac{b^*_m e_m}{\gamma_m}, \quad
    v_m = \frac{\Delta^D_m}{B_m}, \quad e_{m+1} = e_m - v_m b_m.$$

    The order updates $F_{m+1} = F_m - |\Delta_m|^2/B'_m$, $B_{m+1} = B'_m - |\Delta_m|^2/F_m$ and
    $\gamma_{m+1} = \gamma_m - |b_m|^2/B_m$ turn negative under rounding or a changing λ. They are
    computed in the equal forms that subtract nothing:

    $$F_m = \lambda F'_m + \frac{|f_m|^2}{\gamma'_m}, \quad
    B_m = \lambda B'_m + \frac{|b_m|^2}{\gamma_m}, \quad
    \gamma_{m+1} = \gamma'_m \frac{\lambda F'_m}{F_m}.$$

    It solves the problem of `LatticeRLS`, which is faster and loses fewer digits.

    Attributes:
        forgetting: λ in (0, 1], or a `ForgettingPolicy`. Only a constant λ gives least squares.
        regularization: δ, the energies at the start. Left out, it is a tenth of the power with
            which the signal sets in.

    Example:
        ```python
        out = rls.run(rls.PosterioriLatticeRLS(taps=8, forgetting=0.99), x, d)
        forward, backward = out.reflection
        ```
    """

    def fresh(self, regularization: Real, dtype: DType) -> PosterioriVariables:
        zeros, energies = jnp.zeros(self.size, dtype), jnp.full(self.size, regularization)
        return PosterioriVariables(
            correlation=zeros,
            ladder_correlation=zeros,
            backward=zeros,
            conversion=jnp.ones(self.size + 1, energies.dtype),
            forward_energy=energies,
            backward_energy=energies,
            delayed_energy=energies,
            reached=jnp.zeros((), jnp.int32),
        )

    def advance(self, old: PosterioriVariables, row: Row) -> tuple[PosterioriVariables, Output]:
        x, forgetting = row.regressor[0], row.forgetting
        signal_energy = forgetting * old.forward_energy[0] + abs2(x)
        # A stage forgets nothing until the signal can reach it, in place of a start at δ·λ⁻ᵐ.
        factors = jnp.where(jnp.arange(self.size, dtype=jnp.int32) > old.reached, 1, forgetting)
        # The coefficients are correlations over energies, so a lift shrinks them by itself.
        floor = float(jnp.finfo(x.dtype).eps) * signal_energy
        lifted = (forgetting * old.forward_energy < floor).any()
        past_forward = at_least(forgetting * old.forward_energy, floor)
        past_backward = at_least(factors * old.backward_energy, floor)

        past, delayed = scale(old.correlation, forgetting), _a_priori(old.backward, old.conversion)
        forward = _stage_inputs(x, past, old.backward, old.backward_energy, old.conversion)
        correlation = past + delayed.conj() * forward
        forward_energy = past_forward + abs2(forward) * reciprocal(old.conversion[:-1])
        backward_reflection = scale(correlation.conj(), reciprocal(forward_energy))
        backward = shift(old.backward - backward_reflection * forward, x)

        conversion = old.conversion[:-1] * (past_forward * reciprocal(forward_energy))
        conversion = jnp.pad(
            at_least(conversion, jnp.finfo(x.dtype).eps), (1, 0), constant_values=1
        )
        backward_energy = past_backward + abs2(backward) * reciprocal(conversion[:-1])

        past, current = scale(old.ladder_correlation, forgetting), _a_priori(backward, conversion)
        errors = _stage_inputs(row.d, past, backward, backward_energy, conversion)
        ladder_correlation = past + current.conj() * errors

        ladder = scale(old.ladder_correlation, reciprocal(old.backward_energy))
        prediction = (ladder * current).sum()
        error = row.d - prediction
        return PosterioriVariables(
            correlation=correlation,
            ladder_correlation=ladder_correlation,
            backward=backward,
            conversion=conversion,
            forward_energy=forward_energy,
            backward_energy=backward_energy,
            delayed_energy=old.backward_energy,
            reached=jnp.minimum(old.reached + 1, self.size),
        ), Output(
            prediction,
            error,
            scale(error, conversion[-1]),
            reciprocal(conversion[-1]),
            lifted & (old.reached >= self.size),
        )


def _a_priori(backward: PerStage, conversion: Array) -> PerStage:
    return scale(backward, reciprocal(conversion[:-1]))


def _stage_inputs(
    first: Array, past: PerStage, backward: PerStage, energy: Array, conversion: Array
) -> PerStage:
    """The f or e that enters each stage, given λΔ′ as `past`.

    With Δ written out, y − (Δ/B)·b is (γₘ₊₁/γₘ)·y − (λΔ′/B)·b, which is affine in y.
    """
    slopes = conversion[1:] * reciprocal(conversion[:-1])
    return affine_chain(first, slopes, -scale(past, reciprocal(energy)) * backward)[:-1]
