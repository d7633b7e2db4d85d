"""Filters as a user writes them, for which the library has no code of its own."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

import rls_jax as rls


class HuberCore(NamedTuple):
    weights: jax.Array
    inverse_correlation: jax.Array


class HuberRLS(rls.Recursion):
    """The textbook recursion, in which an error beyond the threshold gets a smaller weight."""

    forgetting: jax.Array = rls.hyperparameter("factor", 0.999)
    threshold: jax.Array = rls.hyperparameter("positive", 0.3)

    def start(self, dtype):
        return HuberCore(jnp.zeros(self.size, dtype), jnp.eye(self.size, dtype=dtype))

    def update(self, core, row):
        x, (weights, inverse) = row.regressor, core
        prediction = (weights * x).sum()
        error = row.d - prediction
        weight = self.threshold / jnp.maximum(abs(error), self.threshold)
        direction = (inverse * x[None]).sum(1)
        variance = 1 + weight * (x * direction).sum() / row.forgetting
        gain = direction * (weight / (row.forgetting * variance))
        inverse = (inverse - jnp.outer(gain, (x[:, None] * inverse).sum(0))) / row.forgetting
        output = rls.Output(prediction, error, error / variance, variance)
        return HuberCore(weights + gain * error, inverse), output


class DecisionFeedback(rls.Filter):
    """An equalizer for QPSK. Where d is NaN, it learns from its own decision."""

    inner: rls.RLS = eqx.field(kw_only=True)

    def init(self, dtype=complex):
        return self.inner.init(dtype), jnp.zeros(self.inner.size, dtype)

    def regressor(self, line, x):
        return jnp.concatenate([x[None], line[1:]])

    def predict(self, state, x):
        return self.inner.predict(state[0], self.regressor(state[1], x))

    def step(self, state, x, d):
        row, soft = self.regressor(state[1], x), self.predict(state, x)
        decision = jax.lax.complex(jnp.sign(soft.real), jnp.sign(soft.imag)) * 0.5**0.5
        symbol = jnp.where(jnp.isnan(d), decision, d)
        inner, output = self.inner.step(state[0], row, symbol)
        return (inner, jnp.roll(row, 1).at[self.taps].set(symbol)), output
