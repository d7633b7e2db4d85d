"""Telling when a short memory only predicts the noise, in NumPy.

Where the noise is correlated, weights that were fitted to the last few rows predict some of it. The
one-step error and the evidence reward that. Weights from before the noise's own memory cannot.
"""

import math

import numpy as np
from jaxtyping import Float, Inexact

Signals = Inexact[np.ndarray, "*channels time"]

# A correlation below this counts as none. One of the signs must also exceed it by so many of its
# standard errors.
_FAINT, _DEVIATIONS = 0.1, 4
# A horizon is at most the first share of the samples. It is the second where the correlation lasts.
_MOST_SHARE, _LASTING_SHARE = 1 / 16, 1 / 64
LEAST_SAMPLES = 128


def sign_correlations(error: Signals) -> Float[np.ndarray, "*channels 3"]:
    """Sums that may be added up over channels: for the lags 1 and 2, and of the rows.

    Signs give no weight to outliers, or to the large errors that follow a switch.
    """
    known = abs(error) > 0
    signs = np.divide(error, abs(error), where=known, out=np.zeros_like(error))
    rows = known.sum(-1, keepdims=True)
    signs -= known * (signs.sum(-1, keepdims=True) / np.maximum(rows, 1))
    sums = [(signs[..., lag:] * signs[..., :-lag].conj()).sum(-1) for lag in (1, 2)]
    return np.stack([*(abs(a) if np.iscomplexobj(a) else a for a in sums), rows[..., 0]], -1)


def is_correlated(sums: Float[np.ndarray, "*channels 3"]) -> np.ndarray:
    rows = sums[..., 2]
    return abs(sums[..., :2]).max(-1) > _FAINT * rows + _DEVIATIONS * np.sqrt(rows)


def horizon_for(error: Inexact[np.ndarray, "channels time"]) -> int:
    """A power of two, about twice the lag from which these errors are not correlated."""
    samples, error = error.shape[-1], np.nan_to_num(error[:, error.shape[-1] // 16 :])
    most = int(samples * _MOST_SHARE)
    spectra = abs(np.fft.fft(error.astype(complex), _fft_size(samples + 2 * most))) ** 2
    each = np.fft.ifft(spectra[spectra.any(1)])[:, : 2 * most + 1]
    correlation = abs(each / each[:, :1]).mean(0) if len(each) else np.zeros(2 * most + 1)
    # Bartlett's formula says how large it comes out by chance.
    chance = 2 * np.sqrt(2 * np.cumsum(correlation**2) / samples)
    for lag in range(2, most + 1):
        if correlation[lag : 2 * lag + 1].max() < np.clip(chance[lag], _FAINT, 3 * _FAINT):
            return min(2 ** math.ceil(math.log2(2 * lag)), 2 ** int(math.log2(most)))
    return max(2 ** int(math.log2(samples * _LASTING_SHARE)), 2)


def stale_prediction(
    x: Inexact[np.ndarray, "*channels time inputs"],
    history: Inexact[np.ndarray, "*channels entries taps inputs"],
    every: int,
) -> Signals:
    """wᵀx with the weights of a history that are `every` to twice as many rows old, or else 0."""
    (*channels, entries, taps, _), samples = history.shape, x.shape[-2]
    prediction = np.zeros((*channels, (entries + 2) * every), np.result_type(x, history, float))
    widths = [(0, 0)] * (x.ndim - 2) + [(taps - 1, prediction.shape[-1] - samples), (0, 0)]
    x = np.pad(np.nan_to_num(x).astype(prediction.dtype), widths)[..., 2 * every :, :]
    blocks = np.lib.stride_tricks.sliding_window_view(x, every + taps - 1, -2)[..., ::every, :, :]
    weights, size = history.swapaxes(-1, -2).astype(prediction.dtype), _fft_size(every + taps - 1)
    forward, back = (np.fft.fft, np.fft.ifft) if np.iscomplexobj(x) else (np.fft.rfft, np.fft.irfft)
    parts = back((forward(blocks, size) * forward(weights, size)).sum(-2), size)
    prediction[..., 2 * every :] = parts[..., taps - 1 : taps - 1 + every].reshape(*channels, -1)
    return prediction[..., :samples]


def _fft_size(least: int) -> int:
    return 1 << least.bit_length()
