import numpy as np
import pytest
from nara_wpe.wpe import online_wpe_step
from scipy.signal import fftconvolve

import rls_jax as rls
from experiments.scores import burst
from rls_jax.audio import _reverberation, dereverberate

from ..oracles import assert_close, decibels, draw
from .calls import FAR, RATE


def test_it_equals_nara_wpe_given_the_same_power():
    rng, (microphones, frames, bins), taps, gap = np.random.default_rng(0), (3, 120, 5), 4, 3
    spectra = np.pad(draw(rng, (microphones, frames, bins), complex), [(0, 0), (6, 0), (0, 0)])
    power = rng.uniform(0.1, 10, (frames, bins))
    inverse = np.tile(np.eye(taps * microphones, dtype=complex), (bins, 1, 1))
    weights, theirs = np.zeros((bins, taps * microphones, microphones), complex), []
    for frame in range(frames):
        window = spectra[:, frame : frame + taps + gap].transpose(1, 2, 0)
        left, inverse, weights = online_wpe_step(
            window, power[frame], inverse, weights, 0.99, taps, gap - 1
        )
        theirs.append(left)
    f = rls.RLS(taps=taps, inputs=microphones, forgetting=0.99, regularization=1.0)
    ours = _reverberation.predict(f, spectra, power)
    assert_close(ours.error.transpose(2, 0, 1), np.array(theirs))


@pytest.mark.usefixtures("default_precision")
def test_late_reflections_go_at_any_level_and_after_silence():
    rng, voice = np.random.default_rng(0), np.concatenate([np.zeros(RATE), FAR, FAR[::-1]])
    rooms = 0.05 * rng.standard_normal((3, 6000)) * np.exp(-np.arange(6000) / 1000)
    rooms[:, 0] = 1
    heard, early = (fftconvolve(voice[None], rooms[:, :n])[:, : len(voice)] for n in (6000, 512))
    cleaned, late = dereverberate(heard, RATE), np.s_[:, len(voice) // 2 :]
    assert decibels((cleaned - early)[late]) < decibels((heard - early)[late]) - 3
    assert burst(heard[0], cleaned[0]) < 6
    quiet = dereverberate(1e-9 * heard, RATE)
    assert decibels(1e9 * quiet - cleaned) < decibels(cleaned) - 40
    # A dead microphone and a repeated one leave weights undetermined.
    assert burst(heard[0], dereverberate(heard[0] * [[1], [0], [1]], RATE)[0]) < 6
