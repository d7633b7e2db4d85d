"""Exponentially weighted recursive least squares, factored and guarded.

The state comes first, then the filter, whose `update` is the algorithm. The rotations are in
givens.py and the guard's rules in guard.py, since other filters use them too.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._hyperparameters import WEIGHTS, Domain, Hyperparameter, hyperparameter
from .._math import (
    DType,
    abs2,
    adjoint,
    at_least,
    matmul,
    real_dtype,
    reciprocal,
    scale,
    shift,
    unweighted,
)
from .._prefix import running_sum
from . import givens, guard, outputs
from .givens import Energies, Triangle, Vector
from .options import Gaps, count_field, elapses, gaps_field
from .protocol import Output, Real, Scalar, require_square_fits
from .recursion import Recursion
from .row import Regressor, Row

Numbers = Inexact[Array, "*channels"]
Reals = Float[Array, "*channels"]
PerSignal = Float[Array, "*channels signals"]


class RLSCore(eqx.Module):
    """R = Tᴴ diag(energies) T and T w = rhs, where T is the triangle with a unit diagonal."""

    rhs: Vector
    triangle: Triangle
    energies: Energies
    ridge: Energies  # The part of each energy that the floor for rounding has added.
    signal_energy: PerSignal  # These three are a `guard.Level`, which explains them.
    ceiling: PerSignal
    faded: PerSignal
    residual_energy: Float[Array, "*channels"]  # The minimum of the weighted cost.
    degrees: Float[Array, "*channels"]  # Its degrees of freedom.
    rows: Int[Array, "*channels"]  # Rows seen, counted up to the number of weights.
    redundancy: Float[Array, "*channels"]  # What `limiter.next_bound` calls `removed`.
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


@jax.jit
def _covariance(core: RLSCore) -> Triangle:
    return outputs.for_each(core, RLSCore._covariance, -3)


@jax.jit
def _weights(core: RLSCore) -> Vector:
    return outputs.for_each(core, lambda one: givens.back_substitute(one.triangle, one.rhs), -2)


class RLS(Recursion):
    r"""Exact recursive least squares, in a factored form that is sound in float32.

    After sample $t$ the weights minimize

    $$\sum_{s \le t} \lambda^{t-s} g(s)\, |d(s) - w^T x(s)|^2
    + \lambda^{t+1} \delta \|w - w_0\|^2 ,$$

    where $g$ is the `sample_weight`, if there is one. A sample costs O(size²). The recursion is
    Gentleman's (*Least squares computations by Givens transformations without square roots*,
    1973), with a guard for input that leaves weights undetermined.

    Attributes:
        outputs: m targets that share the regressor and its factorization. A sample of d is then
            `[m]`, the weights are `[m, ...]`, and a row is missing if any of its targets is.
        horizon: h, so that `prediction` and `error` of row t come from the weights after row t − h,
            missing rows included. All else stays as it is. `fit` then minimizes that error.
        forgetting: λ in (0, 1], a `PerWeight` of them, or a `ForgettingPolicy`. The memory is
            about 1/(1 − λ) samples.
        regularization: δ, so that R(0) = δI and P(0) = I/δ, or a `PerWeight`. Left out, the
            weights are those of plain least squares. With `taps`, an uncertain prediction that
            exceeds every earlier |d| is then limited.
        regularization_floor: Regularization that does not fade: no residual energy falls below
            it. Input weaker than this leaves the weights where they are.
        initial_weights: w₀, in the shape of the weights. Left out, they are zero.
        gaps: `"skip"` treats a missing row as if it were deleted. With `"elapse"` the filter
            forgets over it, and gives its `variance` if the regressor is whole.

    Example:
        ```python
        out = rls.run(rls.RLS(taps=4, forgetting=0.99), x, d)
        ```
    """

    horizon: int = count_field(1)
    outputs: int | None = count_field(None)
    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99, per_weight=True)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None, per_weight=True)
    regularization_floor: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)
    initial_weights: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=WEIGHTS)
    gaps: Gaps = gaps_field()

    supports: ClassVar[tuple[str, ...]] = ("horizon", "outputs", "gaps", "covariance")
    weighs_rows: ClassVar[bool] = True
    _is_exponential: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_square_fits(self)

    def start(self, dtype: DType) -> RLSCore:
        energy = guard.first_energy(self.spread(self.regularization), real_dtype(dtype))
        return first_state(self.first_weights(dtype), energy, self.taps)

    def update(self, core: RLSCore, row: Row) -> tuple[RLSCore, Output]:
        x, initial = row.regressor, self.first_weights(row.regressor.dtype)
        settings, elapsed = settings_of(self, x.dtype), ~row.seen if elapses(self) else None
        # E ← λE, as far as the guard allows.
        core, guarded = forget(core, x, row.forgetting, row.weight, elapsed, initial, settings)

        # f = T⁻ᵀx: what the rows leave of x, one after the other. Then the same for d.
        residuals, entering = givens.eliminate(core.triangle, x)
        prediction = matmul(residuals, core.rhs)
        targets = row.d - shift(running_sum(residuals * core.rhs))
        spread = givens.spreads(residuals, core.energies).sum()
        # Row i meets the sample with the weight g / (1 + g Σ |f|²/E), summed over the rows above.
        variances = givens.variances(residuals, core.energies, row.weight)
        weights = row.weight * shift(reciprocal(variances), 1)
        # E ← E + g|f|², and each coefficient moves by g f*/E times what it leaves of its column.
        rotations, energies = givens.rotations(residuals, core.energies, weights)
        by_row = jax.tree.map(lambda a: a[:, None], rotations)
        triangle, _ = givens.rotate(core.triangle, entering, by_row)
        rhs, _ = givens.rotate(core.rhs, targets, rotations)
        core = dataclasses.replace(core, triangle=jnp.triu(triangle, 1), rhs=rhs, energies=energies)

        error, variance = row.d - prediction, variances[-1]
        core, posterior_error = accumulate(
            core, error, variance, row.forgetting.mean(), row.weight, self.size
        )
        if self._limits_prediction:  # It takes a row that teaches nothing for one of weight 1.
            variance = jnp.where(row.weight > 0, variance, 1 + jax.lax.stop_gradient(spread))
        return core, Output(prediction, error, posterior_error, variance, guarded)

    def forecast(self, core: RLSCore, row: Row) -> Scalar:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def forecast_variance(self, core: RLSCore, x: Regressor, weight: Real) -> Real:
        """The variance of a missing row, from the core after time has passed over it."""
        residuals, _ = givens.eliminate(jnp.triu(core.triangle, 1), x)
        spread = givens.spreads(residuals, core.energies).sum()
        return unweighted(jnp.ones_like(weight), weight) + spread

    def least_by_signal(self, values: Float[Array, "..."]) -> Float[Array, " signals"]:
        """Of one value or one for each weight, the least among each signal's taps."""
        return guard.least_by_signal(values, self.taps)

    @property
    def _limits_prediction(self) -> bool:
        # A given δ is the user's own protection, and a regression is expected to be the textbook's.
        return self.taps is not None and self.regularization is None

    def _diffuse_variance(self, dtype: DType) -> Any:
        return guard.diffuse_variance(self, dtype)

    def _rounding(self, dtype: DType) -> tuple:
        return float(jnp.finfo(dtype).eps), guard.growth(self.size)


def settings_of(filter: RLS, dtype: DType) -> guard.Settings:
    rounding = filter._rounding(real_dtype(dtype))
    return guard.Settings(
        filter.taps, filter.regularization_floor, filter._limits_prediction, *rounding
    )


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
    excited, decayed = limits.forgetting > 0, limits.forgetting * core.energies
    held = guard.held(core.energies, limits, floor)
    floored = excited & (decayed < held) & (held < core.energies)
    otherwise = jnp.where(floored, held * reciprocal(jnp.where(floored, core.energies, 1)), 1)
    factors = jnp.where(excited & (decayed >= held), limits.forgetting, otherwise)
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
