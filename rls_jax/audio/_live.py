"""Cancelling an echo in blocks, as a sound card gives them."""

import math
from typing import Any

import numpy as np

from . import _stft, _subbands
from ._alignment import LONGEST_DELAY
from ._frames import FrameCanceller, check_options, hop_for
from ._limiter import OutputLimiter
from ._policy import load_policy
from ._signals import Samples, Signal, as_signal, joined
from ._tracking import MARGIN

# A signal that rises this far above its first sound was silent before, and the filter starts anew.
_MOST_RISE = 2.0**20


class EchoCanceller:
    """`cancel_echo` for a live call: it uses nothing from the future, and its memory is flat.

    It finds a delay of up to a second as the call goes on, and follows it when it jumps. The output
    does not depend on how the signals are cut into blocks. The first call of `process` compiles,
    for a few seconds. To have that done beforehand, give it blocks of no samples.

    Args:
        rate: The sample rate in Hz.
        tail: As for `cancel_echo`.
        delay: By how many milliseconds the echo comes late, if that is known and stays so.

    Attributes:
        latency: The samples by which the output lags behind the mixture. It is under 64 ms.

    Example:
        ```python
        far, near = np.random.default_rng(0).standard_normal((2, 16000))
        mixture = 0.5 * np.roll(far, 100) + 0.01 * near
        canceller = rls.audio.EchoCanceller(16000)
        for start in range(0, 16000, 160):
            cleaned = canceller.process(far[start : start + 160], mixture[start : start + 160])
        assert cleaned.std() < 0.02
        ```
    """

    def __init__(
        self, rate: float, *, tail: float = _subbands.TAIL, delay: float | None = None
    ) -> None:
        check_options(rate, tail, delay)
        if delay is not None and delay < 0:
            raise ValueError(f"A live echo cannot come before its sound, but `delay` is {delay}.")
        self.latency = _stft.OVERLAP * hop_for(rate) - 1
        self._options = rate, tail, delay
        self._call: _Call | None = None

    def process(self, reference: Any, mixture: Any) -> np.ndarray:
        """Take the next block, and return as many cleaned samples, from `latency` samples before.

        Args:
            reference: What was played, `[time]` or `[loudspeakers, time]`.
            mixture: What was recorded over the same time, `[time]` or `[microphones, time]`.

        Returns:
            An array in the shape of the mixture. A block that is refused changes nothing.
        """
        signals = as_signal("reference", reference), as_signal("mixture", mixture)
        channels, (played, heard) = (signals[0].channels, signals[1].channels), signals
        if played.samples != heard.samples:
            raise ValueError(
                f"`reference` and `mixture` must be equally long, but their shapes are "
                f"{np.shape(reference)} and {np.shape(mixture)}. Time is the last axis."
            )
        self._call = self._call or _Call(channels, self.latency, *self._options)
        if channels != self._call.channels:
            raise ValueError(
                "This call began with {} loudspeaker(s) and {} microphone(s), but this block has "
                "{} and {}.".format(*self._call.channels, *channels)
            )
        return joined([self._call.process(*(a.read(0, a.samples) for a in signals))], mixture)


class _Recent:
    """The latest samples of a signal, under the numbers that they have in all of it."""

    def __init__(self, channels: int, kept: int) -> None:
        self.buffer, self.start, self.samples = np.zeros((channels, 2 * kept)), 0, 0
        self.unit = 0.0  # Zero while it has been silent.

    def append(self, block: Samples) -> None:
        half = self.buffer.shape[1] // 2
        if self.samples + block.shape[1] - self.start > 2 * half:
            first = self.samples - half - self.start
            self.buffer[:, :half], self.start = (
                self.buffer[:, first : first + half],
                self.samples - half,
            )
        self.buffer[:, self.samples - self.start :][:, : block.shape[1]] = block
        self.samples += block.shape[1]

    def read(self, start: int, stop: int) -> Samples:
        return self.buffer[:, start - self.start : stop - self.start]

    def rescale(self, newest: int) -> bool:
        """Choose another unit if the newest samples need one. Returns whether there was one."""
        old, peak = self.unit, abs(self.read(self.samples - newest, self.samples)).max()
        if peak > _MOST_RISE * old:
            self.unit = 2.0 ** math.frexp(peak)[1]
        return old not in (0, self.unit)

    def normalized(self) -> Signal:
        unit = self.unit or 1
        return Signal(len(self.buffer), self.samples, lambda *span: self.read(*span) / unit)


class _Call:
    """A call whose channels are known."""

    def __init__(
        self, channels: tuple[int, int], latency: int, rate: float, tail: float, delay: float | None
    ) -> None:
        self.channels, self.hop, self.options = channels, hop_for(rate), (rate, tail)
        seconds = (1.3 * LONGEST_DELAY if delay is None else delay / 1000) + tail / 1000 + 0.2
        self.played, self.heard = (_Recent(count, math.ceil(seconds * rate)) for count in channels)
        self.earliest = 0 if delay is None else None
        first = max(round(((delay or 0) - MARGIN) * rate / 1000), 0)
        self._canceller(first).advance(
            self.played.normalized(), self.heard.normalized(), np.zeros(1, int)
        )
        self.canceller = self._canceller(first)
        self.synthesis = _stft.Synthesis(channels[1], None, self.hop)
        self.limiter = OutputLimiter(channels[1], self.hop)
        self.waiting, self.done = np.zeros((channels[1], latency)), 0

    def _canceller(self, delay: float) -> FrameCanceller:
        return FrameCanceller(load_policy(), self.channels, *self.options, delay, 0, self.earliest)

    def process(self, reference: Samples, mixture: Samples) -> Samples:
        samples, start, parts = mixture.shape[1], 0, [self.waiting]
        while start < samples:
            stop = start + self.hop - self.heard.samples % self.hop
            self.played.append(reference[:, start:stop])
            self.heard.append(mixture[:, start:stop])
            if self.heard.samples % self.hop == 0:
                parts.append(self._next_frame())
            start = stop
        cleaned = np.concatenate(parts, 1)
        self.waiting = cleaned[:, samples:].copy()
        return cleaned[:, :samples]

    def _next_frame(self) -> Samples:
        if self.played.rescale(self.hop) | self.heard.rescale(self.hop):
            self.canceller = self._canceller(self.canceller.delay)
        frames = np.array([self.heard.samples // self.hop - 1])
        left, _ = self.canceller.advance(self.played.normalized(), self.heard.normalized(), frames)
        spectra = np.asarray(left).astype(complex)
        if not np.isfinite(spectra).all():  # A call must go on.
            self.canceller = self._canceller(self.canceller.delay)
            spectra = _stft.analyse(self.heard.normalized(), self.hop, frames).astype(complex)
        cleaned = self.synthesis(self.heard.unit * spectra)
        start, self.done = self.done, self.done + cleaned.shape[1]
        return self.limiter(self.heard.read(start, self.done), cleaned)
