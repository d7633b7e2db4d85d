"""A file of samples, read a block at a time."""

import abc
import math
import secrets
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Inexact, Shaped

from .. import _files
from .._math import DType
from ..audio._signals import Signal

Block: TypeAlias = Inexact[np.ndarray, "time channels"]


class Recording(abc.ABC):
    samples: int
    channels: int
    dtype: DType  # The narrowest that keeps every digit.
    rate: int | None = None
    subtype: str | None = None
    flat = False  # Whether it has no channel axis.
    keeps: object = None  # A scratch copy that must last as long as this does.

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, repr(str(path))

    @abc.abstractmethod
    def _read(self, start: int, stop: int) -> Shaped[np.ndarray, "time channels"]: ...

    def read(self, start: int, stop: int) -> Block:
        """These samples, with zeros after the end."""
        block = np.zeros((stop - start, self.channels), self.dtype)
        if (end := min(stop, self.samples)) > start:
            block[: end - start] = self._read(start, end)
        if not (finite := np.isfinite(block)).all():
            sample, channel = np.argwhere(~finite)[0]
            raise ValueError(
                f"{self.name} holds {block[sample, channel]} at sample {start + sample} of channel "
                f"{channel}. Every sample must be finite."
            )
        return block

    def blocks(self, start: int, stop: int, size: int) -> Iterator[Block]:
        return (self.read(first, min(first + size, stop)) for first in range(start, stop, size))

    def as_signal(self, channels: np.ndarray) -> Signal:
        if self.dtype.kind == "c":
            raise ValueError(f"{self.name} is complex, so it is no sound. Only --taps takes it.")
        return Signal(len(channels), self.samples, lambda *span: self.read(*span).T[channels])

    def as_sound(self) -> None:  # noqa: B027  (Most are sound already.)
        """From now on, read it as a sound file would hold it, with a full scale of 1."""


class Resampled(Recording):
    def __init__(self, original: Recording, rate: int) -> None:
        super().__init__(original.path)
        common = math.gcd(rate, original.rate or rate)
        self.original, self.up, self.down = (
            original,
            rate // common,
            (original.rate or rate) // common,
        )
        self.samples = -(-original.samples * self.up // self.down)
        self.channels, self.dtype, self.rate = original.channels, original.dtype, rate

    def _read(self, start: int, stop: int) -> Block:
        from scipy.signal import resample_poly  # It takes long to import.

        # Whole periods of the two rates, and enough more of them for the filter's length.
        margin = 10 // min(self.up, self.down) + 1
        first, last = max(start // self.up - margin, 0), stop // self.up + 1 + margin
        block = self.original.read(first * self.down, last * self.down)
        whole = resample_poly(block, self.up, self.down, window=("kaiser", 8.0))
        return whole[start - first * self.up : stop - first * self.up]


def scratch_file(owner: object) -> Path:
    """The name for a file that goes when its owner does."""
    folder = Path(tempfile.gettempdir()) / f"rls-jax-{secrets.token_hex(8)}"
    _files.TEMPORARY.add(folder)
    weakref.finalize(owner, _files.discard, folder)
    folder.mkdir(0o700)
    return folder / "samples"
