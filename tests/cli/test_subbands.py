import tracemalloc

import matplotlib.image
import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import rls_jax as rls
from experiments.scores import burst, reduction

from ..audio.calls import FAR, NEAR, OTHER, RATE, echo
from .running import invoke, number

pytestmark = pytest.mark.usefixtures("default_precision", "optimized")
CANCEL = "cancel", "far.wav", "mic.wav", "-o", "out.wav"


def record(far, microphone):
    soundfile.write("far.wav", far, RATE, "FLOAT")
    soundfile.write("mic.wav", microphone, RATE, "FLOAT")


def output():
    return soundfile.read("out.wav")[0]


def test_it_reports_the_delay_and_the_echo_without_the_near_voice():
    mixture, near = (np.pad(a, (4000, 0)) for a in (echo(FAR) + NEAR, NEAR))
    record(FAR, mixture)
    result = invoke(*CANCEL, "--plot", "out.png")
    assert number("Delay: ", result) == pytest.approx(250, abs=1)
    assert number("lower by ", result) < 10
    assert 20 < number("Echo reduction: ", result) < reduction(mixture, output(), near)
    assert matplotlib.image.imread("out.png").std() > 0
    np.testing.assert_allclose(output(), rls.audio.cancel_echo(FAR, mixture, RATE), atol=1e-4)
    assert "700.0 ms (as given)" in invoke(*CANCEL, "--delay", 700).stdout
    assert reduction(mixture, output(), near) < 10


@pytest.mark.parametrize("taps", [(), ("--taps", 8)])
@pytest.mark.parametrize(
    ("far", "microphone", "said"),
    [(echo(FAR), FAR, "swapped"), (FAR, FAR, "identical"), (FAR, OTHER, "unrelated")],
    ids=["swapped", "identical", "unrelated"],
)
def test_files_that_do_not_belong_together(far, microphone, said, taps):
    record(far, microphone)
    assert said in invoke(*CANCEL, *taps).stderr


def test_a_reference_at_another_rate():
    record(FAR, echo(FAR))
    soundfile.write("far.wav", resample_poly(FAR, 441, 160), 44100, "FLOAT")
    assert "resampled from 44100 to 16000" in invoke(*CANCEL).stderr
    assert reduction(echo(FAR), output()) > 25


def test_one_stereo_file_from_a_pipe():
    soundfile.write("both.wav", np.c_[FAR, echo(FAR)], RATE)
    with open("both.wav", "rb") as file:
        assert not invoke("cancel", "-", "-o", "out.wav", input=file.read()).stderr
    assert reduction(echo(FAR), output()) > 25


@pytest.mark.parametrize("taps", [(), ("--taps", 64)])
def test_a_far_end_that_is_nearly_silent_makes_nothing_louder(taps):
    far = 1e-5 * np.random.default_rng(0).standard_normal(len(FAR))
    far[5 * RATE :][:50] = 0.1
    record(far, OTHER)
    invoke(*CANCEL, *taps)
    assert burst(OTHER, output()) < 1


@pytest.mark.parametrize("taps", [(), ("--taps", 64)])
def test_an_echo_that_stops_at_once_leaves_no_burst(taps):
    far, hiss = 0.2 * np.random.default_rng(0).standard_normal((2, 2 * RATE))
    mixture = far * (np.arange(2 * RATE) < 40 * 512 + 300) + 0.04 * hiss
    record(far, mixture)
    invoke(*CANCEL, *taps)
    assert burst(mixture, output()) < 3


@pytest.mark.slow
def test_memory_does_not_grow_with_the_call():
    peaks = []
    for repeats in 1, 5, 10:  # The first run compiles.
        record(np.tile(FAR, repeats), np.tile(echo(FAR), repeats))
        if peaks:
            tracemalloc.start()
        invoke(*CANCEL)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 500_000  # One copy of what was added would be 2.3 MB.
    assert reduction(echo(FAR), output()[-len(FAR) :]) > 30


def test_options_of_the_other_canceller_are_refused():
    assert "needs --taps" in invoke(*CANCEL, "--forgetting", 0.9, code=2).stderr
    assert "cannot go with --taps" in invoke(*CANCEL, "--taps", 4, "--tail", 9, code=2).stderr


def test_dereverb_writes_what_the_function_returns():
    heard = np.stack([echo(FAR[: 2 * RATE], seed, decay=900) for seed in range(2)]) / 4
    soundfile.write("room.wav", heard.T, RATE, "FLOAT")
    invoke("dereverb", "room.wav", "-o", "out.wav")
    np.testing.assert_allclose(output().T, rls.audio.dereverberate(heard, RATE), atol=1e-5)
