"""A reference and a mixture, lined up as the x and d of a filter."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from ._console import note, progress
from ._reading import open_recording
from ._recording import Recording, Resampled
from ._writing import Form

_FRAME = 1024  # Levels are measured over this many samples.
_DEAD = 1e-6  # A reference with less than this share of the loudest one's power is left out.


class Pair:
    """The chosen channels of both files, over the length of the mixture."""

    def __init__(
        self,
        reference: Path,
        mixture: Path | None,
        reference_channels: Sequence[int] = (),
        mixture_channels: Sequence[int] = (),
        *,
        rate: int | None = None,
        as_sound: bool = False,
        lenient: bool = False,
    ) -> None:
        """A `lenient` one takes silent files, and resamples the reference if it must."""
        self.reference = open_recording(reference)
        self.mixture = self.reference if mixture in (None, reference) else open_recording(mixture)
        if mixture is None:
            reference_channels, mixture_channels = _split(
                self.mixture, reference_channels, mixture_channels
            )
        self.inputs = chosen(self.reference, reference_channels)
        self.outputs = chosen(self.mixture, mixture_channels)
        self.samples, self.rate = (
            self.mixture.samples,
            rate_of(self.mixture, rate) or self.reference.rate,
        )
        if as_sound:
            self.reference.as_sound()
            self.mixture.as_sound()
        if self.rate and self.reference.rate not in (None, self.rate):
            if not lenient:
                raise ValueError(
                    f"The sample rates differ: {self.reference.name} has {self.reference.rate} Hz "
                    f"and {self.mixture.name} has {self.rate} Hz. Resample one, or drop --taps."
                )
            note(f"The reference was resampled from {self.reference.rate} to {self.rate} Hz.")
            self.reference = Resampled(self.reference, self.rate)

        reference_levels = self._levels(self.reference, self.inputs, lenient)
        mixture_levels = self._levels(self.mixture, self.outputs, lenient)
        self.dtype = np.result_type(self.reference.dtype, self.mixture.dtype)
        self.form = Form(self.mixture, len(self.outputs), self.rate, self.dtype)
        powers = reference_levels.sum(0) / self.samples
        live = powers >= _DEAD * powers.max()
        if not live.all():
            dead = ", ".join(map(str, self.inputs[~live]))
            note(f"Left out these reference channels, 60 dB or more below the loudest: {dead}.")
        self.inputs, self.power = self.inputs[live], float(powers[live].min())
        self._reference_level, self._mixture_level = reference_levels.sum(1), mixture_levels.sum(1)

        if excess := self.reference.samples - self.samples:
            how = "longer" if excess > 0 else "shorter"
            done = "its end was left out" if excess > 0 else "it was padded with silence"
            note(f"The reference is {abs(excess)} samples {how} than the mixture, so {done}.")

    def x(self, start: int, stop: int, block: int) -> Iterator[Inexact[np.ndarray, "time *inputs"]]:
        columns = self.inputs if len(self.inputs) > 1 else self.inputs[0]
        return (a[:, columns] for a in self.reference.blocks(start, stop, block))

    def d(self, start: int, stop: int, block: int) -> Iterator[Inexact[np.ndarray, "outputs time"]]:
        return (a.T[self.outputs] for a in self.mixture.blocks(start, stop, block))

    def mixed(self, start: int, stop: int) -> Inexact[np.ndarray, "outputs time"]:
        return self.mixture.read(start, stop).T[self.outputs]

    def excerpt(self, length: int) -> tuple[int, int]:
        """The start and stop of a passage in which both files sound."""
        frames = -(-length // _FRAME)
        if frames * _FRAME >= self.samples:
            return 0, self.samples
        # Capped, so that one bang does not outweigh a long passage.
        reference, mixture = (
            np.minimum(amplitude / amplitude.mean(), 1)
            for amplitude in np.sqrt([self._reference_level, self._mixture_level])
        )
        totals = np.append(0, np.cumsum(np.sqrt(reference * mixture)))
        activity = totals[frames:] - totals[:-frames]
        # A filter takes the reference to be zero before the start, so start after a lull.
        before = np.append(0, self._reference_level)[: len(activity)]
        start = _FRAME * int(np.argmin(np.where(activity >= 0.8 * activity.max(), before, np.inf)))
        return start, min(start + frames * _FRAME, self.samples)

    def _levels(
        self, recording: Recording, channels: np.ndarray, lenient: bool
    ) -> Float[np.ndarray, "frames _"]:
        """The energy in each frame. This pass also finds a broken file before any long work."""
        levels = []
        with progress("Reading", self.samples, " samples") as bar:
            for block in recording.blocks(0, self.samples, 64 * _FRAME):
                power = abs(block[:, channels]).astype(float) ** 2
                levels.append(np.add.reduceat(power, range(0, len(block), _FRAME)))
                bar.update(len(block))
        if not any(level.any() for level in levels):
            silent = f"{recording.name} is silent: every sample that would be used is zero."
            if not lenient:
                raise ValueError(silent)
            note(silent)
        elif not 1e-20 < max(level.max() for level in levels) < 1e20:  # Too extreme for float32.
            recording.dtype = np.result_type(recording.dtype, float)
        return np.concatenate(levels)


def _split(
    recording: Recording, reference: Sequence[int], mixture: Sequence[int]
) -> tuple[Sequence[int], Sequence[int]]:
    """One file for both. Unless told, its first channel is the reference."""
    everything = range(recording.channels)
    if not reference:
        reference = [n for n in everything if n not in mixture] if mixture else [0]
    mixture = mixture or [n for n in everything if n not in reference]
    if not (reference and mixture):
        raise ValueError(f"{recording.name} has too few channels to hold both. Name a MIXTURE too.")
    return reference, mixture


def rate_of(recording: Recording, given: int | None) -> int | None:
    if given and recording.rate not in (None, given):
        raise ValueError(f"{recording.name} has {recording.rate} Hz. --rate is for .npy files.")
    return recording.rate or given


def chosen(recording: Recording, channels: Sequence[int]) -> np.ndarray:
    if max(channels, default=0) >= recording.channels:
        raise ValueError(
            f"{recording.name} has no channel {max(channels)}: it has {recording.channels}, "
            "counted from 0."
        )
    return np.array(channels or range(recording.channels))
