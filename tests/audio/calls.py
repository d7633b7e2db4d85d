"""Calls made from the shipped clip, whose voice the policy was not trained on."""

import importlib.resources

import numpy as np
import soundfile
from scipy.signal import fftconvolve, resample_poly

RATE = 16_000
_CLIP = soundfile.read(importlib.resources.files("rls_jax") / "data/arctic_a0007.wav")[0]
FAR = 0.5 * np.concatenate([_CLIP, resample_poly(_CLIP, 4, 5)])
OTHER = 0.5 * np.resize(resample_poly(_CLIP[::-1], 3, 4), len(FAR))
NEAR = OTHER * (np.arange(len(FAR)) > 4 * RATE)


def echo(x, seed=0, decay=150):
    room = 0.08 * np.random.default_rng(seed).standard_normal(8 * decay)
    room *= np.exp(-np.arange(len(room)) / decay)
    room[0] = 0.7
    return fftconvolve(x, room)[: len(x)]


# The echo's delay in milliseconds before and after, where None is a headset and NaN a mute.
EVENTS = {"mute": (np.nan, 200), "headset": (None, 900), "fall": (200, 160), "rise": (200, 350)}


def after(event):
    """A call in which that happens half way."""
    far = np.concatenate([FAR, OTHER])
    hiss = 1e-4 * np.random.default_rng(0).standard_normal(len(far))

    def heard(delay):
        if delay is None or np.isnan(delay):
            return hiss * (delay is None)
        return np.pad(echo(far), (16 * delay, 0))[: len(far)] + hiss

    return far, np.where(np.arange(len(far)) < len(FAR), *map(heard, EVENTS[event]))
