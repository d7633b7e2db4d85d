"""Sound files, through libsndfile. What cannot be read in any order is decoded once, to a spool."""

import os
import shutil
from pathlib import Path

import numpy as np
import soundfile

from ._console import note
from ._containers import declared_end, start_of_sound
from ._recording import Block, Recording, scratch_file

_PLAIN = "PCM_S8", "PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW"
_UNKNOWN_FRAMES = 2**60
# So many bytes after the sound, or this share of it, are taken for a tag without a note.
_USUAL_TAG, _USUAL_SHARE = 2048, 0.01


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


class Audio(Recording):
    def __init__(self, path: Path, source: Path) -> None:
        super().__init__(path)
        self.source, size = source, source.stat().st_size
        self.spool: Path | None = None
        with source.open("rb") as file:
            end = declared_end(file)
            if end is not None and end > size:
                raise ValueError(f"{self.name} is truncated: it has {size} of {end} bytes.")
            file.seek(max((end or size) - 8, 0))
            around, start = file.read(12), start_of_sound(file)
        if around[8:] == b"OggS":
            raise ValueError(
                f"{self.name} is several Ogg streams in a row, of which only the first could be "
                "read. Convert it, as with `ffmpeg -i in.ogg out.flac`."
            )
        # A recorder that was stopped short leaves the size of the samples at zero.
        unfinished = (
            end if around[:8] == b"data" + bytes(4) and not around[8:11].isalpha() else None
        )
        if start or unfinished:
            self._copy(start, unfinished)
        try:
            read = self._open()
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{self.name} is truncated, broken, or in no format that can be read: "
                f"{error.error_string}"
            ) from error
        unread = size - (start + read if read else end if end and not unfinished else size)
        if unread > max(_USUAL_TAG, _USUAL_SHARE * size):
            note(
                f"The last {unread} bytes of {self.name} were not read. If they are no tag, the "
                "file gives too short a length. Convert it, as with `ffmpeg -i in.mp3 out.wav`, or "
                "`ffmpeg -ignore_length 1 -i in.wav out.wav`."
            )

    def _copy(self, start: int, unfinished: int | None) -> None:
        """Without a tag in front, and with a size that means "to the end"."""
        original, self.source = self.source, scratch_file(self)
        with original.open("rb") as file, self.source.open("wb") as copy:
            file.seek(start)
            shutil.copyfileobj(file, copy)
            if unfinished:
                copy.seek(unfinished - start - 4)
                copy.write(b"\xff" * 4)

    def _open(self) -> int | None:
        """Returns the bytes that the decoder took, where only it can tell."""
        # By its descriptor: a Python file would be read through callbacks, which lose exceptions.
        with self.source.open("rb", 0) as file, _Forward(file.fileno(), closefd=False) as audio:
            self.samples, self.channels, self.rate = audio.frames, audio.channels, audio.samplerate
            self.subtype, self.flat = audio.subtype, audio.channels == 1
            self.dtype = np.dtype(float if self.subtype in ("DOUBLE", "PCM_32") else np.float32)
            self.stored = self.dtype  # `dtype` may be widened later.
            if self.subtype in _PLAIN and self.samples < _UNKNOWN_FRAMES:
                return None
            self.spool, self.samples = scratch_file(self), 0
            with self.spool.open("wb") as spool:
                while len(block := audio.read(65536, self.dtype.name, always_2d=True)):
                    spool.write(block.tobytes())
                    self.samples += len(block)
            return file.tell() if audio.format == "MP3" else None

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
