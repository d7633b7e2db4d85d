"""A feed-forward network for the forgetting factor."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._filters.policy import ForgettingPolicy, Observation
from .._filters.protocol import Real
from .._hyperparameters import check_count
from .._math import DType, abs2, matmul, reciprocal
from .surprise import surprise, uncertainty


class NeuralForgetting(ForgettingPolicy):
    """A small network that sets λ(t) from the recent errors. Train it with `fit`.

    It sees the logarithms of the recent squared errors, averaged over several spans, relative to
    their typical level; the error's predicted variance; and its own last answer. So it does not
    depend on the signals' scale. It learns a correction to a simple rule, which
    forgets as the latest error stands out from the typical level.

    Args:
        key: For the initial weights.
        width: The number of hidden units.
        every: It acts once in this many samples, and its answer holds for the next as many.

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
    every: int = eqx.field(static=True, default=1)

    _SPANS: ClassVar[tuple[int, ...]] = (1, 2, 4, 12, 40)

    def __init__(self, key: PRNGKeyArray, width: int = 16, *, every: int = 1) -> None:
        check_count("width", width)
        check_count("every", every)
        self.every = int(every)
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
        relative, level, count = surprise(power, seen.variance, level, count)
        recent += (relative - recent) / jnp.asarray(self._SPANS, recent.dtype)

        # Joined into one vector, the features' logarithms would not be vectorized on a CPU.
        spans, (of_uncertainty, keeping) = self.hidden_weights[:, :-2], self.hidden_weights.T[-2:]
        others = of_uncertainty * uncertainty(seen.variance) + keeping * (2 * (1 - seen.forgetting))
        hidden = jnp.tanh(matmul(spans, jnp.log(recent + 1) - 2) + others + self.hidden_bias)
        correction = 4 * matmul(self.output_weights, hidden) + self.output_bias
        kept = jax.nn.sigmoid(correction - 2 * jnp.log(recent[0] + 1))
        return (recent, level, count), 1 - (1 - 1e-4) * (1 - kept)
