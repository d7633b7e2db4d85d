"""How an echo canceller is scored, in the experiments and the tests."""

import numpy as np
from scipy.signal import fftconvolve


def reduction(mixture, cleaned, near=0):
    """By how many dB all but the near voice has fallen."""
    before, after = (np.sum(np.float64(a - near) ** 2) for a in (mixture, cleaned))
    return 10 * np.log10(before / after)


def burst(mixture, cleaned, size=1600):
    """The worst gain in dB over 100 ms at 16 kHz, among those within 30 dB of the loudest."""
    before, after = (fftconvolve(np.float64(a) ** 2, np.ones(size)) for a in (mixture, cleaned))
    loud = before > 1e-3 * before.max()
    return 10 * np.log10((after[loud] / before[loud]).max())


def voice_lost(cleaned, near):
    return -20 * np.log10(cleaned @ near / (near @ near))
