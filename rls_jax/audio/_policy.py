"""The network that steers each bin of the echo canceller. Bins are the last axis throughout."""

import functools
import importlib.resources
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from .. import load, save
from .._math import abs2, matmul, scale

Bins = Float[Array, " bins"]

SHIPPED = importlib.resources.files("rls_jax") / "data/echo_policy.npz"
# The taps whose gradients tell whether the weights keep moving one way.
WATCHED = 3
_FEATURES = 22


class Observation(NamedTuple):
    """One frame, before the filter learns from it. No power is zero."""

    d: Complex[Array, " bins"]
    prediction: Complex[Array, " bins"]
    watched: Complex[Array, "watched bins"]  # The newest taps, in units of the mixture.
    possible: Bins  # The echo's power under the prior.
    rectified: Bins  # The part of that which is due to the rectified reference.
    residual: Bins  # The power that the filter expects its misfit to have.
    stale: Bins  # The recent error of weights from before the overlapping frames, over the mixture.
    level: Float[Array, ""]  # The mixture's.
    frequency: Bins
    share: Bins  # How much each bin counts in a mean.

    @property
    def floor(self) -> Float[Array, ""]:
        return 1e-10 * self.level


class Answer(NamedTuple):
    near: Bins  # The power of all that the filter cannot explain.
    forgetting: Bins
    suppression: Bins  # From 0 to 1: how much is removed of an echo that it cannot explain.


class Memory(NamedTuple):
    hidden: Float[Array, "width bins"]
    powers: Float[Array, "4 bins"]  # Recent ones of the error, mixture, prediction and residual.
    lasting: Float[Array, "2 bins"]  # Those of the error and the prediction over a second.
    cross_spectrum: Float[Array, "2 bins"]  # The recent product of error and prediction.
    gradient: Float[Array, "2*watched bins"]  # The recent gradient for the first weights.
    gradient_power: Bins
    near: Bins  # The recent power of what was left after the update.
    noise: Bins  # The least that the error's power has been of late.
    forgetting: Bins


class EchoPolicy(eqx.Module):
    """A GRU that all bins share. It sees ratios of powers and coherences, and their means."""

    inlet: Float[Array, "inputs features+1"]
    pooled: Float[Array, "inputs features+width"]
    gates: Float[Array, "3*width inputs+1"]
    recurrent: Float[Array, "3*width width"]
    outlet: Float[Array, "4 width"]
    bias: Float[Array, "4"]
    profile: Float[Array, "5"]  # Shapes the prior over the taps.

    def __init__(self, key: PRNGKeyArray, width: int = 20, inputs: int = 16) -> None:
        keys = iter(jax.random.split(key, 4))

        def drawn(rows: int, columns: int, gain: float = 0.6) -> Array:
            return gain / columns**0.5 * jax.random.normal(next(keys), (rows, columns), jnp.float32)

        self.inlet = drawn(inputs, _FEATURES + 1)
        self.pooled = jnp.zeros((inputs, _FEATURES + width), jnp.float32)
        self.gates, self.recurrent = drawn(3 * width, inputs + 1), drawn(3 * width, width)
        self.outlet = drawn(4, width, 0.1)
        self.bias = jnp.array([-1.0, -1.0, 4.0, -2.0], jnp.float32)
        self.profile = jnp.array([-0.5, -0.7, -1.0, -2.0, -1.0], jnp.float32)

    def prior(self, whole: int, rectified: int) -> Float[Array, " weights"]:
        """The deviation of each weight, in the order of `_subbands.References`."""
        half, first, decay, bent, bent_decay = jnp.exp(self.profile)

        def falling(first: Array, decay: Array, count: int) -> Array:
            return first / (1 + decay * jnp.arange(count, dtype=first.dtype))

        parts = half[None], falling(first, decay, whole), falling(bent, bent_decay, rectified)
        return jnp.concatenate(parts) / 2

    def init(self, bins: int) -> Memory:
        rows = len(self.outlet.T), 4, 2, 2, 2 * WATCHED
        shapes = *((count, bins) for count in rows), *[bins] * 4
        memory = Memory(*(jnp.zeros(shape, jnp.float32) for shape in shapes))
        return memory._replace(forgetting=memory.forgetting + 1)

    def __call__(self, memory: Memory, seen: Observation) -> tuple[Memory, Answer]:
        error = abs2(seen.d - seen.prediction) + seen.floor
        memory, features = _sense(memory, seen, error)
        hidden = self._advance(memory.hidden, features, seen.share)
        logs = jnp.clip(3 * matmul(self.outlet, hidden) + self.bias[:, None], -14, 14)
        near = jnp.exp(logs[0]) * error + jnp.exp(logs[1]) * memory.near + seen.floor
        answer = Answer(near, *jax.nn.sigmoid(logs[2:]))

        left = error * (near / (near + seen.residual)) ** 2
        near = 0.6 * memory.near + 0.4 * left
        return memory._replace(hidden=hidden, near=near, forgetting=answer.forgetting), answer

    def _advance(self, hidden: Array, features: Array, share: Bins) -> Array:
        means = jnp.concatenate([matmul(features, share), matmul(hidden, share)])
        common = matmul(self.pooled, means) + self.inlet[:, -1]
        inputs = jnp.tanh(matmul(self.inlet[:, :-1], features) + common[:, None])
        new = jnp.split(matmul(self.gates[:, :-1], inputs) + self.gates[:, -1:], 3)
        old = jnp.split(matmul(self.recurrent, hidden), 3)
        reset, update = (0.5 + 0.5 * jnp.tanh(new[i] + old[i]) for i in range(2))
        return hidden + update * (jnp.tanh(new[2] + reset * old[2]) - hidden)


