"""The short-time Fourier transform, a block of frames at a time.

Frames have a Hann window and overlap by three quarters. Frame t ends at sample (t + 1)·hop.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float, Int

from ._signals import Samples, Signal

Spectra = Complex[np.ndarray, "channels frames bins"]

_OVERLAP = 4


def _window(hop: int) -> Float[np.ndarray, " size"]:
    return np.hanning(_OVERLAP * hop + 1)[:-1].astype(np.float32)


def frequencies(hop: int, rate: float) -> Float[np.ndarray, " bins"]:
    return np.fft.rfftfreq(_OVERLAP * hop, 1 / rate)


def blocks(samples: int, hop: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """The numbers of all frames that touch a signal, in blocks of one size."""
    frames = -(-samples // hop) + _OVERLAP - 1 if samples else 0
    return (np.arange(start, start + size) for start in range(0, frames, size))


def analyse(
    signal: Signal, hop: int, frames: Int[np.ndarray, " frames"], delay: float = 0, drift: float = 0
) -> Spectra:
    """These frames of the signal, delayed by so many samples, plus `drift` for each that passes."""
    size = _OVERLAP * hop
    exact = ((frames + 1) * hop - size) * (1 - drift) - delay
    starts = np.round(exact).astype(int)
    stretch = signal.read(starts[0], starts[-1] + size).astype(np.float32)
    pieces = np.lib.stride_tricks.sliding_window_view(stretch, size, 1)[:, starts - starts[0]]
    # On this scale a bin holds the same number at any sample rate.
    spectra = np.fft.rfft(pieces * (_window(hop) / hop)).astype(np.complex64, copy=False)
    if (exact != starts).any():
        angles = np.outer(exact - starts, 2 * np.pi * np.fft.rfftfreq(size)).astype(np.float32)
        spectra *= np.cos(angles) + 1j * np.sin(angles)
    return spectra


class Synthesis:
    """Turns the blocks of frames back into a signal, in order."""

    def __init__(self, channels: int, samples: int, hop: int) -> None:
        self.hop, self.samples = hop, samples
        self.unfinished = np.zeros((channels, _OVERLAP - 1, hop))
        self.time = -(_OVERLAP - 1) * hop

    def __call__(self, spectra: Spectra) -> Samples:
        """The samples that these frames complete."""
        channels, frames, _ = spectra.shape
        window = _window(self.hop)
        pieces = np.fft.irfft(spectra) * (window * (self.hop**2 / (window**2).sum()))
        total = np.pad(self.unfinished, [(0, 0), (0, frames), (0, 0)])
        for index, part in enumerate(np.split(pieces, _OVERLAP, -1)):
            total[:, index : index + frames] += part
        start, self.unfinished = self.time, total[:, frames:]
        self.time += frames * self.hop
        return total[:, :frames].reshape(channels, -1)[:, max(-start, 0) : self.samples - start]
