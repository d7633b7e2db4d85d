"""Taking out a microphone's offset, and its wander below about 10 Hz, where they dominate."""

import numpy as np

from ._stft import Spectra

_KEPT = 1 - 1 / 64
# Nothing is taken out below the first share of the recent power, and all from the second on.
_SHARES = 0.05, 0.1


class OffsetRemover:
    """It subtracts each frame's mean, which unlike a high-pass filter turns no phase."""

    def __init__(self, microphones: int) -> None:
        self.powers = np.zeros((2, microphones))

    def __call__(self, spectra: Spectra) -> Spectra:
        """Blocks come in order, and are changed in place."""
        powers = np.array([spectra[..., 0].real ** 2, np.vecdot(spectra, spectra).real])
        for frame in range(spectra.shape[1]):
            self.powers = _KEPT * self.powers + powers[..., frame]
            share = self.powers[0] / (self.powers[1] + 1e-300)
            if share.max() > _SHARES[0]:
                mean = np.interp(share, _SHARES, (0, 1)) * spectra[:, frame, 0]
                spectra[:, frame, :2] -= np.outer(mean, [1, -0.5])  # The spectrum of the window.
        return spectra