def _sense(memory: Memory, seen: Observation, error: Bins) -> tuple[Memory, Array]:
    """The features. A gradient does not pass through them, which would make it far noisier."""
    old, seen, error = jax.lax.stop_gradient((memory, seen, error))
    floor, difference = seen.floor, seen.d - seen.prediction
    mixture, prediction = abs2(seen.d) + floor, abs2(seen.prediction) + floor
    powers = 0.85 * old.powers + 0.15 * jnp.stack([error, mixture, prediction, seen.residual])
    lasting = 0.985 * old.lasting + 0.015 * jnp.stack([error, prediction])
    noise = jnp.where(old.noise > 0, jnp.minimum(1.03 * old.noise, powers[0]), error)
    product = difference * seen.prediction.conj()
    cross_spectrum = 0.85 * old.cross_spectrum + 0.15 * jnp.stack([product.real, product.imag])
    coherence = cross_spectrum * (jax.lax.rsqrt(powers[0]) * jax.lax.rsqrt(powers[2]))[None]

    unit = scale(difference, jax.lax.rsqrt(seen.possible) * jax.lax.rsqrt(powers[0]))
    newest = unit[None] * seen.watched.conj()
    newest = jnp.concatenate([newest.real, newest.imag])
    gradient = 0.9 * old.gradient + 0.1 * newest
    gradient_power = 0.9 * old.gradient_power + 0.1 * (newest**2).sum(0)

    own = [mixture, prediction, seen.residual, seen.possible, seen.rectified, old.near + floor]
    own += [noise, abs2(seen.watched).sum(0) + floor, *powers, *lasting]
    common = 1e-3 * seen.level, matmul(powers[2], seen.share)
    ratios = jnp.stack([*own, *(jnp.broadcast_to(a, error.shape) for a in common)]) / error[None]
    others = [
        2 * coherence[0],
        3 * (coherence**2).sum(0),
        4 * (gradient**2).sum(0) / (gradient_power + 1e-6),
        2 * (1 - old.forgetting),
        jnp.log(seen.stale + 1e-4) / 2,
        2 / (1 + (seen.frequency / 120) ** 2),
    ]
    sensed = {
        "powers": powers,
        "lasting": lasting,
        "cross_spectrum": cross_spectrum,
        "noise": noise,
    }
    memory = memory._replace(**sensed, gradient=gradient, gradient_power=gradient_power)
    return memory, jnp.concatenate([jnp.log(ratios) / 4, jnp.stack(others)])


def save_policy(path: Any, policy: EchoPolicy) -> None:
    save(path, {name: np.asarray(leaf) for name, leaf in vars(policy).items()})


@functools.cache
def load_policy(path: Any = SHIPPED, kind: type[EchoPolicy] = EchoPolicy) -> EchoPolicy:
    arrays, empty = load(path), jax.eval_shape(lambda: kind(jax.random.key(0)))
    return jax.tree.map_with_path(lambda where, _: arrays[where[0].name], empty)
