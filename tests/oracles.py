"""Answers worked out in NumPy by other routes than the recursions under test."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Expected(NamedTuple):
    prediction: np.ndarray
    posterior_error: np.ndarray
    variance: np.ndarray
    history: np.ndarray  # The flat weights after each sample.


def draw(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = (values + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return values.astype(dtype)


def regressors(x, taps=None):
    """One row per sample: newest first, zeros before the start."""
    x = np.asarray(x)
    x = x.reshape(len(x), -1).astype(np.result_type(x, float))
    padded = np.concatenate([np.zeros(((taps or 1) - 1, x.shape[1])), x])
    return np.hstack([padded[m : m + len(x)] for m in reversed(range(taps or 1))])


def system(filter, samples, dtype=np.float64, channels=(), seed=0, noise=0.1):
    """White input for this filter, and a noisy linear response to it."""
    rng = np.random.default_rng(seed)
    x = draw(rng, (*channels, samples, *([filter.inputs] if filter.inputs else [])), dtype)
    outputs = [filter.outputs] if getattr(filter, "outputs", None) else []
    d = noise * draw(rng, (*channels, samples, *outputs), dtype)
    for channel in np.ndindex(*channels):
        weights = draw(rng, (filter.size, *outputs), dtype) / np.sqrt(filter.size)
        d[channel] += regressors(x[channel], filter.taps) @ weights
    return x, d


def normal_equations(rows, d, forgetting, prior):
    """Weighted least squares solved afresh at each sample, from R(0) = diag(prior)."""
    size = rows.shape[1]
    correlation = np.diag(np.broadcast_to(prior, size)).astype(np.result_type(rows, d))
    cross, weights = np.zeros(size), np.zeros(size)
    steps = []
    for row, target, factor in zip(rows, d, np.broadcast_to(forgetting, len(d)), strict=True):
        prediction = row @ weights
        variance = 1 + (row @ np.linalg.solve(factor * correlation, row.conj())).real
        correlation = factor * correlation + np.outer(row.conj(), row)
        cross = factor * cross + row.conj() * target
        weights = np.linalg.solve(correlation, cross)
        steps.append((prediction, target - row @ weights, variance, weights))
    return Expected(*map(np.array, zip(*steps, strict=True)))


def solved_directly(rows, d, queries, factors, weights, ridge, fades):
    """A solve at each sample, for d with a last axis of outputs. JAX can differentiate it."""

    def step(sums, sample):
        row, target, query, factor, weight = sample
        before = jnp.linalg.solve(sums[0] + lasting, jnp.column_stack([sums[1], row.conj()]))
        variance = 1 / weight + (row @ before[:, -1]).real / factor
        factor, weighted = factor.astype(row.dtype), weight.astype(row.dtype) * row.conj()
        sums = [
            factor * a + jnp.outer(weighted, b) for a, b in zip(sums, (row, target), strict=True)
        ]
        after = jnp.linalg.solve(sums[0] + lasting, jnp.column_stack([sums[1], query.conj()]))
        return sums, {
            "prediction": row @ before[:, :-1],
            "posterior_error": target - row @ after[:, :-1],
            "variance": variance,
            "history": after[:, :-1].T,
            "query_prediction": query @ after[:, :-1],
            "query_variance": (query @ after[:, -1]).real,
        }

    size = rows.shape[1]
    prior = jnp.diag(jnp.broadcast_to(ridge, size)).astype(rows.dtype)
    first, lasting = (prior, 0 * prior) if fades else (0 * prior, prior)
    sums = [first, jnp.zeros((size, d.shape[1]), d.dtype)]
    return jax.lax.scan(step, sums, (rows, d, queries, factors, weights))[1]


def assert_close(actual, expected, tolerance=1e-8, scale=None):
    """Every entry agrees, NaN for NaN, to a tolerance relative to its own size plus a scale.

    That is the median size of its leaf's entries, zeros apart, so that huge ones loosen no other's
    check. Where most entries are differences that cancel, give the size of their terms.
    """
    pairs = list(zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True))
    assert pairs, "There is nothing to compare."
    for a, b in pairs:
        a, b = np.asarray(a), np.asarray(b)
        assert a.shape == b.shape or b.ndim == 0
        sizes = np.sort(abs(b[np.isfinite(b) & (b != 0)] * 1.0))
        typical = sizes[(len(sizes) - 1) // 2] if len(sizes) else 0
        np.testing.assert_allclose(a, b, tolerance, tolerance * (scale or typical))


def inner(a, b):
    """The real inner product of two trees. The leaves of `a` may have a leading axis more."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return sum((np.asarray(a) * np.asarray(b)).real.sum() for a, b in pairs)


def each_leaf_alone(direction):
    """Along these a gradient is checked for each argument apart, so that a small one counts too."""
    leaves, structure = jax.tree.flatten(direction)
    for kept in range(len(leaves)):
        yield structure.unflatten([np.asarray(a * (i == kept)) for i, a in enumerate(leaves)])


def decibels(error):
    return 10 * np.log10(np.mean(np.abs(np.asarray(error, complex)) ** 2))
