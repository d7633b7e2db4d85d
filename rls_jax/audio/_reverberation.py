"""Dereverberation by online weighted prediction error."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import RLS, Result, run
from . import _stft
from ._signals import Samples, Signal, as_signal, check_rate, joined

HOP = 0.008  # In seconds. A frame is four times as long.
TAPS = 10
# The newest frame that predicts the present one is this far back. What comes sooner is kept.
GAP = 3
# Learned by experiments/dereverberation.py.
FORGETTING = 0.9962
# Long, since the state that goes from one block to the next is large.
_BLOCK = 1024

Spectra = Complex[Array, "microphones frames bins"]


def dereverberate(
    signals: Any, rate: float, *, taps: int = TAPS, forgetting: float = FORGETTING
) -> np.ndarray:
    """Take the late reverberation out of a recording of speech. More microphones remove more.

    In each bin of a short-time Fourier transform, `RLS` predicts every microphone from earlier
    frames of all of them, with each frame weighted by the inverse of its power. What it cannot
    predict is returned (Yoshioka and Nakatani, *Generalization of multi-channel linear prediction
    methods for blind MIMO impulse response shortening*, 2012). It takes some seconds to learn.

    Args:
        signals: `[microphones, time]`, or `[time]`.
        rate: Their sample rate in Hz.
        taps: The frames to predict from, 8 ms apart.
        forgetting: λ for each of those steps. The default was learned on a talker who moves.

    Returns:
        The signals, in their shape.

    Example:
        ```python
        drier = rls.audio.dereverberate(np.stack([x, d]), 16000)
        ```
    """
    return joined(blocks(as_signal("signals", signals), rate, taps, forgetting), signals)


def blocks(signal: Signal, rate: float, taps: int, forgetting: float) -> Iterator[Samples]:
    check_rate(rate)
    filter = RLS(taps=taps, inputs=signal.channels, forgetting=forgetting, regularization=1.0)
    (signal, unit), hop, state = signal.normalized(), round(HOP * rate), None
    synthesis = _stft.Synthesis(signal.channels, signal.samples, hop)
    size = min(_BLOCK, 64 * (signal.samples // hop // 64 + 1))
    for frames in _stft.blocks(signal.samples, hop, size):
        spectra = _stft.analyse(signal, hop, np.arange(frames[0] - GAP - taps + 1, frames[-1] + 1))
        state, left = _advance(filter, spectra, state)
        cleaned = synthesis(np.asarray(left))
        if not np.isfinite(cleaned).all():
            raise ValueError("The filter diverged. Try a `forgetting` nearer to 1.")
        yield unit * cleaned


@jax.jit
def _advance(filter: RLS, spectra: Spectra, state: Any) -> tuple[Any, Spectra]:
    out = predict(filter, spectra, power_of(spectra, GAP + (filter.taps or 1) - 1), state)
    return out.state, out.error.transpose(1, 2, 0)


def power_of(spectra: Spectra, earlier: int) -> Float[Array, "frames-earlier bins"]:
    """That of each frame after the `earlier` ones, over all microphones."""
    power = (spectra.real**2 + spectra.imag**2).mean(0)
    frames = len(power) - earlier
    recent = sum(power[i : i + frames] for i in range(earlier)) / earlier
    # Without a share of the past, a sudden silence would outweigh all else.
    return (power[earlier:] + power[earlier - 1 : -1]) / 2 + 1e-3 * recent + 1e-20


def predict(
    filter: RLS, spectra: Spectra, power: Float[Array, "frames bins"], state: Any = None
) -> Result:
    """Predicts the last frames, which `power` is for, from those at least `GAP` before them.

    The channels are bins and microphones. Those of a bin share x, and so its factorization.
    """
    past, present = spectra[:, -len(power) - GAP : -GAP], spectra[:, -len(power) :]
    x, weight = past.transpose(2, 1, 0)[:, None], jnp.reciprocal(power.T[:, None])
    return run(filter, x, present.transpose(2, 0, 1), sample_weight=weight, state=state)
