"""What a careful user would write without this library."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

compiled = numba.njit(fastmath=True, parallel=True, error_model="numpy")


@compiled
def numba_rls(x, d, taps, forgetting, regularization):
    """The textbook recursion, one channel to a thread, in loops that LLVM vectorizes."""
    channels, samples = x.shape
    errors = np.empty_like(d)
    zero, inverse = x[0, 0] - x[0, 0], forgetting / (forgetting * forgetting)
    for c in numba.prange(channels):
        line = np.zeros(samples + taps, x.dtype)
        for t in range(samples):
            line[samples - 1 - t] = x[c, t]
        p = np.zeros((taps, taps), x.dtype)
        w, k = np.zeros(taps, x.dtype), np.zeros(taps, x.dtype)
        for i in range(taps):
            p[i, i] = 1 / regularization
        for t in range(samples):
            u = line[samples - 1 - t : samples - 1 - t + taps]
            error, variance = d[c, t], forgetting
            for i in range(taps):
                total = zero
                for j in range(taps):
                    total += p[i, j] * np.conj(u[j])
                k[i] = total
                variance += (u[i] * total).real
                error -= w[i] * u[i]
            for i in range(taps):
                gain = k[i] / variance
                w[i] += gain * error
                for j in range(taps):
                    p[i, j] = (p[i, j] - gain * np.conj(k[j])) * inverse
            errors[c, t] = error
    return errors


@compiled
def numba_lattice(x, d, taps, forgetting, regularization):
    """The a priori lattice with error feedback, with no division in the chain between stages."""
    channels, samples = x.shape
    errors = np.empty_like(d)
    one = forgetting / forgetting
    for c in numba.prange(channels):
        state = np.zeros((taps, 8), x.dtype)
        for m in range(taps):
            state[m, 5], state[m, 6] = 1, regularization
            state[m, 7] = regularization / forgetting**m
        for t in range(samples):
            f = b = x[c, t]
            error, variance, conversion = d[c, t], one, one
            for m in range(taps):
                s = state[m]  # κf, κb, ladder, b, gain, γ, F, B
                next_f, next_b = f - s[0] * s[3], s[3] - s[1] * f
                s[6] = forgetting * s[6] + s[5] * f * f
                s[0] += s[4] * next_f
                s[1] += s[5] * f / s[6] * next_b
                weighted = b / (forgetting * s[7])
                variance += weighted * b
                s[7] = forgetting * s[7] + conversion * b * b
                s[3], s[5], conversion = b, conversion, one / variance
                error -= s[2] * b
                s[4] = weighted * conversion
                s[2] += s[4] * error
                f, b = next_f, next_b
            errors[c, t] = error
    return errors


def conjugate_gradient_ridge(keys, values, queries, forgetting, ridge, chunk=64, steps=30):
    """One head of the mesa layer (von Oswald and others, 2025), in chunks of matrix products.

    The gradient solves the same equations once more, and does not go through the steps.
    """

    def advance(sums, piece):
        (correlation, cross), (k, v, q, factors) = sums, piece
        logs = jnp.cumsum(jnp.log(factors))
        kept, gaps = jnp.exp(logs)[:, None], logs[:, None] - logs[None]
        decays = jnp.exp(jnp.where(jnp.tri(chunk, dtype=bool), gaps, -jnp.inf))

        def multiply(p):
            return kept * (p @ correlation) + (p @ k.T * decays) @ k + ridge * p

        def solve(multiply, b):
            def improve(_, carry):
                solution, residual, direction, norm = carry
                moved = multiply(direction)
                step = norm / ((direction * moved).sum(1, keepdims=True) + 1e-30)
                residual = residual - step * moved
                new_norm = (residual**2).sum(1, keepdims=True)
                turned = residual + new_norm / (norm + 1e-30) * direction
                return solution + step * direction, residual, turned, new_norm

            return jax.lax.fori_loop(
                0, steps, improve, (0 * b, b, b, (b**2).sum(1, keepdims=True))
            )[0]

        gains = jax.lax.custom_linear_solve(multiply, q, solve, symmetric=True)
        answers = kept * (gains @ cross) + (gains @ k.T * decays) @ v
        faded = k.T * decays[-1]
        return (kept[-1] * correlation + faded @ k, kept[-1] * cross + faded @ v), answers

    size, outputs = keys.shape[1], values.shape[1]
    pieces = [a.reshape(-1, chunk, *a.shape[1:]) for a in (keys, values, queries, forgetting)]
    sums = jnp.zeros((size, size)), jnp.zeros((size, outputs))
    return jax.lax.scan(advance, sums, pieces)[1].reshape(-1, outputs)
