import functools
import os
import re
import runpy
import signal
import sys
import tracemalloc
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.signal
import soundfile

import rls_jax as rls
from rls_jax.cli import _canceller, _demo, main
from rls_jax.cli._pair import Pair

from ..cases import HAS_NATIVE
from ..oracles import decibels
from .running import invoke, number

RATE, SAMPLES = 8000, 4000
CANCEL = ("cancel", "far end.wav", "my mic.wav", "--taps", 4)


def white(*shape, seed=0):
    return 0.1 * np.random.default_rng(seed).standard_normal(shape)


def echo(x, path=(0.5, -0.4, 0.2)):
    return scipy.signal.lfilter(path, 1, x)


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


X, NEAR = white(SAMPLES), 0.1 * white(SAMPLES, seed=1)


@pytest.fixture(autouse=True)
def _recordings():
    soundfile.write("far end.wav", X, RATE)
    soundfile.write("my mic.wav", echo(X) + NEAR, RATE)


def assert_near_end(left, near=NEAR):
    assert left.shape == near.shape
    assert decibels((left - near)[SAMPLES // 2 :]) < decibels(near) - 15


@pytest.mark.parametrize(
    ("mixture", "subtype", "output", "written"),
    [
        ("a.wav", "PCM_16", "b.wav", "PCM_16"),
        ("a.flac", "PCM_24", "b.WAV", "PCM_24"),
        ("a.wav", "FLOAT", "b.flac", "PCM_24"),
        ("a.wav", "DOUBLE", "b.wav", "DOUBLE"),
    ],
)
def test_cancel_leaves_the_near_end(mixture, subtype, output, written):
    d = echo(X) + NEAR
    soundfile.write(mixture, d, RATE, subtype)
    result = invoke("cancel", "far end.wav", mixture, "--taps", 4, "-o", output)
    left, rate = soundfile.read(output)
    assert_near_end(left)
    assert (rate, soundfile.info(output).subtype) == (RATE, written)
    assert number("Reduction: ", result) == pytest.approx(decibels(d) - decibels(left), abs=0.06)


def test_a_long_filter_is_a_lattice_and_survives_a_pause():
    x = np.concatenate([X, 1e-4 * white(3 * SAMPLES), X[::-1]])
    near = 0.1 * white(len(x), seed=1)
    soundfile.write("far end.wav", x, RATE, "FLOAT")
    soundfile.write("my mic.wav", echo(x, 2 * white(40, seed=2)) + near, RATE, "FLOAT")
    result = invoke(*CANCEL[:-1], 40, "--forgetting", 0.998, "-o", "out.npy")
    assert "LatticeRLS(taps=40)" in result.stdout
    assert number("λ = ", result) == 0.998
    assert decibels(np.load("out.npy")[4 * SAMPLES :][:100]) < decibels(X)


def test_several_references_one_dead_against_several_channels():
    other = white(SAMPLES, seed=2)
    soundfile.write("far end.wav", np.c_[X, 0 * X, other], RATE)
    soundfile.write("my mic.wav", np.c_[echo(X) + other + NEAR, 0 * X, echo(other) - NEAR], RATE)
    result = invoke(*CANCEL, "-o", "out.wav")
    assert_near_end(soundfile.read("out.wav")[0], np.c_[NEAR, 0 * X, -NEAR])
    assert "below the loudest: 1." in result.stderr
    assert "channel 1: silent" in result.stdout
    invoke(*CANCEL, "--reference-channel", 2, "--mixture-channel", 2, "-o", "out.wav")
    assert_near_end(soundfile.read("out.wav")[0], -NEAR)


def test_npy_keeps_its_units_and_one_reference_serves_every_channel():
    np.save("x.npy", (3e4 * X).astype(">i2"))
    np.save("d.npy", np.asfortranarray(3e4 * np.c_[echo(X) + NEAR, X - NEAR]).astype(np.int16))
    invoke("cancel", "x.npy", "d.npy", "--taps", 4, "-o", "out.npy")
    assert_near_end(np.load("out.npy") / 3e4, np.c_[NEAR, -NEAR])
    result = invoke("cancel", "x.npy", "d.npy", "--taps", 4, "-o", "out.wav", code=1)
    assert "no sample rate" in result.stderr


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_samples_whose_squares_leave_float32(unit):
    np.save("x.npy", np.float32(unit * X))
    np.save("d.npy", np.float32(unit * (echo(X) + NEAR)))
    invoke("cancel", "x.npy", "d.npy", "--taps", 4, "-o", "out.npy")
    assert_near_end(np.load("out.npy") / unit)


@pytest.mark.parametrize(("excess", "said"), [(7, "7 samples longer"), (-7, "7 samples shorter")])
def test_the_output_has_the_length_of_the_mixture(excess, said):
    x = np.resize(X, SAMPLES + excess)
    soundfile.write("far end.wav", x, RATE)
    soundfile.write("my mic.wav", echo(np.pad(x, (0, 7))[:SAMPLES]) + NEAR, RATE)
    assert said in invoke(*CANCEL, "-o", "out.wav").stderr
    assert_near_end(soundfile.read("out.wav")[0])


def test_an_output_above_full_scale_is_not_clipped():
    x, d = X.copy(), X.copy()
    x[-1], d[-1] = 0.9, -0.9
    soundfile.write("far end.wav", x, RATE)
    soundfile.write("my mic.wav", d, RATE)
    invoke(*CANCEL, "-o", "out.npy")
    exact = np.load("out.npy")
    assert exact[-1] < -1.7
    assert "floating point" in invoke(*CANCEL, "-o", "out.wav").stderr
    np.testing.assert_array_equal(soundfile.read("out.wav")[0], exact)
    assert "turned down" in invoke(*CANCEL, "-o", "out.flac").stderr
    np.testing.assert_allclose(soundfile.read("out.flac")[0], exact / -exact[-1], atol=2**-15)


def test_a_long_file_is_learned_where_it_sounds_and_streams(monkeypatch):
    monkeypatch.setattr(_canceller, "_LONGEST_EXCERPT", 2048)
    peaks = []
    for silence in 200_000, 200_000, 2_000_000:  # The first run compiles.
        for name, sound in ("far end.wav", X), ("my mic.wav", echo(X) + NEAR):
            soundfile.write(name, np.pad(sound, (silence, 0)), RATE)
        if peaks:
            tracemalloc.start()
        result = invoke(*CANCEL, "-o", "out.wav")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert int(re.search(r"samples (\d+) to", result.stderr)[1]) > silence - 1024
        assert_near_end(soundfile.read("out.wav", start=silence)[0])
    assert peaks[2] - peaks[1] < 2_000_000  # One copy of the signal would be 8 MB.


def test_one_bang_does_not_draw_the_excerpt():
    x = np.concatenate([np.zeros(20_000), [100], np.zeros(20_000), X, X])
    np.save("x.npy", x)
    assert Pair(Path("x.npy"), Path("x.npy")).excerpt(4096)[0] > 38_000


def cut_short(write):
    def fill_nan(name):
        write(name)
        os.truncate(name, os.path.getsize(name) // 2)

    return fill_nan


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.wav", lambda n: soundfile.write(n, X, 2 * RATE), "rates differ.*8000 Hz.*16000 Hz"),
        ("a\nb.wav", lambda n: None, "No such file"),
        ("a.wav", lambda n: Path(n).touch(), "is empty"),
        ("a.wav", lambda n: soundfile.write(n, X[:0], RATE), "no samples"),
        ("a.wav", lambda n: soundfile.write(n, 0 * X, RATE), "is silent"),
        ("a.wav", lambda n: Path(n).write_text("not a sound"), "is broken"),
        ("a.wav", cut_short(lambda n: soundfile.write(n, X, RATE)), "truncated"),
        ("a.flac", cut_short(lambda n: soundfile.write(n, np.tile(X, 4), RATE)), "truncated"),
        ("a.npy", cut_short(lambda n: np.save(n, X)), "truncated"),
        ("a.npy", lambda n: np.save(n, ["text"]), "must hold numbers"),
        ("a.npy", lambda n: np.save(n, [None]), "not numbers"),
        ("a.npy", lambda n: np.save(n, [X, X]), "time must come first"),
        ("a.npy", lambda n: np.save(n, [1, 2, np.nan]), "nan at sample 2"),
    ],
)
def test_a_bad_input_gets_one_line(name, write, message):
    write(name)
    before = contents()
    result = invoke("cancel", "far end.wav", name, "--taps", 4, "-o", "out.wav", code=1)
    (line,) = result.output.splitlines()
    assert re.search(message, line)
    assert repr(name) in line
    assert contents() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*CANCEL, "-o", "./my mic.wav"), "overwrite the input"),
        ((*CANCEL, "-o", "soft.wav"), "overwrite the input"),
        ((*CANCEL, "-o", "hard.wav"), "overwrite the input"),
        (("fit", *CANCEL[1:], "--save", "hard.wav"), "overwrite the input"),
        (("fit", *CANCEL[1:], "--save", "a.png", "--plot", "a.png"), "the other output"),
        ((*CANCEL, "-o", "absent/out.wav"), "does not exist"),
        ((*CANCEL, "-o", "out.mp3"), "must end in"),
        (("demo", "-o", "figure"), "must end in"),
        ((*CANCEL, "-o", "out.wav", "--mixture-channel", 1), "no channel 1"),
    ],
)
def test_a_bad_request_changes_no_file(arguments, message):
    os.symlink("my mic.wav", "soft.wav")
    os.link("far end.wav", "hard.wav")
    before = contents()
    assert message in invoke(*arguments, code=1).stderr
    assert contents() == before


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("output", ["out.wav", "out.npy"])
def test_an_interrupted_run_leaves_the_folder_as_it_was(sent, output, monkeypatch, request):
    residuals = _canceller.residuals

    def interrupted(*arguments):
        yield from residuals(*arguments)
        signal.raise_signal(sent)

    monkeypatch.setattr(_canceller, "choose", lambda *_: rls.RLS(taps=4, regularization=0.1))
    monkeypatch.setattr(_canceller, "residuals", interrupted)
    Path(output).write_text("an earlier result")
    # A job in the background starts with these signals ignored.
    request.addfinalizer(functools.partial(signal.signal, sent, signal.getsignal(sent)))
    signal.signal(sent, signal.SIG_DFL)
    before, handler = contents(), signal.getsignal(sent)
    invoke(*CANCEL, "-o", output, code=128 + sent)
    assert contents() == before
    assert signal.getsignal(sent) == handler


