"""Signals that can be read a stretch at a time, so that a file need never be in memory."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Samples = Float[np.ndarray, "channels time"]

RATES = 4000, 192_000
# A microphone array with more is likely to be a signal with its time first.
_MOST_CHANNELS = 64


class Signal(NamedTuple):
    channels: int
    samples: int
    stretch: Callable[[int, int], Samples]  # Asked only for what lies within the signal.

    def read(self, start: int, stop: int) -> Samples:
        """In float64, with zeros before the start and after the end."""
        if 0 <= start < stop <= self.samples:
            return np.array(self.stretch(start, stop), float)
        block = np.zeros((self.channels, stop - start))
        first, last = max(start, 0), min(stop, self.samples)
        if first < last:
            block[:, first - start : last - start] = self.stretch(first, last)
        return block

    def peak(self) -> float:
        step = 2**18
        blocks = (
            self.stretch(i, min(i + step, self.samples)) for i in range(0, self.samples, step)
        )
        return max((max(float(a.max()), -float(a.min())) for a in blocks), default=0.0)

    def normalized(self) -> tuple["Signal", float]:
        """The signal over a unit near its peak. That is a power of two, which changes no digit."""
        unit = 2.0 ** math.frexp(self.peak())[1]
        return self._replace(stretch=lambda *span: self.read(*span) / unit), unit


def as_signal(name: str, value: Any) -> Signal:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real numbers, but it holds {array.dtype}.")
    if array.ndim not in (1, 2) or (array.ndim == 2 and not 0 < len(array) <= _MOST_CHANNELS):
        raise ValueError(
            f"`{name}` must be [time] or [channels, time], with 1 to {_MOST_CHANNELS} channels, "
            f"but its shape is {array.shape}. If time comes first, transpose it."
        )
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise ValueError(f"`{name}` has missing or infinite samples. Replace them, as with zeros.")
    rows = array if array.ndim == 2 else array[None]
    return Signal(len(rows), rows.shape[1], lambda start, stop: rows[:, start:stop])


def check_rate(rate: Any) -> None:
    if not (isinstance(rate, numbers.Real) and RATES[0] <= float(rate) <= RATES[1]):
        raise ValueError(f"The sample rate must be {RATES[0]} to {RATES[1]} Hz, not {rate!r}.")


def joined(blocks: Iterable[Samples], like: Any) -> np.ndarray:
    """In the shape of the user's array, and in float32 if that would hold it."""
    like = np.asarray(like)
    whole = np.empty(
        (math.prod(like.shape[:-1]), like.shape[-1]), np.result_type(like.dtype, np.float32)
    )
    start = 0
    for block in blocks:
        whole[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return whole.reshape(like.shape)
