"""Writing a signal, without clipping it or harming an input."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from .._files import atomic_write
from .._math import DType
from ._console import note
from ._decoding import as_text
from ._recording import Block, Recording

Writer = Callable[[Block], object]

_WAV_BYTES = 2**32 - 2**16
_WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_FLAC_CHANNELS = 8


class Form(NamedTuple):
    """What an output is to be."""

    like: Recording  # In its length and its bit depth.
    channels: int
    rate: int | None
    dtype: DType


def is_sound(path: Path) -> bool:
    return path.suffix.lower() in (".wav", ".flac")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work, what could not or must not be written."""
    taken = dict.fromkeys(filter(None, inputs), "the input")
    for output in filter(None, outputs):
        target = Path(os.path.realpath(output))
        for other, role in taken.items():
            both_exist = target.exists() and other.exists()
            if str(target) == os.path.realpath(other) or (both_exist and target.samefile(other)):
                raise ValueError(
                    f"{str(output)!r} would overwrite {role} {str(other)!r}. Choose another name."
                )
        if not target.parent.is_dir():
            raise ValueError(f"The folder of {str(output)!r} does not exist.")
        taken[output] = "the other output"


@contextlib.contextmanager
def signal_writer(path: Path, form: Form) -> Iterator[Writer]:
    """A function that takes the blocks in turn. The file appears after the last."""
    suffix = path.suffix.lower()
    if suffix not in (".wav", ".flac", ".npy"):
        raise ValueError(f"{str(path)!r} must end in .wav, .flac or .npy.")
    if suffix != ".npy" and (form.rate is None or form.dtype.kind == "c"):
        cause = "have no sample rate" if form.rate is None else "are complex"
        raise ValueError(f"The inputs {cause}, so the output must be a .npy file.")
    if suffix == ".flac" and form.channels > _FLAC_CHANNELS:
        raise ValueError(f"FLAC holds at most {_FLAC_CHANNELS} channels. Write a .wav file.")

    with atomic_write(path) as file:
        if suffix == ".npy":
            shape = (form.like.samples,) if form.like.flat else (form.like.samples, form.channels)
            header = {"descr": form.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            yield lambda block: file.write(block.astype(form.dtype).tobytes())
            return

        # The encoding depends on the peak, which is known only at the end.
        peak = 0.0
        with tempfile.TemporaryFile(dir=Path(file.name).parent) as spool:

            def write(block: Block) -> None:
                nonlocal peak
                peak = max(peak, float(abs(block).max(initial=0)))
                spool.write(block.astype(form.dtype).tobytes())

            yield write
            spool.seek(0)
            try:
                _encode(spool, file, form, suffix == ".flac", peak)
                is_whole = _samples_in(file.name) == form.like.samples
            except soundfile.LibsndfileError as error:
                cause = f"{error.error_string} Is the disk full?"
                raise ValueError(f"Cannot write {str(path)!r}: {cause}") from error
            except AssertionError:  # That is how soundfile tells of a short write.
                is_whole = False
            if not is_whole:
                raise ValueError(f"Cannot write all of {str(path)!r}. Is the disk full?")


def _samples_in(name: str) -> int:
    """By decoding them: libsndfile does not tell if the last part of a FLAC finds no room."""
    with soundfile.SoundFile(as_text(name)) as audio:
        return sum(iter(lambda: len(audio.read(65536, "float32")), 0))


def _encode(spool: BinaryIO, file: BinaryIO, form: Form, flac: bool, peak: float) -> None:
    subtype, gain, channels = form.like.subtype or "FLOAT", 1.0, form.channels
    if subtype not in _WIDTHS:  # 8 bits, or a codec, would bury a quiet residual.
        subtype = "PCM_16"
    if flac and subtype != "PCM_16":
        subtype = "PCM_24"
    if peak > 1:
        excess = f"The output peaks {20 * np.log10(peak):.2f} dB above full scale"
        if flac:
            gain = 1 / peak
            note(f"{excess}, so it was turned down by that much.")
        else:
            subtype = "DOUBLE" if subtype == "DOUBLE" else "FLOAT"
            note(f"{excess}, so it was written in floating point, which does not clip.")
    wav = "WAV" if form.like.samples * channels * _WIDTHS[subtype] < _WAV_BYTES else "RF64"
    with soundfile.SoundFile(
        as_text(file.name), "w", form.rate, channels, subtype, format="FLAC" if flac else wav
    ) as audio:
        while data := spool.read(65536 * channels * form.dtype.itemsize):
            audio.write(gain * np.frombuffer(data, form.dtype).reshape(-1, channels))