def test_fit_finds_the_best_evidence_and_saves_the_filter():
    d = X * np.cumsum(0.1 * white(SAMPLES, seed=2)) + NEAR
    name = r"$\not_{math$.npy"
    np.save(name, d)
    result = invoke("fit", "far end.wav", name, "--taps", 1, "--save", "f", "--plot", "f.png")
    f = rls.load("f")
    assert number("λ = ", result) == pytest.approx(f.forgetting, abs=1e-7)
    factors = 1 - (1 - f.forgetting) * np.array([0.8, 1, 1.25])
    sweep = rls.RLS(taps=1, forgetting=factors, regularization=f.regularization)
    assert np.argmax(rls.log_evidence(sweep, X, d)) == 1
    assert matplotlib.image.imread("f.png").std() > 0


@pytest.mark.parametrize("command", [("cancel", "-o", "out.wav"), ("fit",)])
def test_a_near_voice_does_not_shorten_the_memory(command):
    clip = soundfile.read(_demo.CLIP)[0]
    far, near = clip[:32000], clip[32000:]
    soundfile.write("voices.wav", np.c_[far, echo(far) + near], 16000, "FLOAT")
    result = invoke(*command, "voices.wav", "--taps", 4)
    assert "is correlated" in result.stderr
    assert number("λ = ", result) > 0.9995


@pytest.mark.slow
def test_the_demo_gives_the_reference_figures():
    result = invoke("demo")
    assert number("evidence: λ = ", result) == pytest.approx(0.9895, abs=2e-4)
    assert number("the best is ", result) == pytest.approx(0.9895, abs=3e-4)
    assert number("signal: ", result) == pytest.approx(-17.26, abs=0.03)
    assert number("against ", result) == pytest.approx(-12.25, abs=0.03)
    assert not HAS_NATIVE or "Back end: native" in result.stdout
    assert matplotlib.image.imread("demo.png").std() > 0


def test_the_package_runs_as_a_program(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--help"])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_module("rls_jax.cli", run_name="__main__")
    assert capsys.readouterr().out.startswith("Usage: rls-jax")


def test_a_missing_extra_gets_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "soundfile", None)
    with pytest.raises(SystemExit, match=r"^Error: .*soundfile.*rls-jax\[cli\]'$"):
        main()
