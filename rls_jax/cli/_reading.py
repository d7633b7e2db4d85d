"""Audio and .npy files, read a block at a time."""

import abc
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import soundfile
from jaxtyping import Inexact, Shaped

from .._math import DType

Block: TypeAlias = Inexact[np.ndarray, "time channels"]

# A program that writes a WAV file to a pipe declares at least this size, not knowing the true one.
_UNKNOWN_SIZE = 0x7FFF0000


class Recording(abc.ABC):
    """A file of samples, `[time, channels]`."""

    samples: int
    channels: int
    dtype: DType  # The narrowest that keeps every digit.
    rate: int | None = None
    subtype: str | None = None
    flat = False  # Whether it has no channel axis.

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


class Audio(Recording):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            info = soundfile.info(os.fsencode(path))
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{self.name} is broken, or not WAV, FLAC or .npy: {error.error_string}"
            ) from error
        # libsndfile reads what is left of a WAV file, and mentions the loss only in its log.
        sizes = re.search(r"^data\s*: (\d+) \(should be (\d+)\)", info.extra_info, re.MULTILINE)
        if sizes and int(sizes[2]) < int(sizes[1]) < _UNKNOWN_SIZE:
            raise ValueError(f"{self.name} is truncated: it has {sizes[2]} of {sizes[1]} bytes.")
        self.samples, self.channels, self.rate = info.frames, info.channels, info.samplerate
        self.subtype, self.flat = info.subtype, info.channels == 1
        self.dtype = np.dtype(np.float64 if info.subtype in ("DOUBLE", "PCM_32") else np.float32)

    def _read(self, start: int, stop: int) -> Block:
        broken = ValueError(f"{self.name} is truncated or broken before sample {stop}.")
        try:
            block, _ = soundfile.read(
                os.fsencode(self.path), stop - start, start, dtype=self.dtype.name, always_2d=True
            )
        except soundfile.LibsndfileError as error:
            raise broken from error
        if len(block) != stop - start:
            raise broken
        return block


class NumpyFile(Recording):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        array = self._map()
        if array.dtype.kind not in "iufc" or array.ndim not in (1, 2):
            raise ValueError(
                f"{self.name} must hold numbers, [time] or [time, channels], but it holds "
                f"{array.dtype} of shape {array.shape}."
            )
        self.samples, self.flat = len(array), array.ndim == 1
        self.channels = 1 if self.flat else array.shape[1]
        if self.channels > self.samples > 0:
            raise ValueError(
                f"{self.name} has shape {array.shape}, but time must come first. Transpose it."
            )
        self.dtype = np.result_type(array.dtype, np.float32)
        if np.finfo(self.dtype).bits > 64:
            self.dtype = np.dtype(complex if array.dtype.kind == "c" else float)

    def _map(self) -> np.ndarray:
        try:
            return np.lib.format.open_memmap(self.path, mode="r")
        except (ValueError, EOFError) as error:
            raise ValueError(f"{self.name} is truncated, broken or not numbers: {error}") from error

    def _read(self, start: int, stop: int) -> Shaped[np.ndarray, "time channels"]:
        # Mapped anew each time, or the pages that were read would stay in this process.
        return self._map()[start:stop].reshape(stop - start, self.channels)


def open_recording(path: Path) -> Recording:
    with path.open("rb") as file:
        start = file.read(len(np.lib.format.MAGIC_PREFIX))
    if not start:
        raise ValueError(f"{str(path)!r} is empty.")
    recording = NumpyFile(path) if start == np.lib.format.MAGIC_PREFIX else Audio(path)
    if recording.samples == 0 or recording.channels == 0:
        raise ValueError(f"{recording.name} is empty: it holds no samples.")
    return recording
