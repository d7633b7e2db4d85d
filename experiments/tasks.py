"""Simulated systems whose weights change, for the experiments and the tests."""

import numpy as np


def drifting(drift, samples=4000, inputs=4, noise=0.1, seed=0):
    """Weights that take random steps of deviation `drift`, which may hold one value per channel."""
    rng, drift = np.random.default_rng(seed), np.asarray(drift)
    x = rng.standard_normal((*drift.shape, samples, inputs))
    weights = 1 + drift[..., None, None] * rng.standard_normal(x.shape).cumsum(-2)
    return x, (x * weights).sum(-1) + noise * rng.standard_normal(x.shape[:-1])


def switching(channels, samples, seed):
    """Eight weights that are drawn anew about every 500 samples. Also returns when."""
    rng = np.random.default_rng(seed)
    x, draws = rng.standard_normal((2, channels, samples, 8))
    switches = rng.random((channels, samples)) < 1 / 500
    regime = switches.cumsum(1)
    weights = np.take_along_axis(draws, regime[..., None], 1) / np.sqrt(8)
    d = (x * weights).sum(-1) + 0.1 * rng.standard_normal((channels, samples))
    return x.astype(np.float32), d.astype(np.float32), switches
