"""A forgetting factor that descends the squared error."""

from typing import ClassVar

import jax.numpy as jnp

from .._filters import guard
from .._filters.policy import ForgettingPolicy, Observation
from .._filters.protocol import Real
from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, at_least, reciprocal


class GradientForgetting(ForgettingPolicy):
    r"""Adapts λ online, down the gradient of the squared error. It needs no training.

    The filter carries the derivative of its state for λ, which about triples its cost. Each sample
    moves $\log(1 - \lambda)$ by `step_size` times that gradient over its recent mean magnitude,
    so the rule does not depend on the signals' scale.

    Do not use it where the weights jump. It shortens the memory only after a jump has been paid
    for, and keeps it short for long: that is worse than a fixed λ.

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
        # A prediction that does not depend on λ has rounding noise as its slope.
        noise = float(jnp.finfo(size.dtype).eps) ** 0.75 * abs(seen.error)
        gradient = jnp.where(abs(seen.slope) > noise, gradient, 0)
        weight = 0.995 * weight + 1
        size += (abs(gradient) - size) / weight
        normalized = gradient * reciprocal(at_least(size, guard.quietest(size.dtype)))
        rate = at_least(1 - seen.forgetting, self._LEAST_RATE)
        rate *= jnp.exp(self.step_size * jnp.clip(normalized, -10, 10))
        return (size, weight), at_least(1 - rate, self.minimum)
