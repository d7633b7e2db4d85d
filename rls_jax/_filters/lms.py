"""The stochastic gradient filters."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._hyperparameters import WEIGHTS, Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, at_least, at_most, matmul, real_dtype, reciprocal, scale
from . import guard, onsets
from .options import count_field
from .protocol import Output, Real, Scalar
from .recursion import Recursion
from .row import Row

# The default δ of NLMS is this share of the recent peak of ‖x‖², which decays by this factor.
PEAK_SHARE, PEAK_DECAY = 1e-3, 0.999
# How many times the power to which its weights were fitted the input may have. That δ lets steady
# input come near this, with one tap.
MOST_EXPOSURE = 500.0


class LMSCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]


class NLMSCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    peak: Float[Array, "*channels"]
    exposure: Float[Array, "*channels"]  # The mean of 1/(δ + ‖x‖²) over what the weights remember.
    hit_rate: Float[Array, "*channels"]


def _power(row: Row) -> Real:
    return row.weight * abs2(row.regressor).sum()


def _descend(weights: Array, row: Row, step: Float[Array, "..."]) -> tuple[Array, Output, Real]:
    """Also returns the share of the error that the step removes."""
    prediction = matmul(weights, row.regressor)
    error = row.d - prediction
    removed = row.weight * (step * abs2(row.regressor)).sum() if step.ndim else step * _power(row)
    output = Output(prediction, error, scale(error, 1 - removed), jnp.ones_like(removed))
    return weights + scale(row.regressor.conj(), step * row.weight) * error, output, removed


class LMS(Recursion):
    r"""Least mean squares: $w \leftarrow w + \mu\, e\, x^*$. A sample costs O(size).

    It has no model of its error, so `variance` is 1. A `sample_weight` g scales x and d by √g.

    Attributes:
        step_size: μ, or a `PerWeight`. The filter diverges unless it is below about 2/‖x‖².
        initial_weights: Where to start, in the shape of the weights. Left out, they are zero.
        horizon: As for `RLS`.

    Example:
        ```python
        out = rls.run(rls.LMS(taps=4, step_size=0.01), x, d)
        ```
    """

    horizon: int = count_field(1)
    step_size: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, 0.01, per_weight=True)
    initial_weights: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=WEIGHTS)

    supports: ClassVar[tuple[str, ...]] = ("horizon",)
    learns: ClassVar[tuple[str, ...]] = ("step_size",)
    weighs_rows: ClassVar[bool] = True

    def start(self, dtype: DType) -> LMSCore:
        return LMSCore(self.first_weights(dtype))

    def update(self, core: LMSCore, row: Row) -> tuple[LMSCore, Output]:
        weights, output, _ = _descend(core.weights, row, self.spread(self.step_size))
        return LMSCore(weights), output


class NLMS(Recursion):
    r"""Normalized LMS: $w \leftarrow w + \mu\, e\, x^* / (\delta + \|x\|^2)$, at O(size) a sample.

    It has no model of its error, so `variance` is 1. A `sample_weight` g scales x and d by √g.

    Attributes:
        step_size: μ, or a `PerWeight`. The filter is stable below 2.
        regularization: δ. Left out, it is a thousandth of the recent peak of ‖x‖², and weights
            that were fitted to far weaker input, and predict poorly, shrink when a signal sets in.
        initial_weights: Where to start, in the shape of the weights. Left out, they are zero.
        horizon: As for `RLS`.

    Example:
        ```python
        out = rls.run(rls.NLMS(taps=4, step_size=0.5), x, d)
        ```
    """

    horizon: int = count_field(1)
    step_size: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, 0.5, per_weight=True)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)
    initial_weights: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=WEIGHTS)

    supports: ClassVar[tuple[str, ...]] = ("horizon",)
    learns: ClassVar[tuple[str, ...]] = ("step_size",)
    weighs_rows: ClassVar[bool] = True

    def start(self, dtype: DType) -> NLMSCore:
        zero = jnp.zeros((), real_dtype(dtype))
        return NLMSCore(self.first_weights(dtype), zero, zero, zero)

    def update(self, core: NLMSCore, row: Row) -> tuple[NLMSCore, Output]:
        power, quietest = _power(row), guard.quietest(row.weight.dtype)
        active = power >= quietest
        core = self._distrust(core, power)
        peak = jnp.where(active, at_least(PEAK_DECAY * core.peak, power), core.peak)
        regularization = PEAK_SHARE * peak if self.regularization is None else self.regularization
        total = regularization + power
        inverse = reciprocal(jnp.where(total < quietest, 1, total))
        weights, output, removed = _descend(
            core.weights, row, self.spread(self.step_size) * inverse
        )
        # The weights turn over at this rate, and take up noise in proportion to `inverse`.
        rate = at_most(removed * (1 / self.size), 1)
        exposure = core.exposure + rate * (inverse - core.exposure)
        hit_rate = core.hit_rate
        if self.regularization is None:
            hit_rate = onsets.track_hits(hit_rate, row.d, output.error, active)
        return NLMSCore(weights, peak, exposure, hit_rate), output

    def forecast(self, core: NLMSCore, row: Row) -> Scalar:
        return matmul(self._distrust(core, _power(row)).weights, row.regressor)

    def _distrust(self, core: NLMSCore, power: Real) -> NLMSCore:
        """By default, shrink poor weights that were fitted to input far weaker than the present."""
        if self.regularization is not None:
            return core
        loud = (core.exposure * power > MOST_EXPOSURE) & ~onsets.is_trusted(core.hit_rate)
        keep = jnp.where(loud, MOST_EXPOSURE * reciprocal(jnp.where(loud, power, 1)), 1)
        keep *= reciprocal(jnp.where(loud, core.exposure, 1))
        weights = guard.shrink(core.weights, keep, self.first_weights(core.weights.dtype))
        return NLMSCore(weights, core.peak, core.exposure * keep * keep, core.hit_rate)
