"""A recurrent network for the forgetting factor and the row's weight."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._filters import guard
from .._filters.policy import Decision, ForgettingPolicy, Observation, as_names
from .._filters.protocol import Real
from .._hyperparameters import check_count
from .._math import DType, abs2, at_least, matmul, reciprocal
from .surprise import surprise, uncertainty


class Memory(NamedTuple):
    hidden: Float[Array, " width"]
    recent: Float[Array, " spans"]  # Means of the surprise.
    powers: Float[Array, "3"]  # Those of the error and the prediction, and their product.
    level: Real
    heard: Real


class RecurrentForgetting(ForgettingPolicy):
    """A GRU that sets both λ(t) and the weight of the row. Train it with `fit`.

    It can learn to tell an outlier or a spell of noise, which calls for a small weight, from a
    change of the weights, which calls for forgetting. It sees only ratios, so it does not depend
    on the scale of x or d: recent squared errors over their typical level, the error's power over
    the prediction's, their coherence, the predicted variance, and its own last answer.

    Args:
        key: For the initial weights.
        width: The number of hidden units.
        every: It acts once in this many samples, and its answer holds for the next as many.
        context: The number of real features in the `context`, which it reads as they are.
        axis_names: Names for the last channel axes. It then also sees the means of its features
            over those, such as over the bins of a spectrum.

    Example:
        ```python
        f = rls.RLS(taps=4, forgetting=rls.RecurrentForgetting(jax.random.key(0)))
        f = rls.fit(f, x, d, loss=lambda out: jnp.mean(out.error[50:] ** 2), steps=5).filter
        ```
    """

    cell: eqx.nn.GRUCell
    output_weights: Float[Array, "2 width"]
    output_bias: Float[Array, "2"]
    every: int = eqx.field(static=True)
    context: int = eqx.field(static=True)
    axis_names: tuple[str, ...] = eqx.field(static=True)

    _SPANS: ClassVar[tuple[int, ...]] = (1, 3, 12, 40)
    _COHERENCE_SPAN: ClassVar[int] = 10
    # The weights stay within e to this power of 1, and the factors above this.
    _REACH: ClassVar[float] = 8.0
    _LEAST_FACTOR: ClassVar[float] = 1e-4

    def __init__(
        self,
        key: PRNGKeyArray,
        width: int = 12,
        *,
        every: int = 1,
        context: int = 0,
        axis_names: str | tuple[str, ...] = (),
    ) -> None:
        for name, count in ("width", width), ("every", every), ("context", context or 1):
            check_count(name, count)
        self.every, self.context, self.axis_names = int(every), int(context), as_names(axis_names)
        features = (len(self._SPANS) + 5) * (2 if self.axis_names else 1) + self.context
        first, second = jax.random.split(key)
        self.cell = eqx.nn.GRUCell(features, int(width), key=first)
        self.output_weights = 0.02 * jax.random.normal(second, (2, width)) / width**0.5
        self.output_bias = jnp.asarray([8.0, 0.0], float)

    def init(self, dtype: DType) -> tuple[Memory, Decision]:
        hidden, recent = jnp.zeros(self.cell.hidden_size, dtype), jnp.ones(len(self._SPANS), dtype)
        memory = Memory(hidden, recent, jnp.zeros(3, dtype), *jnp.zeros(2, dtype))
        return memory, Decision(0.95, 1.0)

    def step(self, state: Memory, seen: Observation) -> tuple[Memory, Decision]:
        state, features = self._sense(state, seen)
        if self.axis_names:
            asked = (seen.sample_weight > 0).astype(features.dtype)
            total, count = jax.lax.psum((features * asked, asked), self.axis_names)
            features = jnp.concatenate([features, total / at_least(count, 1)])
        if self.context:
            features = jnp.concatenate([features, self._read_context(seen, features.dtype)])
        with jax.default_matmul_precision("highest"):
            hidden = self.cell(features, state.hidden)
        keep, trust = 8 * matmul(self.output_weights, hidden) + self.output_bias
        # It learns a correction to a simple rule: forget when several errors in a row stand out.
        kept = jax.nn.sigmoid(keep - 1.5 * jnp.log(state.recent[1] + 1))
        weight = jnp.exp(self._REACH * jnp.tanh(trust / self._REACH))
        factor = 1 - (1 - self._LEAST_FACTOR) * (1 - kept)
        return state._replace(hidden=hidden), Decision(factor, weight)

    def _sense(self, state: Memory, seen: Observation) -> tuple[Memory, Array]:
        own = jnp.where(seen.sample_weight > 0, seen.sample_weight, 1)
        # The variance, had the last answer not changed the noise that it assumes.
        inflation = 1 + at_least(seen.variance * own - reciprocal(seen.weight), 0)
        power = abs2(seen.error) * own * reciprocal(inflation)
        relative, level, count = surprise(power, inflation, state.level, state.heard)
        spans = jnp.asarray(self._SPANS, relative.dtype)
        recent = state.recent + (relative - state.recent) / spans

        error = seen.d - seen.prediction
        latest = abs2(error), abs2(seen.prediction), (error * seen.prediction.conj()).real
        powers = state.powers + (jnp.stack(latest) - state.powers) / self._COHERENCE_SPAN
        total = at_least(powers[0] + powers[1], guard.quietest(powers.dtype))
        shares = powers * reciprocal(total)
        others = [
            jnp.log(shares[0] + 1e-6) / 4 + 1,
            shares[2] * jax.lax.rsqrt(shares[0] * shares[1] + 1e-6),
            uncertainty(inflation),
            2 * (1 - seen.forgetting),
            jnp.log(seen.weight) / 4,
        ]
        features = jnp.concatenate([jnp.log(recent + 1) / 2 - 1, jnp.stack(others)])
        return Memory(state.hidden, recent, powers, level, count), features

    def _read_context(self, seen: Observation, dtype: DType) -> Array:
        if seen.context.size != self.context or jnp.iscomplexobj(seen.context):
            raise ValueError(
                f"This policy reads {self.context} real feature(s) of context, but each sample has "
                f"{seen.context.size} of type {seen.context.dtype}."
            )
        return seen.context.reshape(self.context).astype(dtype)
