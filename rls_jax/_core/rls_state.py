"""The state of `RLS`, and what can be read from it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._math import Tree, abs2, adjoint, matmul, reciprocal, scale
from . import givens, guard, outputs
from .givens import Energies, Triangle, Vector

PerSignal = Float[Array, "*channels signals"]


class RLSCore(eqx.Module):
    """R = Tᴴ diag(energies) T and T w = rhs, where T is the triangle with a unit diagonal."""

    rhs: Vector
    triangle: Triangle
    energies: Energies
    ridge: Energies  # The part of each energy that the floor for rounding has added.
    signal_energy: PerSignal  # These three are a `guard.Level`.
    ceiling: PerSignal
    faded: PerSignal
    residual_energy: Float[Array, "*channels"]  # The minimum of the weighted cost.
    degrees: Float[Array, "*channels"]  # Its degrees of freedom.
    rows: Int[Array, "*channels"]  # Rows seen, counted up to the number of weights.
    redundancy: Float[Array, "*channels"]  # What `limiter.next_reach` calls `removed`.
    peak: Float[Array, "*channels"]  # The largest |d|² so far, if predictions are limited.

    remedy: ClassVar[str] = guard.FLOOR_REMEDY
    per_output: ClassVar[tuple[str, ...]] = "rhs", "residual_energy", "redundancy", "peak"

    @property
    def has_outputs(self) -> bool:
        return self.rhs.ndim > self.energies.ndim

    @property
    def weights(self) -> Vector:
        return _weights(self)

    @property
    def noise_variance(self) -> Float[Array, "*channels"]:
        degrees = self.degrees[..., None] if self.has_outputs else self.degrees
        return jnp.where(
            degrees > 0, self.residual_energy / jnp.where(degrees > 0, degrees, 1), jnp.nan
        )

    @property
    def unexcited(self) -> Bool[Array, "*channels size"]:
        taps = self.energies.shape[-1] // self.signal_energy.shape[-1]
        return jnp.tile(self.signal_energy == 0, taps)

    @property
    def covariance(self) -> Triangle:
        return _covariance(self)

    def query(self, q: Inexact[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
        """wᵀq and qᵀPq*, for one channel."""
        residuals, _ = givens.eliminate(jnp.triu(self.triangle, 1), q)
        unknown = (self.unexcited & (residuals != 0)).any()
        spread = givens.spreads(residuals, self.energies).sum()
        return matmul(residuals, self.rhs), jnp.where(unknown, jnp.inf, spread)

    def _covariance(self) -> Triangle:
        inverse = givens.inverse(self.triangle)
        variances = self.noise_variance[..., None] * reciprocal(self.energies)
        covariance = matmul(scale(inverse, variances[..., None, :]), adjoint(inverse))
        diagonal = jnp.broadcast_to(jnp.eye(covariance.shape[-1], dtype=bool), covariance.shape)
        return jnp.where(diagonal & self.unexcited[..., None], jnp.inf, covariance)

    @property
    def shrinkage(self) -> Float[Array, "*channels"]:
        return jnp.where(self.degrees > 0, (self.ridge / self.energies).max(-1), jnp.nan)

    @property
    def error_estimate(self) -> Float[Array, "*channels"]:
        estimates = outputs.for_each(self, RLSCore._error_estimate, -1)
        return estimates.max(-1) if self.has_outputs else estimates

    def _error_estimate(self) -> Float[Array, "*channels"]:
        variances = givens.inverse_diagonal(self.triangle, self.energies)
        inflation = variances * givens.column_energies(self.triangle, self.energies)
        # This counts from where what the others leave of a column is lost in its energy's rounding.
        rounding = guard.TOLERATED_ERROR * jnp.finfo(inflation.dtype).eps * inflation.max(-1)
        total = (variances * self.ridge).sum(-1) + rounding + self._cancellation(variances)
        # That too few rows determine nothing is no matter of precision.
        return jnp.where(self.degrees > 0, total, 0)

    @property
    def loses_updates(self) -> Bool[Array, "*channels"]:
        found = outputs.for_each(self, RLSCore._loses_updates, -1)
        return found.any(-1) if self.has_outputs else found

    def _loses_updates(self) -> Bool[Array, "*channels"]:
        """Under a trend, T and rhs must keep moving by less than they round to, and so lag.

        The later columns take what that leaves of d for their own, as far as they resemble others.
        """
        size, eps = self.energies.shape[-1], jnp.finfo(self.energies.dtype).eps
        rows, weights = (self.degrees + size)[..., None], self.weights
        saturated = eps * self.degrees > 1
        if size > self.signal_energy.shape[-1]:  # The columns of a delay line have no such trend.
            return saturated
        terms = abs2(jnp.triu(self.triangle, 1) * weights[..., None, :]).sum(-1) + abs2(self.rhs)
        # The factor and the power are those that fit experiments/warnings_of_rounding.py best.
        lag = eps / 10 * rows**0.75 * jnp.sqrt((self.energies * terms)[..., :-1].sum(-1))[..., None]
        variances = givens.inverse_diagonal(self.triangle, self.energies)
        columns = givens.column_energies(self.triangle, self.energies)
        errors = lag * jnp.sqrt(jnp.maximum(variances - 1 / columns, 0))

        noise = jnp.sqrt(variances) * jnp.sqrt(self.residual_energy[..., None] / rows)
        power = (abs2(self.rhs) * self.energies).sum(-1) + self.residual_energy
        unseen = guard.UNSEEN_SHARE * jnp.sqrt(power)[..., None] / jnp.sqrt(columns)
        # Rounding would not have left a weight within the noise of zero.
        matters = (abs(weights) > jnp.maximum(3 * noise, unseen)) & ~self.unexcited
        tolerated = jnp.maximum(guard.WEIGHT_TOLERANCE * abs(weights), jnp.maximum(noise, unseen))
        return saturated | ((self.degrees > 0) & (matters & (errors > tolerated)).any(-1))

    def _cancellation(self, variances: Energies) -> Float[Array, "*channels"]:
        """What the rounding of d does to the weights, as a share of the largest."""
        power = (abs2(self.rhs) * self.energies).sum(-1) / (self.degrees + variances.shape[-1])
        errors = jnp.finfo(power.dtype).eps * jnp.sqrt(power)[..., None] * jnp.sqrt(variances)
        errors = jnp.where(self.unexcited, 0, errors)
        largest = abs(self.weights).max(-1)
        return jnp.where(largest > 0, errors.max(-1) / largest, 0)


def packed(state: Tree) -> Tree:
    """With only the entries above the diagonal of each triangle, for a loop to carry."""
    return _map_triangles(lambda triangle, above, _: triangle[..., *above], state)


def unpacked(state: Tree) -> Tree:
    def unpack(entries: Array, above: tuple, size: int) -> Array:
        square = jnp.zeros((*entries.shape[:-1], size, size), entries.dtype)
        return square.at[..., *above].set(entries)

    return _map_triangles(unpack, state)


def _map_triangles(function: Callable, state: Tree) -> Tree:
    def change(core: Any) -> Any:
        if not isinstance(core, RLSCore):
            return core
        size = core.energies.shape[-1]
        return dataclasses.replace(
            core, triangle=function(core.triangle, np.triu_indices(size, 1), size)
        )

    return jax.tree.map(change, state, is_leaf=lambda node: isinstance(node, RLSCore))


@jax.jit
def _covariance(core: RLSCore) -> Triangle:
    return outputs.for_each(core, RLSCore._covariance, -3)


@jax.jit
def _weights(core: RLSCore) -> Vector:
    return outputs.for_each(core, lambda one: givens.back_substitute(one.triangle, one.rhs), -2)
