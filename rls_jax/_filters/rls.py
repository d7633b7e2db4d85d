"""Exponentially weighted recursive least squares, factored and guarded."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._hyperparameters import WEIGHTS, Domain, Hyperparameter, hyperparameter
from .._math import (
    DType,
    abs2,
    adjoint,
    at_least,
    matmul,
    real_dtype,
    reciprocal,
    running_sum,
    scale,
    shift,
)
from . import givens, guard, limiter, precision
from .gaps import Gaps, elapses, gaps_field
from .givens import Energies, Factor, Vector
from .protocol import Flag, Output, Real, Scalar, require_square_fits
from .recursion import Recursion
from .row import Row, unweighted

PerSignal = Float[Array, "*channels signals"]


class RLSCore(eqx.Module):
    ladder: Vector
    factor: Factor
    energies: Energies
    ridge: Energies  # The part of each energy that the floor for rounding has added.
    signal_energy: PerSignal  # These three are a `guard.Level`.
    ceiling: PerSignal
    faded: PerSignal
    residual_energy: Float[Array, "*channels"]  # The minimum of the weighted cost.
    degrees: Float[Array, "*channels"]  # Its degrees of freedom.
    rows: Int[Array, "*channels"]  # Rows seen, counted up to the number of weights.
    redundancy: Float[Array, "*channels"]  # These two belong to `limiter.Noise`.
    peak: Float[Array, "*channels"]

    remedy: ClassVar[str] = precision.LASTING_FLOOR

    @property
    def weights(self) -> Vector:
        return _weights(self.factor, self.ladder)

    @property
    def noise_variance(self) -> Float[Array, "*channels"]:
        determined = self.degrees > 0
        return jnp.where(
            determined, self.residual_energy / jnp.where(determined, self.degrees, 1), jnp.nan
        )

    @property
    def unexcited(self) -> Bool[Array, "*channels size"]:
        taps = self.energies.shape[-1] // self.signal_energy.shape[-1]
        return jnp.tile(self.signal_energy == 0, taps)

    @property
    def covariance(self) -> Factor:
        inverse = givens.inverse(self.factor)
        variances = self.noise_variance[..., None] * reciprocal(self.energies)
        covariance = matmul(scale(inverse, variances[..., None, :]), adjoint(inverse))
        diagonal = jnp.broadcast_to(jnp.eye(covariance.shape[-1], dtype=bool), covariance.shape)
        return jnp.where(diagonal & self.unexcited[..., None], jnp.inf, covariance)

    @property
    def shrinkage(self) -> Float[Array, "*channels"]:
        return jnp.where(self.degrees > 0, (self.ridge / self.energies).max(-1), jnp.nan)

    @property
    def doubt(self) -> Float[Array, "*channels"]:
        variances = givens.inverse_diagonal(self.factor, self.energies)
        inflation = variances * givens.column_energies(self.factor, self.energies)
        # This counts from where what the others leave of a column is lost in its energy's rounding.
        rounding = precision.MOST_DOUBT * jnp.finfo(inflation.dtype).eps * inflation.max(-1)
        doubt = (variances * self.ridge).sum(-1) + rounding + self._cancellation(variances)
        # That too few rows determine nothing is no matter of precision.
        return jnp.where(self.degrees > 0, doubt, 0)

    def _cancellation(self, variances: Energies) -> Float[Array, "*channels"]:
        """What the rounding of d does to the weights, as a share of the largest."""
        power = (abs2(self.ladder) * self.energies).sum(-1) / (self.degrees + variances.shape[-1])
        errors = jnp.finfo(power.dtype).eps * jnp.sqrt(power)[..., None] * jnp.sqrt(variances)
        errors = jnp.where(self.unexcited, 0, errors)
        largest = abs(self.weights).max(-1)
        return jnp.where(largest > 0, errors.max(-1) / largest, 0)


_weights = jax.jit(lambda factor, ladder: givens.back_substitute(jnp.triu(factor, 1), ladder))


class RLS(Recursion):
    r"""Exact recursive least squares, in a factored form that is sound in float32.

    After sample $t$ the weights minimize

    $$\sum_{s \le t} \lambda^{t-s} g(s)\, |d(s) - w^T x(s)|^2
    + \lambda^{t+1} \delta \|w - w_0\|^2 ,$$

    where $g$ is the `sample_weight`, if there is one. A sample costs O(size²). The recursion is
    Gentleman's (*Least squares computations by Givens transformations without square roots*,
    1973), with a guard for input that leaves weights undetermined.

    Attributes:
        forgetting: λ in (0, 1], a `PerWeight` of them, or a `ForgettingPolicy`. The memory is
            about 1/(1 − λ) samples.
        regularization: δ, so that R(0) = δI and P(0) = I/δ, or a `PerWeight`. Left out, the
            weights are those of plain least squares. With `taps`, a prediction that would be
            mostly noise is then replaced by that of the initial weights.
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

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99, per_weight=True)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None, per_weight=True)
    regularization_floor: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)
    initial_weights: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=WEIGHTS)
    gaps: Gaps = gaps_field()

    weighs_rows: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_square_fits(self)

    @property
    def limits_prediction(self) -> bool:
        """Whether a prediction that would be mostly noise is withheld."""
        return self.taps is not None and self.regularization is None

    def update(self, core: RLSCore, row: Row) -> tuple[RLSCore, Output]:
        core, guarded = self.forget(core, row)

        # What the rows leave of x, one after the other, and then of d.
        residuals, entering = givens.eliminate(core.factor, row.regressor)
        prediction = matmul(residuals, core.ladder)
        targets = row.d - shift(running_sum(residuals * core.ladder))
        spread = givens.spreads(residuals, core.energies).sum()
        # Each row also takes a share of the sample's weight.
        variances = givens.variances(residuals, core.energies, row.weight)
        weights = row.weight * shift(reciprocal(variances), 1)
        rotations, energies = givens.rotations(residuals, core.energies, weights)
        factor, _ = givens.rotate(
            core.factor, entering, jax.tree.map(lambda a: a[:, None], rotations)
        )
        ladder, _ = givens.rotate(core.ladder, targets, rotations)

        core = dataclasses.replace(
            core, factor=jnp.triu(factor, 1), ladder=ladder, energies=energies
        )
        row = row._replace(forgetting=row.forgetting.mean())
        fallback = matmul(self.first_weights(ladder.dtype), row.regressor)
        return self.conclude(core, row, prediction, fallback, variances[-1], spread, guarded)

    def start(self, dtype: DType) -> RLSCore:
        real, signals = real_dtype(dtype), self.inputs or 1
        energy = guard.first_energy(self.spread(self.regularization), real)
        return RLSCore(
            ladder=self.first_weights(dtype),
            factor=jnp.zeros((self.size, self.size), dtype),
            energies=jnp.full(self.size, jnp.where(energy == 0, 1, energy)),
            ridge=jnp.zeros(self.size, real),
            signal_energy=jnp.full(signals, self.least_by_signal(energy)),
            ceiling=jnp.zeros(signals, real),
            faded=jnp.ones(signals, real),
            residual_energy=jnp.zeros((), real),
            degrees=jnp.zeros((), real),
            rows=jnp.zeros((), jnp.int32),
            redundancy=jnp.zeros((), real),
            peak=jnp.zeros((), real),
        )

    def forecast(self, core: RLSCore, row: Row) -> Scalar:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def forecast_variance(self, core: RLSCore, x: Vector, weight: Real) -> Real:
        """That of a row which is not seen, from the core after time has passed."""
        residuals, _ = givens.eliminate(jnp.triu(core.factor, 1), x)
        spread = givens.spreads(residuals, core.energies).sum()
        return unweighted(jnp.ones_like(weight), weight) + spread

    def forget(self, core: RLSCore, row: Row) -> tuple[RLSCore, Flag]:
        """The core as the sample meets it, and whether rounding made the guard act."""
        lines = row.regressor.reshape(self.taps or 1, -1)
        # Taken by a product, these round alike however XLA fuses what is around them.
        picks = jnp.asarray([np.eye(1, len(lines))[0], np.ones(len(lines))], row.weight.dtype)
        newest, total = matmul(picks, abs2(lines))
        forgetting = self.least_by_signal(row.forgetting)
        sample = guard.input_power(
            newest, total, lines[0] != 0, forgetting, row.weight[None], self.taps
        )
        if elapses(self):
            sample = sample._replace(elapsed=~row.seen)
        level = guard.Level(core.signal_energy, core.ceiling, core.faded)
        level, limits, underflowed = guard.track_level(
            level, sample, self.rounding(newest.dtype), self.taps is not None
        )
        limits = jax.tree.map(lambda a: jnp.tile(a, self.taps or 1), limits)
        if row.forgetting.ndim:
            # A weight's own factor gives way where its signal's is held, or is zero.
            own = at_least(row.forgetting, limits.factor)
            limits = limits._replace(factor=jnp.where(limits.factor > 0, own, 0))
            core = self._tilted(core, limits)
        energies, keep, ridge, rounded = guard.limit(
            core.energies, core.ridge, limits, self.regularization_floor
        )
        core = dataclasses.replace(
            core,
            factor=scale(jnp.triu(core.factor, 1), keep[:, None]),
            ladder=guard.shrink(core.ladder, keep, self.first_weights(core.ladder.dtype)),
            energies=energies,
            ridge=ridge,
            **level._asdict(),
        )
        return core, (rounded.any() & (core.rows >= self.size)) | underflowed.any()

    def least_by_signal(self, values: Float[Array, "..."]) -> PerSignal:
        """Of one value or one for each weight, the least among each signal's taps."""
        return values.reshape(self.taps or 1, -1).min(0) if values.ndim else values[None]

    def _tilted(self, core: RLSCore, limits: guard.Limits) -> RLSCore:
        """Follow what each energy really fades by. Otherwise T would grow where one is held."""
        faded = limits.factor * core.energies
        held = guard.held(core.energies, limits, self.regularization_floor)
        floored = (limits.factor > 0) & (faded < held) & (held < core.energies)
        otherwise = jnp.where(floored, held * reciprocal(jnp.where(floored, core.energies, 1)), 1)
        factors = jnp.where((limits.factor > 0) & (faded >= held), limits.factor, otherwise)
        factor, ladder = givens.tilt(jnp.triu(core.factor, 1), core.ladder, factors)
        return dataclasses.replace(core, factor=factor, ladder=ladder)

    def rounding(self, dtype: DType) -> guard.Rounding:
        return guard.rounding(self.size, dtype)

    def conclude(
        self,
        core: RLSCore,
        row: Row,
        prediction: Scalar,
        fallback: Scalar,
        variance: Real,
        spread: Real,
        guarded: Flag,
    ) -> tuple[RLSCore, Output]:
        """Add the sample to the cost and to the counts. Only a row of weight 0 needs `spread`."""
        error = row.d - prediction
        posterior_error = scale(error, reciprocal(variance))
        cost = (scale(error.conj(), row.weight) * posterior_error).real
        # No data could determine the weights in fewer rows than there are weights.
        counts, enough = row.weight > 0, core.rows >= self.size
        if self.limits_prediction:
            noise = limiter.noise_of(core)
            spread = jnp.where(counts, unweighted(variance - 1, row.weight), spread)
            spread = row.forgetting * spread
            prediction = limiter.limit(prediction, fallback, spread, row.weight, noise)
            tracked = limiter.track(noise, row.d, variance, row.forgetting, counts)
            core = dataclasses.replace(core, **tracked)
        core = dataclasses.replace(
            core,
            residual_energy=row.forgetting * core.residual_energy + cost,
            degrees=row.forgetting * core.degrees + (counts & enough).astype(cost.dtype),
            rows=core.rows + (counts & ~enough).astype(jnp.int32),
        )
        return core, Output(prediction, row.d - prediction, posterior_error, variance, guarded)


class ChunkedRLS(RLS):
    """`RLS` for chunks of time that are only to be summed up, and so need next to no guard."""

    guarded: Hyperparameter = hyperparameter(Domain.FINITE, 1.0)  # Else zero.

    @property
    def name(self) -> str:
        return super().name.replace(type(self).__name__, RLS.__name__)

    @staticmethod
    def least_share(dtype: DType) -> float:
        """Below the energy of rounding noise, so that a row which is fitted to it loses nothing."""
        return float(jnp.finfo(dtype).eps) ** 2.5

    def rounding(self, dtype: DType) -> guard.Rounding:
        own = guard.Rounding(self.least_share(dtype), guard.HEADROOM)
        pairs = zip(super().rounding(dtype), own, strict=True)
        return guard.Rounding(*(jnp.where(self.guarded > 0, *pair).astype(dtype) for pair in pairs))
