"""The forgetting policies that come with the library."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._filters import guard
from .._filters.policy import ForgettingPolicy, Observation
from .._filters.protocol import Real
from .._hyperparameters import Domain, Hyperparameter, check_count, hyperparameter
from .._math import DType, abs2, at_least, matmul, reciprocal


class FortescueForgetting(ForgettingPolicy):
    r"""The classical rule: forget as much as keeps the weighted residual energy constant.

    $$\lambda(t) = \max\big(1 - |e|^2 / (s\,\Sigma_0),\ \lambda_{\min}\big),$$

    with $s$ the error's predicted variance (Fortescue, Kershenbaum and Ydstie, *Implementation of
    self-tuning regulators with variable forgetting factors*, 1981).

    Attributes:
        information: Σ₀, in the units of d²: the noise variance times the memory wanted at rest.
        minimum: The least factor.

    Example:
        ```python
        policy = rls.FortescueForgetting(information=0.1**2 * 1000)
        out = rls.run(rls.RLS(taps=4, forgetting=policy), x, d)
        ```
    """

    information: Hyperparameter = hyperparameter(Domain.POSITIVE)
    minimum: Hyperparameter = hyperparameter(Domain.FACTOR, 0.5)

    def init(self, dtype: DType) -> tuple[tuple, float]:
        return (), 1.0

    def step(self, state: tuple, seen: Observation) -> tuple[tuple, Real]:
        surprise = abs2(seen.error) * reciprocal(seen.variance) * reciprocal(self.information)
        return state, at_least(1 - surprise, self.minimum)


class GradientForgetting(ForgettingPolicy):
    r"""Adapts λ online, down the gradient of the squared error. It needs no training.

    The filter carries the derivative of its state for λ, which about triples its cost. Each sample
    moves $\log(1 - \lambda)$ by `step_size` times that gradient over its recent mean magnitude,
    so the rule does not depend on the signals' scale.

    Attributes:
        step_size: Larger follows changes of the best λ sooner, and wanders more.
        initial: The factor to start from.
        minimum: The least factor.

    Example:
        ```python
        out = rls.run(rls.RLS(taps=4, forgetting=rls.GradientForgetting()), x, d)
        ```
    """

    step_size: Hyperparameter = hyperparameter(Domain.POSITIVE, 0.02)
    initial: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    minimum: Hyperparameter = hyperparameter(Domain.FACTOR, 0.5)

    needs_slope: ClassVar[bool] = True
    _LEAST_RATE: ClassVar[float] = 1e-5

    def init(self, dtype: DType) -> tuple[tuple[Real, Real], Real]:
        return (jnp.zeros((), dtype), jnp.zeros((), dtype)), self.initial

    def step(self, state: tuple[Real, Real], seen: Observation) -> tuple[tuple[Real, Real], Real]:
        size, weight = state
        # Dividing by the variance mutes the start, when the errors say nothing about λ.
        gradient = (seen.error.conj() * seen.slope).real * reciprocal(seen.variance)
        weight = 0.995 * weight + 1
        size += (abs(gradient) - size) / weight
        normalized = gradient * reciprocal(at_least(size, guard.quietest(size.dtype)))
        rate = at_least(1 - seen.forgetting, self._LEAST_RATE)
        rate *= jnp.exp(self.step_size * jnp.clip(normalized, -10, 10))
        return (size, weight), at_least(1 - rate, self.minimum)


class NeuralForgetting(ForgettingPolicy):
    """A small network that sets λ(t) from the recent errors. Train it with `fit`.

    It sees the logarithms of the recent squared errors, averaged over several spans, relative to
    their typical level; the error's predicted variance; and its own last answer. So it does not
    depend on the signals' scale. It learns a correction to a simple rule, which
    forgets as the latest error stands out from the typical level.

    Args:
        key: For the initial weights.
        width: The number of hidden units.

    Example:
        ```python
        f = rls.RLS(taps=4, forgetting=rls.NeuralForgetting(jax.random.key(0)))
        f = rls.fit(f, x, d, loss=lambda out: jnp.mean(out.error[50:] ** 2), steps=20).filter
        ```
    """

    hidden_weights: Float[Array, "width features"]
    hidden_bias: Float[Array, " width"]
    output_weights: Float[Array, " width"]
    output_bias: Real

    _SPANS: ClassVar[tuple[int, ...]] = (1, 2, 4, 12, 40)
    _LEVEL_SPAN: ClassVar[int] = 300

    def __init__(self, key: PRNGKeyArray, width: int = 16) -> None:
        check_count("width", width)
        features = len(self._SPANS) + 2
        first, second, third = jax.random.split(key, 3)
        self.hidden_weights = jax.random.normal(first, (width, features)) / features**0.5
        self.hidden_bias = 0.5 * jax.random.normal(second, (width,))
        self.output_weights = 0.02 * jax.random.normal(third, (width,)) / width**0.5
        self.output_bias = jnp.asarray(10.0, float)

    def init(self, dtype: DType) -> tuple[tuple[Array, Real, Real], float]:
        return (jnp.ones(len(self._SPANS), dtype), jnp.zeros((), dtype), jnp.zeros((), dtype)), 0.95

    def step(
        self, state: tuple[Array, Real, Real], seen: Observation
    ) -> tuple[tuple[Array, Real, Real], Real]:
        recent, level, count = state
        power = abs2(seen.error) * reciprocal(seen.variance)
        heard = power >= guard.quietest(power.dtype)
        # The level is a mean of logarithms, which a burst of errors hardly moves.
        logarithm = jnp.log(jnp.where(heard, power, 1))
        # An error says little about the noise while the filter knows next to nothing.
        weight = jnp.where(heard, reciprocal(at_least(seen.variance, 1)), 0)
        count = jnp.minimum(count + weight, self._LEVEL_SPAN)
        level += (
            (logarithm - level) * weight * reciprocal(at_least(count, guard.quietest(count.dtype)))
        )
        relative = jnp.where(heard, jnp.exp(jnp.minimum(logarithm - level, 20)), 0)
        recent += (relative - recent) / jnp.asarray(self._SPANS, recent.dtype)

        # The variance tells how much the filter still knows.
        doubt = jnp.log(jnp.minimum(abs(seen.variance - 1), 1e3) + 1e-3) / 4
        others = jnp.stack([doubt, 2 * (1 - seen.forgetting)])
        features = jnp.concatenate([jnp.log(recent + 1) - 2, others])
        hidden = jnp.tanh(matmul(self.hidden_weights, features) + self.hidden_bias)
        correction = 4 * matmul(self.output_weights, hidden) + self.output_bias
        kept = jax.nn.sigmoid(correction - 2 * jnp.log(recent[0] + 1))
        return (recent, level, count), 1 - (1 - 1e-4) * (1 - kept)
