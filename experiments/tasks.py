"""Simulated systems whose weights change."""

import numpy as np


def drifting(rng, drift, samples, inputs, noise):
    """Weights that take random steps of deviation `drift`, which holds one value per channel."""
    x = rng.standard_normal((*drift.shape, samples, inputs))
    weights = 1 + drift[..., None, None] * rng.standard_normal(x.shape).cumsum(-2)
    d = (x * weights).sum(-1) + noise * rng.standard_normal(x.shape[:-1])
    return np.float32(x), np.float32(d)


def switching(rng, channels, samples=2000):
    """Eight weights that are drawn anew with probability 1/500 a sample, under noise of 0.1.

    Returns x, d and where the switches are.
    """
    x, draws = rng.standard_normal((2, channels, samples, 8))
    switches = rng.random((channels, samples)) < 1 / 500
    regime = switches.cumsum(1)
    weights = np.take_along_axis(draws, regime[..., None], 1) / np.sqrt(8)
    d = (x * weights).sum(-1) + 0.1 * rng.standard_normal((channels, samples))
    return np.float32(x), np.float32(d), switches
