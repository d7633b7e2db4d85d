"""Measuring what a canceller did, in memory that does not grow with the recording."""

import numpy as np
from jaxtyping import Float, Inexact

Samples = Inexact[np.ndarray, "channels time"]

# The far end counts as alone in a frame from which this many times more was removed than is left.
_SINGLE_TALK = 10.0
# With less of the removed energy in such frames, they do not stand for the recording.
_ENOUGH = 0.1
_COLUMNS = 800


class Picture:
    """Means over frames, in a bounded number of columns."""

    def __init__(self, frames: int) -> None:
        self.each, self.frame = max(-(-frames // _COLUMNS), 1), 0
        self.counts = np.zeros(-(-frames // self.each) or 1)
        self.sums = np.zeros((len(self.counts), 1))

    def add(self, values: Float[np.ndarray, "frames bins"]) -> None:
        columns = (self.frame + np.arange(len(values))) // self.each
        inside, self.frame = columns < len(self.counts), self.frame + len(values)
        self.sums = self.sums + np.zeros(values.shape[1])
        np.add.at(self.sums, columns[inside], values[inside])
        np.add.at(self.counts, columns[inside], 1)

    @property
    def means(self) -> Float[np.ndarray, "bins columns"]:
        return (self.sums / np.maximum(self.counts, 1)[:, None])[self.counts > 0].T


class Meter:
    def __init__(self, channels: int, samples: int, rate: int | None, draws: bool) -> None:
        self.samples, self.done = samples, 0
        self.hop = max(min(round(0.016 * (rate or 16000)), samples // 4), 1)
        self.energies = np.zeros((2, 2, channels))  # Before and after; in all and the second half.
        self.single_talk, self.removed = np.zeros(3), 0.0  # Energies before, after and removed.
        self.pending = np.zeros((2, channels, 0))
        self.pictures = [Picture(samples // self.hop) for _ in range(2 * draws)]

    def add(self, mixture: Samples, cleaned: Samples) -> None:
        both = np.stack([mixture, cleaned]).astype(np.result_type(cleaned.dtype, float))
        power, middle = abs(both) ** 2, max(self.samples // 2 - self.done, 0)
        self.energies += np.stack([power.sum(-1), power[..., middle:].sum(-1)], 1)
        self.done += cleaned.shape[1]

        both, size = np.concatenate([self.pending, both], -1), 4 * self.hop
        count = max((both.shape[-1] - size) // self.hop + 1, 0)
        self.pending = both[..., count * self.hop :]
        if not count:
            return
        frames = np.lib.stride_tricks.sliding_window_view(both, size, -1)[..., :: self.hop, :]
        frames = frames * np.hanning(size)
        energies = np.stack([(abs(a) ** 2).sum(-1) for a in (*frames, frames[0] - frames[1])])
        self.single_talk += energies[:, energies[2] > _SINGLE_TALK * energies[1]].sum(1)
        self.removed += energies[2].sum()
        for picture, signal in zip(self.pictures, frames, strict=False):
            picture.add((abs(np.fft.fft(signal)[..., : size // 2 + 1]) ** 2).mean(0))

    def echo_reduction(self) -> str:
        """Where both talk, the near voice hides what is left of the echo."""
        before, after, removed = self.single_talk
        if removed > _ENOUGH * self.removed:
            return f"{_decibels(before, after):.1f} dB, where the far end talks alone"
        least = max(_decibels(*self.energies[:, 0].sum(1)), 0)
        return f"{least:.1f} dB or more; the echo never stands out enough to tell"


def _decibels(before: float, after: float) -> float:
    return 10 * np.log10(before / max(after, 1e-12 * before)) if before else 0.0
