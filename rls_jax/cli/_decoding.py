"""Sound files, through libsndfile. What cannot be read in any order is decoded once, to a spool."""

import io
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile

from ._containers import extent, mp3_length, ogg_is_whole
from ._recording import Block, Recording, scratch_file

_PLAIN = "PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"
_UNKNOWN_FRAMES = 2**60
_ID3_BYTES = 128  # A tag at the end of an MP3.


def as_text(path: Path | str) -> str | bytes:
    """A name as soundfile needs it: text, for Windows, unless it is in no encoding."""
    try:
        os.fspath(path).encode()
    except UnicodeEncodeError:
        return os.fsencode(path)
    return os.fspath(path)


class _Forward(soundfile.SoundFile):
    """soundfile otherwise seeks after each read, which fails where the length is not known."""

    def seekable(self) -> bool:
        return False


class _Mended(io.RawIOBase):
    """A file with a few bytes replaced, or one that claims to be longer than it is."""

    def __init__(self, file: BinaryIO, patch: tuple[int, bytes], excess: int) -> None:
        self.file, self.patch, self.excess = file, patch, excess

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(offset + (self.excess if whence == 2 else 0), whence)

    def tell(self) -> int:
        return self.file.tell()

    def readinto(self, buffer: Any) -> int:
        start, (place, patch) = self.file.tell(), self.patch
        data = bytearray(self.file.read(len(buffer)))
        if start >= self.excess > 0:  # The decoder looks for a tag at the end.
            data = bytearray(len(buffer))
        for index, byte in enumerate(patch, place - start):
            if 0 <= index < len(data):
                data[index] = byte
        buffer[: len(data)] = bytes(data)
        return len(data)


class Audio(Recording):
    def __init__(self, path: Path, source: Path) -> None:
        super().__init__(path)
        self.source = source
        self.spool: Path | None = None
        with source.open("rb") as file:
            found = extent(file)
            if found and found.declared is not None and found.present < found.declared:
                raise ValueError(
                    f"{self.name} is truncated: it has {found.present} of {found.declared} bytes."
                )
            patch = found.patch if found and found.declared != found.present else (0, b"")
            try:
                self._open(file, patch)
            except soundfile.LibsndfileError as error:
                raise ValueError(
                    f"{self.name} is broken, or in no format that can be read: {error.error_string}"
                ) from error

    def _open(self, file: BinaryIO, patch: tuple[int, bytes]) -> None:
        size, excess, magic = file.seek(0, 2), file.seek(0), file.read(4)
        if magic == b"OggS" and not ogg_is_whole(file):
            raise ValueError(f"{self.name} is truncated: its last page is missing.")
        if magic.startswith((b"ID3", b"\xff")):
            place, declared = mp3_length(file) or (None, 0)
            if declared > size:
                raise ValueError(f"{self.name} is truncated: it has {size} of {declared} bytes.")
            # With no length, or a stale one, an MP3 is read only as far as its size suggests.
            if declared < 0.99 * size - _ID3_BYTES:
                patch, excess = patch if place is None else (place, bytes(4)), 100 * size
        file.seek(0)
        with _Forward(_Mended(file, patch, excess)) as audio:
            self.samples, self.channels, self.rate = audio.frames, audio.channels, audio.samplerate
            self.subtype, self.flat = audio.subtype, audio.channels == 1
            self.dtype = np.dtype(
                np.float64 if self.subtype in ("DOUBLE", "PCM_32") else np.float32
            )
            self.stored = self.dtype  # `dtype` may be widened later.
            if self.subtype in _PLAIN and not patch[1] and 0 < self.samples < _UNKNOWN_FRAMES:
                return
            self.spool, self.samples = scratch_file(self), 0
            with self.spool.open("wb") as spool:
                while len(block := audio.read(65536, self.dtype.name, always_2d=True)):
                    spool.write(block.tobytes())
                    self.samples += len(block)

    def _read(self, start: int, stop: int) -> Block:
        if self.spool:
            offset = start * self.channels * self.stored.itemsize
            values = np.fromfile(
                self.spool, self.stored, (stop - start) * self.channels, offset=offset
            )
            return values.reshape(-1, self.channels)
        broken = ValueError(f"{self.name} is truncated or broken before sample {stop}.")
        try:
            block, _ = soundfile.read(
                as_text(self.source), stop - start, start, dtype=self.dtype.name, always_2d=True
            )
        except soundfile.LibsndfileError as error:
            raise broken from error
        if len(block) != stop - start:
            raise broken
        return block
