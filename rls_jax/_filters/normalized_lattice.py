"""The normalized lattice (NLRLS)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import DType, abs2, at_least, reciprocal, scale, shift
from .._prefix import affine_chain, running_product
from . import guard
from .lattice_base import PerStage, Stages
from .protocol import Output, Real
from .row import Row
from .textbook_lattice import TextbookLattice


class Angle(NamedTuple):
    """A normalized variable a, beside c(a) = √(1 − |a|²), which a cannot give once it nears 1."""

    sine: Inexact[Array, "*channels stages"]
    cosine: Float[Array, "*channels stages"]

    @property
    def tangent(self) -> Inexact[Array, "*channels stages"]:
        return scale(self.sine, reciprocal(self.cosine))


class NormalizedVariables(eqx.Module):
    correlation: Angle  # Δ̄
    ladder_correlation: Angle  # Δ̄ᴰ
    backward: Angle  # b̄
    input_energy: Float[Array, "*channels"]  # σₓ²
    desired_energy: Float[Array, "*channels"]  # σ_d²
    delayed_energy: Float[Array, "*channels taps"]  # B′. It only gives `stages` their units.

    @property
    def backward_energy(self) -> Float[Array, "*channels taps"]:
        energies = self.delayed_energy * self.correlation.cosine**2
        energies = jnp.concatenate([self.input_energy[..., None], energies[..., :-1]], -1)
        return at_least(energies, jnp.finfo(energies.dtype).tiny)

    def stages(self, residual_energy: Array) -> Stages:
        forward = jnp.sqrt(self.input_energy)[..., None] * _before(self.correlation.cosine)
        desired = jnp.sqrt(self.desired_energy)[..., None] * _before(self.ladder_correlation.cosine)
        backward, delayed = jnp.sqrt(self.backward_energy), jnp.sqrt(self.delayed_energy)
        root_conversion = _before(self.backward.cosine)
        return Stages(
            forward_reflection=scale(self.correlation.sine, forward * reciprocal(delayed)),
            backward_reflection=scale(self.correlation.sine.conj(), delayed * reciprocal(forward)),
            ladder=scale(self.ladder_correlation.sine, desired * reciprocal(backward)),
            backward=scale(self.backward.sine, backward * reciprocal(root_conversion)),
            gain=scale(self.backward.sine.conj(), root_conversion * reciprocal(backward)),
            backward_energy=self.backward_energy,
            residual_energy=residual_energy,
        )


class NormalizedLatticeRLS(TextbookLattice):
    r"""The normalized least-squares lattice (NLRLS), whose variables stay within [−1, 1].

    The errors start as $\bar f_0 = \bar b_0 = x/\sigma_x$ and $\bar e_0 = d/\sigma_d$, where
    $\sigma^2$ is a signal's weighted energy. With $c(a) = \sqrt{1 - |a|^2}$ and a prime for the
    previous sample (Diniz, *Adaptive Filtering*, chapter 7):

    $$\bar\Delta_m = \bar\Delta'_m\, c(\bar b'_m)\, c(\bar f_m) + \bar b'^*_m \bar f_m, \quad
    \bar f_{m+1} = \frac{\bar f_m - \bar\Delta_m \bar b'_m}{c(\bar\Delta_m)\, c(\bar b'_m)}, \quad
    \bar b_{m+1} = \frac{\bar b'_m - \bar\Delta^*_m \bar f_m}{c(\bar\Delta_m)\, c(\bar f_m)},$$

    $$\bar\Delta^D_m = \bar\Delta'^D_m\, c(\bar b_m)\, c(\bar e_m) + \bar b^*_m \bar e_m, \quad
    \bar e_{m+1} = \frac{\bar e_m - \bar\Delta^D_m \bar b_m}{c(\bar\Delta^D_m)\, c(\bar b_m)}.$$

    Each error is computed as $t = \bar f / c(\bar f)$, for which its equation reads
    $t_{m+1} = (t_m\, c(\bar b'_m) - \bar\Delta'_m \bar b'_m) / c(\bar\Delta'_m)$. That is affine,
    so no stage waits for the one before it. The results are in the units of d, and are those of
    `LatticeRLS`. A sample costs O(taps), with square roots.

    Attributes:
        forgetting: λ in (0, 1], or a `ForgettingPolicy`. Only a constant λ gives least squares.
        regularization: δ, which is σₓ² at the start. Left out, it is a tenth of the power with
            which the signal sets in.

    Example:
        ```python
        out = rls.run(rls.NormalizedLatticeRLS(taps=8, forgetting=0.99), x, d)
        explained = 1 - out.residual_energies / out.residual_energies[0]
        ```
    """

    def fresh(self, regularization: Real, dtype: DType) -> NormalizedVariables:
        real = regularization.dtype
        zero = Angle(jnp.zeros(self.size, dtype), jnp.ones(self.size, real))
        return NormalizedVariables(
            correlation=zero,
            ladder_correlation=zero,
            backward=zero,
            input_energy=regularization,
            desired_energy=jnp.asarray(guard.quietest(real), real),
            delayed_energy=jnp.full(self.size, regularization),
        )

    def advance(self, old: NormalizedVariables, row: Row) -> tuple[NormalizedVariables, Output]:
        x, d = row.regressor[0], row.d
        input_energy = _past_energy(row.forgetting * old.input_energy, x)
        first = scale(x, reciprocal(jnp.sqrt(input_energy)))
        correlation, forward = _regress(first, old.backward, old.correlation)
        mirrored = old.correlation._replace(sine=old.correlation.sine.conj())
        slopes, offsets = _stage_map(forward, mirrored)
        backward = _from_tangent(shift(scale(old.backward.tangent, slopes) + offsets, first))

        # σ_d is only a unit. Where it is raised, Δ̄ᴰ is lowered to match, so d needs no δ.
        decayed = row.forgetting * old.desired_energy
        desired_energy = _past_energy(decayed, d)
        inverse_unit, unit = reciprocal(jnp.sqrt(desired_energy)), jnp.sqrt(decayed)
        ladder = old.ladder_correlation
        lowered = jnp.where(desired_energy == decayed, 1, unit * inverse_unit)
        ladder_correlation, _ = _regress(
            scale(d, inverse_unit), backward, ladder._replace(sine=scale(ladder.sine, lowered))
        )

        # Back to signal units: γ is the product of c(b̄)², and each stage keeps c(Δ̄ᴰ) of σ_d.
        growth = running_product(reciprocal(backward.cosine))
        terms = scale(ladder.sine * backward.sine, unit * _before(ladder.cosine) * growth)
        prediction, variance = terms.sum(), growth[-1] ** 2
        error = d - prediction
        return NormalizedVariables(
            correlation=correlation,
            ladder_correlation=ladder_correlation,
            backward=backward,
            input_energy=input_energy + abs2(x),
            desired_energy=desired_energy + abs2(d),
            delayed_energy=old.backward_energy,
        ), Output(prediction, error, scale(error, reciprocal(variance)), variance)


def _regress(first: Array, backward: Angle, old: Angle) -> tuple[Angle, Angle]:
    """Take the backward errors out of f̄ or ē. Returns the new Δ̄, and what entered each stage."""
    errors = _from_tangent(affine_chain(first, *_stage_map(backward, old)))
    entering = Angle(errors.sine[:-1], errors.cosine[:-1])
    sine = scale(old.sine, backward.cosine * entering.cosine) + backward.sine.conj() * entering.sine
    # c(Δ̄)² is the share of the energy that a stage leaves, and c(f̄)² the share that is old.
    cosine = old.cosine * entering.cosine * reciprocal(errors.cosine[1:])
    return _angle(sine, at_least(cosine, jnp.finfo(cosine.dtype).eps)), entering


def _stage_map(other: Angle, old: Angle) -> tuple[Array, PerStage]:
    """The slope and the offset by which each stage maps the tangent of an error."""
    secant = reciprocal(old.cosine)
    return other.cosine * secant, -scale(old.sine * other.sine, secant)


def _from_tangent(tangent: Array) -> Angle:
    return _angle(tangent, jnp.ones_like(tangent.real))


def _angle(opposite: Array, adjacent: Array) -> Angle:
    inverse = reciprocal(jnp.sqrt(abs2(opposite) + adjacent**2))
    sine, cosine = scale(opposite, inverse), adjacent * inverse
    # Rounding must not carry either past 1.
    limit = 1 - 2 * float(jnp.finfo(inverse.dtype).eps)
    sine = jnp.where(abs2(sine) > limit, sine * limit, sine)
    return Angle(sine, cosine - jax.lax.stop_gradient(at_least(cosine - 1, 0)))


def _past_energy(decayed: Real, sample: Array) -> Real:
    """λσ², raised where it is too small to be told from zero beside the sample."""
    floor = float(jnp.finfo(decayed.dtype).eps) ** 2 * abs2(sample)
    return at_least(decayed, at_least(floor, guard.quietest(decayed.dtype)))


def _before(cosines: Array) -> Array:
    """The product over the earlier stages."""
    return shift(running_product(cosines), 1)
