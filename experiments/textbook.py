"""The baseline in plain JAX, which needs nothing else."""

import jax
import jax.numpy as jnp


def textbook_scan(x, d, taps, forgetting, regularization):
    """The textbook recursion under `vmap(scan)`."""

    def step(state, sample):
        w, p, u = state
        u = jnp.concatenate([sample[0][None], u[:-1]])
        k = jnp.matmul(p, u.conj(), precision="highest")
        gain = k / (forgetting + (u * k).sum().real)
        error = sample[1] - (w * u).sum()
        return (w + gain * error, (p - jnp.outer(gain, k.conj())) / forgetting, u), error

    zeros = jnp.zeros(taps, x.dtype)
    start = zeros, jnp.eye(taps, dtype=x.dtype) / regularization, zeros
    return jax.vmap(lambda x, d: jax.lax.scan(step, start, (x, d))[1])(x, d)
