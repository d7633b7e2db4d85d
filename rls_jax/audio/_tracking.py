"""Following the echo's delay as a call goes on, from what has been heard so far."""

import math

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float

from ._alignment import BAND, LONGEST_DELAY
from ._stft import OVERLAP, Spectra

# The correlation is read after so many frames, at this many lags for each.
FRAMES, _FINE = 8, 256
# Two correlations are kept, with memories of so many frames. The longer one finds a faint echo.
_MEMORIES = np.array([64, 512])
# A peak counts from the first of these variances, and is gone below the second.
_SIGNIFICANT, _GONE = 49.0, 20.0
# In milliseconds: the margin before the first peak, and how late that may come without a move.
MARGIN, _SLACK = 3.0, 12.0
_READINGS = 2  # In a row, which must agree on a move.


class DelayTracker:
    """A running, whitened cross-correlation, from the products of frames at every lag."""

    def __init__(self, rate: float, hop: int, delay: float) -> None:
        """`delay` is the samples by which the reference is delayed, short of the first peak."""
        self.delay, self.step = delay, hop / _FINE
        self.millisecond = rate / 1000 / self.step
        first, last = (round(min(a, rate / 2) * OVERLAP * hop / rate) for a in BAND)
        self.band, self.lags = slice(first, last), math.ceil(1.2 * LONGEST_DELAY * rate / hop)
        self.frames = np.zeros((2, self.lags - 1 + FRAMES, last - first), np.complex64)
        self.sums = np.zeros((2, self.lags, last - first), np.complex64)
        self.variances, self.sizes = np.zeros((2, self.lags)), np.zeros((2, last - first))
        self.energies: list[np.ndarray | float] = [0.0, 0.0]
        self.count, self.wanted = 0, list[float]()

    def follow(self, reference: Spectra, mixture: Spectra) -> bool:
        """Takes a multiple of `FRAMES`, not delayed. Returns whether `delay` has moved."""
        before = self.delay
        both = np.stack([self._loudest(*a) for a in enumerate((reference, mixture))])
        for start in range(0, both.shape[1], FRAMES):
            self.frames[:, -FRAMES:], self.count = (
                both[:, start : start + FRAMES],
                self.count + FRAMES,
            )
            self._add_frames()
            self._decide()
        return self.delay != before

    def _loudest(self, index: int, spectra: Spectra) -> Complex[np.ndarray, "frames bins"]:
        spectra = spectra[..., self.band]
        if len(spectra) == 1:
            return spectra[0]
        decayed = (1 - 1 / _MEMORIES[1]) ** spectra.shape[1] * self.energies[index]
        self.energies[index] = decayed + abs(spectra).sum((1, 2))
        return spectra[np.argmax(self.energies[index])]

    def _add_frames(self) -> None:
        new = self.frames[:, -FRAMES:]
        size = abs(new)
        rate = max(FRAMES / self.count, FRAMES / _MEMORIES[1])
        self.sizes += rate * (size.mean(1) - self.sizes)
        # Of about unit size, except far below a bin's mean, where there is mostly noise.
        least = 0.3 * self.sizes + 1e-4 * self.sizes.mean(1, keepdims=True) + 1e-30
        new /= size + least[:, None].astype(np.float32)

        earlier, later = self.frames[0].conj(), new[1]
        powers = abs(earlier) ** 2 @ (abs(later) ** 2).T
        spans = [slice(i, i + self.lags) for i in range(FRAMES)]
        products = sum(earlier[span] * frame for span, frame in zip(spans, later, strict=True))
        variance = sum(powers[span, i] for i, span in enumerate(spans))
        kept = (1 - 1 / _MEMORIES).astype(np.float32) ** FRAMES
        self.sums = kept[:, None, None] * self.sums + np.flip(products, 0)
        self.variances = kept[:, None] ** 2 * self.variances + np.flip(variance)
        self.frames[:, :-FRAMES] = self.frames[:, FRAMES:]

    def _significance(self, which: int) -> Float[np.ndarray, " lags"]:
        """The squared correlation over what chance gives. Entry i is the lag i − `_FINE`/2."""
        spectra = np.zeros((self.lags, OVERLAP * _FINE // 2 + 1), np.complex64)
        spectra[:, self.band], size = self.sums[which], OVERLAP * _FINE
        correlation = scipy.fft.irfft(spectra, size)
        middle = np.hstack([correlation[:, -_FINE // 2 :], correlation[:, : _FINE // 2]])
        # The real part has half the variance, and the frames' overlap doubles that.
        variances = self.variances[which] + 0.1 * self.variances[which].max() + 1e-20
        ratios = (middle**2 * ((size / 2) ** 2 / variances).astype(np.float32)[:, None]).ravel()
        # Steady tones correlate at all lags. The factor is a Gaussian's.
        return ratios / max(np.median(ratios[::16]) / 0.455, 1)

    def _decide(self) -> None:
        for which in range(len(_MEMORIES)):
            ratios = self._significance(which)
            if ratios.max() > _SIGNIFICANT:
                break
        wanted = self._better_delay(ratios)
        agrees = [
            a
            for a in self.wanted
            if wanted is not None and abs(a - wanted) < self.step * self.millisecond
        ]
        self.wanted = [] if wanted is None else [*agrees, wanted]
        if len(self.wanted) >= _READINGS:
            self.delay, self.wanted = self.wanted[-1], []
            self.sums[1], self.variances[1] = self.sums[which], self.variances[which]

    def _better_delay(self, ratios: Float[np.ndarray, " lags"]) -> float | None:
        peak, height = int(np.argmax(ratios)), ratios.max()
        if not height > _SIGNIFICANT:
            return None
        # A room's reflections may be stronger than its direct path.
        earliest = max(peak - round(30 * self.millisecond), 0)
        strong = ratios[earliest : peak + 1] >= min(max(0.2 * height, 36), height)
        first = earliest + int(np.argmax(strong))
        start = round(self.delay / self.step) + _FINE // 2
        end = start + round(_SLACK * self.millisecond)
        holds = ratios[start:end].max(initial=0) > max(0.05 * height, _GONE)
        if first >= start - self.millisecond / 4 and (first < end or holds):
            return None
        wanted = max(round((first - _FINE // 2 - MARGIN * self.millisecond) * self.step), 0)
        return None if wanted == self.delay else wanted
