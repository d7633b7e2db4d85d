"""The stochastic gradient filters."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, at_least, matmul, real_dtype, reciprocal, scale
from . import guard
from .protocol import Output, Real
from .recursion import Recursion, Row

# The default δ of NLMS is this share of the recent peak of ‖x‖², which decays by this factor.
PEAK_SHARE, PEAK_DECAY = 1e-3, 0.999


class LMSCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]


class NLMSCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    peak: Float[Array, "*channels"]


def _descend(weights: Array, row: Row, step: Real, power: Real) -> tuple[Array, Output]:
    prediction = matmul(weights, row.regressor)
    error = row.d - prediction
    output = Output(prediction, error, scale(error, 1 - step * power), jnp.ones_like(power))
    return weights + scale(row.regressor.conj(), step) * error, output


class LMS(Recursion):
    r"""Least mean squares: $w \leftarrow w + \mu\, e\, x^*$. A sample costs O(size).

    It has no model of its error, so `variance` is 1.

    Attributes:
        step_size: μ. The filter diverges unless it is below about 2/‖x‖².

    Example:
        ```python
        out = rls.run(rls.LMS(taps=4, step_size=0.01), x, d)
        ```
    """

    step_size: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, 0.01)

    def start(self, dtype: DType) -> LMSCore:
        return LMSCore(jnp.zeros(self.size, dtype))

    def update(self, core: LMSCore, row: Row) -> tuple[LMSCore, Output]:
        weights, output = _descend(core.weights, row, self.step_size, abs2(row.regressor).sum())
        return LMSCore(weights), output


class NLMS(Recursion):
    r"""Normalized LMS: $w \leftarrow w + \mu\, e\, x^* / (\delta + \|x\|^2)$, at O(size) a sample.

    It has no model of its error, so `variance` is 1.

    Attributes:
        step_size: μ. The filter is stable below 2.
        regularization: δ. Left out, it is a thousandth of the recent peak of ‖x‖².

    Example:
        ```python
        out = rls.run(rls.NLMS(taps=4, step_size=0.5), x, d)
        ```
    """

    step_size: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, 0.5)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    def start(self, dtype: DType) -> NLMSCore:
        return NLMSCore(jnp.zeros(self.size, dtype), jnp.zeros((), real_dtype(dtype)))

    def update(self, core: NLMSCore, row: Row) -> tuple[NLMSCore, Output]:
        power = abs2(row.regressor).sum()
        audible = power >= guard.quietest(power.dtype)
        peak = jnp.where(audible, at_least(PEAK_DECAY * core.peak, power), core.peak)
        regularization = PEAK_SHARE * peak if self.regularization is None else self.regularization
        total = regularization + power
        step = self.step_size * reciprocal(jnp.where(total < guard.quietest(power.dtype), 1, total))
        weights, output = _descend(core.weights, row, step, power)
        return NLMSCore(weights, peak), output
