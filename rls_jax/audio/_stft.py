"""The short-time Fourier transform, a block of frames at a time.

Frames have a Hann window and overlap by three quarters. Frame t ends at sample (t + 1)·hop.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float, Int, Real

from ._signals import Samples, Signal

Spectra = Complex[np.ndarray, "channels frames bins"]

OVERLAP = 4


@functools.cache
def _window(hop: int) -> Float[np.ndarray, " size"]:
    """On this scale a bin holds the same number at any sample rate."""
    return (np.hanning(OVERLAP * hop + 1)[:-1] / hop).astype(np.float32)


def frequencies(hop: int, rate: float) -> Float[np.ndarray, " bins"]:
    return np.fft.rfftfreq(OVERLAP * hop, 1 / rate)


def blocks(samples: int, hop: int, size: int) -> Iterator[Int[np.ndarray, " size"]]:
    """The numbers of all frames that touch a signal, in blocks of one size."""
    frames = -(-samples // hop) + OVERLAP - 1 if samples else 0
    return (np.arange(start, start + size) for start in range(0, frames, size))


def analyse(
    signal: Signal,
    hop: int,
    frames: Real[np.ndarray, " frames"],
    delay: float = 0,
    drift: float = 0,
) -> Spectra:
    """These frames of the signal, delayed by so many samples, plus `drift` for each that passes."""
    size = OVERLAP * hop
    # In plain Python, which for a few frames is several times as quick.
    exact = [((frame + 1) * hop - size) * (1 - drift) - delay for frame in frames.tolist()]
    starts = [math.floor(start + 0.5) for start in exact]
    first = min(starts)
    stretch = signal.read(first, max(starts) + size)
    pieces = np.empty((signal.channels, len(frames), size), np.float32)
    for index, start in enumerate(starts):
        pieces[:, index] = stretch[:, start - first : start - first + size]
    spectra = scipy.fft.rfft(np.multiply(pieces, _window(hop), out=pieces))
    if exact != starts:
        angles = np.outer(np.subtract(exact, starts), 2 * np.pi * np.fft.rfftfreq(size)).astype(
            np.float32
        )
        spectra *= np.cos(angles) + 1j * np.sin(angles)
    return spectra


class Synthesis:
    """Turns the blocks of frames back into a signal, in order."""

    def __init__(self, channels: int, samples: int | None, hop: int) -> None:
        self.hop, self.samples = hop, samples
        self.unfinished = np.zeros((channels, OVERLAP - 1, hop))
        self.window = _window(hop) * (hop / (_window(hop) ** 2).sum())
        self.time = -(OVERLAP - 1) * hop

    def __call__(self, spectra: Spectra) -> Samples:
        """The samples that these frames complete."""
        channels, frames, _ = spectra.shape
        pieces = scipy.fft.irfft(spectra) * self.window
        total = np.concatenate([self.unfinished, np.zeros((channels, frames, self.hop))], 1)
        for index in range(OVERLAP):
            total[:, index : index + frames] += pieces[..., index * self.hop :][..., : self.hop]
        start, self.unfinished = self.time, total[:, frames:]
        self.time += frames * self.hop
        stop = None if self.samples is None else self.samples - start
        return total[:, :frames].reshape(channels, -1)[:, max(-start, 0) : stop]
