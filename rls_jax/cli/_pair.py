"""A reference and a mixture, lined up as the x and d of a filter."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from ._console import note, progress
from ._reading import Recording, open_recording

_FRAME = 1024  # Levels are measured over this many samples.
_DEAD = 1e-6  # A reference with less than this share of the loudest one's power is left out.


class Pair:
    """The chosen channels of both files, over the length of the mixture."""

    def __init__(
        self,
        reference: Path,
        mixture: Path,
        reference_channels: Sequence[int] = (),
        mixture_channels: Sequence[int] = (),
    ) -> None:
        self.reference, self.mixture = open_recording(reference), open_recording(mixture)
        self.inputs = _chosen(self.reference, reference_channels)
        self.outputs = _chosen(self.mixture, mixture_channels)
        self.samples, self.rate = self.mixture.samples, self.mixture.rate or self.reference.rate
        if self.reference.rate not in (None, self.rate):
            raise ValueError(
                f"The sample rates differ: {self.reference.name} has {self.reference.rate} Hz and "
                f"{self.mixture.name} has {self.rate} Hz. Resample one of them."
            )

        reference_levels = self._levels(self.reference, self.inputs)
        mixture_levels = self._levels(self.mixture, self.outputs)
        self.dtype = np.result_type(self.reference.dtype, self.mixture.dtype)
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

    def _levels(self, recording: Recording, channels: np.ndarray) -> Float[np.ndarray, "frames _"]:
        """The energy in each frame. This pass also finds a broken file before any long work."""
        levels = []
        with progress("Reading", self.samples, " samples") as bar:
            for block in recording.blocks(0, self.samples, 64 * _FRAME):
                power = abs(block[:, channels]).astype(float) ** 2
                levels.append(np.add.reduceat(power, range(0, len(block), _FRAME)))
                bar.update(len(block))
        if not any(level.any() for level in levels):
            raise ValueError(
                f"{recording.name} is silent: every sample that would be used is zero."
            )
        if not 1e-20 < max(level.max() for level in levels) < 1e20:  # Too extreme for float32.
            recording.dtype = np.result_type(recording.dtype, float)
        return np.concatenate(levels)


def _chosen(recording: Recording, channels: Sequence[int]) -> np.ndarray:
    if max(channels, default=0) >= recording.channels:
        raise ValueError(
            f"{recording.name} has no channel {max(channels)}: it has {recording.channels}, "
            "counted from 0."
        )
    return np.array(channels or range(recording.channels))
