"""The levels of the two signals so far, which free the canceller of their units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._stft import Spectra

# A level is the mean of the frames' powers weighted by themselves, so pauses do not lower it. It
# has a memory of half a minute.
_KEPT = 1 - 1 / 2000
# A reference whose level rises by this factor within two frames was only noise before.
_ONSET = 100.0
# In units of the signal's peak.
_SILENCE = 1e-20


class Frames(NamedTuple):
    scale: Float[np.ndarray, " frames"]  # For the reference. It falls only at an onset.
    kept: Float[np.ndarray, " frames"]  # What an onset leaves of all that was learned before it.
    reference: Float[np.ndarray, " frames"]  # Its level after that scaling.
    mixture: Float[np.ndarray, "microphones frames"]


class Levels:
    def __init__(self, microphones: int) -> None:
        self.sums = np.zeros((2, 1 + microphones))
        self.unit = self.last = self.before_last = _SILENCE

    def follow(self, reference: Spectra, mixture: Spectra) -> Frames:
        powers = np.concatenate([_power(reference).sum(0)[None], _power(mixture)]) + _SILENCE
        levels, units = np.empty_like(powers), [self.unit]
        for frame, power in enumerate(powers.T):
            self.sums = _KEPT * self.sums + [power * power, power]
            levels[:, frame] = self.sums[0] / self.sums[1]
            level = levels[0, frame]
            # Scaling the reference down makes harmless the weights that were fitted to its noise.
            if level > _ONSET * self.before_last:
                self.unit *= max(level / self.last, 1)
            self.before_last, self.last = self.last, level
            units.append(self.unit)
        unit = np.array(units)
        found = unit[1:] ** -0.5, unit[:-1] / unit[1:], levels[0] / unit[1:], levels[1:]
        return Frames(*(a.astype(np.float32) for a in found))


def _power(spectra: Spectra) -> Float[np.ndarray, "channels frames"]:
    return np.vecdot(spectra, spectra).real.astype(float)
