"""Opening what the user named: a sound file, a .npy file, or a pipe that carries one."""

import shutil
import sys
import tokenize
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from ._decoding import Audio
from ._recording import Recording, scratch_file

STDIN = Path("-")


class NumpyFile(Recording):
    def __init__(self, path: Path, source: Path) -> None:
        super().__init__(path)
        self.source, self.offset, self.unit = source, 0.0, 1.0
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
            return np.lib.format.open_memmap(self.source, mode="r")
        except (
            ValueError,
            EOFError,
            SyntaxError,
            tokenize.TokenError,
            OverflowError,
            TypeError,
        ) as error:
            raise ValueError(f"{self.name} is truncated, broken or not numbers: {error}") from error

    def _read(self, start: int, stop: int) -> Shaped[np.ndarray, "time channels"]:
        # Mapped anew each time, or the pages that were read would stay in this process.
        block = self._map()[start:stop].reshape(stop - start, self.channels)
        return block if self.unit == 1 else (block - self.offset) / self.unit

    def as_sound(self) -> None:
        stored = self._map().dtype
        if stored.kind not in "iu":
            return
        bits = 8 * stored.itemsize
        if bits == 64:  # That is NumPy's default, and no converter's. Take the least that fits.
            largest = max(int(self._map().max()), -1 - int(self._map().min()))
            bits = next(n for n in (16, 24, 32, 64) if largest < 2 ** (n - (stored.kind == "i")))
        self.unit = 2.0 ** (bits - 1)
        self.offset = self.unit if stored.kind == "u" else 0.0
        self.subtype = f"PCM_{min(max(bits, 16), 32)}"


class _Copy:
    """What came through a pipe, which can be read only once."""

    def __init__(self, path: Path) -> None:
        self.path = scratch_file(self)
        with self.path.open("wb") as copy:
            if path == STDIN:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            else:
                with path.open("rb") as pipe:
                    shutil.copyfileobj(pipe, copy)


def open_recording(path: Path) -> Recording:
    is_pipe = (path == STDIN and not path.exists()) or path.is_fifo() or path.is_socket()
    copy = _Copy(path) if is_pipe else None
    source, name = copy.path if copy else path, repr(str(path))
    with source.open("rb") as file:
        start = file.read(512)
    if not start:
        raise ValueError(f"{name} is empty.")
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        recording: Recording = NumpyFile(path, source)
    else:
        _refuse_foreign(name, path.suffix.lower(), start)
        recording = Audio(path, source)
    if recording.samples == 0 or recording.channels == 0:
        raise ValueError(f"{name} is empty: it holds no samples.")
    recording.keeps = copy
    return recording


def _refuse_foreign(name: str, suffix: str, start: bytes) -> None:
    """Say what to convert it to."""
    if suffix in (".raw", ".pcm"):
        raise ValueError(
            f"{name} has no header to say what its samples are. Convert it to WAV, as with "
            "`ffmpeg -f s16le -ar 16000 -i in.raw out.wav`."
        )
    if start[4:8] == b"ftyp" or start.startswith((b"\x1aE\xdf\xa3", b"\xff\xf1", b"\xff\xf9")):
        raise ValueError(
            f"{name} is M4A, AAC or a video, which cannot be read. Convert it to WAV or FLAC, as "
            "with `ffmpeg -i in.m4a out.flac`."
        )
    is_text = not any(byte < 9 or 13 < byte < 32 for byte in start) and start[0] != 0xFF
    if is_text and not start.startswith(b"NIST"):
        raise ValueError(
            f"{name} is broken, or text. Convert a table to .npy, as with "
            "`numpy.save('out.npy', numpy.loadtxt('in.csv', delimiter=','))`."
        )
