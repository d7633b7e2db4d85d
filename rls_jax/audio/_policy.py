"""The policy that steers each bin of the echo canceller."""

import functools
import importlib.resources
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import Decision, ForgettingPolicy, Observation, load, save

Real = Float[Array, ""]

SHIPPED = importlib.resources.files("rls_jax") / "data/echo_policy.npz"
# The taps whose gradients tell whether the weights keep moving one way.
WATCHED = 3


class Context(NamedTuple):
    """What the policy is told of each frame and bin."""

    gain: Any  # The prior variance of the weights: the mixture's level over the reference's.
    level: Any  # The mixture's.
    kept: Any  # A factor that an onset of the reference imposes.
    share: Any  # How much the bin counts in means over all bins.


class Memory(NamedTuple):
    hidden: Float[Array, " width"]
    powers: Float[Array, "3"]  # Recent ones of the error, the mixture and the prediction.
    cross: Float[Array, "2"]  # The recent product of error and prediction.
    pull: Float[Array, " 2*watched"]  # The recent gradient for the first weights.
    pull_power: Real
    near: Real  # The recent power of what was left after the update.
    residual: Real  # The recent power that the filter expected its misfit to have.


def _power(z: Array) -> Array:
    return z.real**2 + z.imag**2


class EchoPolicy(ForgettingPolicy):
    """A GRU, shared by all bins, that estimates the near voice's power φ and sets λ.

    A row's weight is the prior variance of the weights over φ. With δ = 1 that makes `RLS` a Kalman
    filter, and its error after the update an estimate of the near voice.
    """

    inlet: eqx.nn.Linear
    pooled: Float[Array, "inputs features+width"]
    cell: eqx.nn.GRUCell
    outlet: Float[Array, "3 width"]
    bias: Float[Array, "3"]
    profile: Float[Array, "3"]  # Shapes the prior over the taps.

    axis_names: ClassVar[tuple[str, ...]] = ("bins",)
    _FEATURES: ClassVar[int] = 14

    def __init__(self, key: PRNGKeyArray, width: int = 16, inputs: int = 12) -> None:
        keys = jax.random.split(key, 3)
        self.inlet = eqx.nn.Linear(self._FEATURES, inputs, key=keys[0], dtype=jnp.float32)
        self.pooled = jnp.zeros((inputs, self._FEATURES + width), jnp.float32)
        self.cell = eqx.nn.GRUCell(inputs, width, key=keys[1], dtype=jnp.float32)
        self.outlet = 0.02 * jax.random.normal(keys[2], (3, width), jnp.float32)
        self.bias = jnp.array([-1.0, -1.0, 4.0], jnp.float32)
        self.profile = jnp.array([-1.0, 0.0, -1.0], jnp.float32)

    def prior(self, taps: int) -> Float[Array, " taps"]:
        """The deviation of each weight. The first is that of the frame ahead."""
        ahead, first, decay = jnp.exp(self.profile)
        lags = jnp.arange(taps - 1, dtype=first.dtype)
        return jnp.concatenate([ahead[None], first / (1 + decay * lags)]) / 2

    def init(self, dtype: Any) -> tuple[Memory, Decision]:
        sizes = self.cell.hidden_size, 3, 2, 2 * WATCHED, (), (), ()
        return Memory(*(jnp.zeros(size, dtype) for size in sizes)), Decision(1.0, 1.0)

    def step(self, state: Memory, seen: Observation) -> tuple[Memory, Decision]:
        context = Context(*seen.context)
        floor = 1e-10 * context.level
        error = _power(seen.error) + floor
        # What the variance holds beyond the noise that the last answer assumed.
        spread = jnp.maximum(seen.variance - 1 / seen.weight, 1e-5 * seen.variance)
        residual = context.gain * spread + floor
        state, features = self._sense(state, seen, error, residual, floor)

        own = jnp.concatenate([features, state.hidden]) * context.share
        mean = jax.lax.psum(own, "bins") / jax.lax.psum(context.share, "bins")
        hidden = self.cell(jnp.tanh(self.inlet(features) + self.pooled @ mean), state.hidden)
        answers = jnp.exp(jnp.clip(3 * self.outlet @ hidden + self.bias, -14, 14))
        near = answers[0] * error + answers[1] * state.near + floor
        factor = jnp.maximum(context.kept * answers[2] / (1 + answers[2]), 1e-3)

        left = error * (near / (near + residual)) ** 2
        state = state._replace(hidden=hidden, near=0.6 * state.near + 0.4 * left)
        return state, Decision(jnp.minimum(factor, 1), context.gain / near)

    def _sense(
        self, state: Memory, seen: Observation, error: Real, residual: Real, floor: Real
    ) -> tuple[Memory, Array]:
        """Logarithms of ratios of powers, and coherences."""
        context = Context(*seen.context)
        latest = jnp.stack([error, _power(seen.d) + floor, _power(seen.prediction) + floor])
        powers = 0.85 * state.powers + 0.15 * latest
        product = seen.error * seen.prediction.conj()
        cross = 0.85 * state.cross + 0.15 * jnp.stack([product.real, product.imag])
        coherence = cross * jax.lax.rsqrt(powers[0]) * jax.lax.rsqrt(powers[2])

        real, imaginary = seen.regressor.real, seen.regressor.imag
        possible = context.gain * (real**2 + imaginary**2).sum() + floor
        unit = seen.error * (jnp.sqrt(context.gain / possible) * jax.lax.rsqrt(powers[0])).astype(
            seen.d.dtype
        )
        real, imaginary = real[:WATCHED], imaginary[:WATCHED]
        push = jnp.concatenate(
            [unit.real * real + unit.imag * imaginary, unit.imag * real - unit.real * imaginary]
        )
        pull = 0.9 * state.pull + 0.1 * push
        pull_power = 0.9 * state.pull_power + 0.1 * (push**2).sum()
        expected = 0.85 * state.residual + 0.15 * residual

        others = jnp.stack([residual, expected, possible, state.near + floor, 1e-3 * context.level])
        levels = jnp.log(jnp.concatenate([latest[1:], powers, others])) - jnp.log(error)
        steadiness = (pull**2).sum() / (pull_power + 1e-6)
        shares = [
            2 * coherence[0],
            3 * (coherence**2).sum(),
            4 * steadiness,
            2 * (1 - seen.forgetting),
        ]
        features = jnp.concatenate([levels / 4, jnp.stack(shares)])
        return Memory(state.hidden, powers, cross, pull, pull_power, state.near, expected), features


def save_policy(path: Any, policy: EchoPolicy) -> None:
    leaves = jax.tree.leaves_with_path(policy)
    save(path, {jax.tree_util.keystr(where): np.asarray(leaf) for where, leaf in leaves})


@functools.cache
def load_policy(path: Any = SHIPPED, kind: type[EchoPolicy] = EchoPolicy) -> EchoPolicy:
    arrays, empty = load(path), jax.eval_shape(lambda: kind(jax.random.key(0)))
    return jax.tree.map_with_path(lambda where, _: arrays[jax.tree_util.keystr(where)], empty)
