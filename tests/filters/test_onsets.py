"""Signals that set in after next to nothing, with no option set."""

import importlib.resources

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, fftconvolve, firwin, lfilter, resample_poly

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, regressors

NOISE, SAMPLES = 0.01, 16_000


def onsets(seed):
    white, times = np.random.default_rng(seed).standard_normal(SAMPLES), np.arange(SAMPLES)
    pause = (times > 1000) & (times < 12_000)
    return [
        fftconvolve(white * (times > 500), [1, 0.5, 0.2])[:SAMPLES],
        lfilter(firwin(81, 0.9), 1, white),
        white * np.minimum(times / 2000, 1),
        *(white * 10 ** np.minimum(times / decade - 6, 0) for decade in (5, 50, 500)),
        *(np.where(pause, dither, 1) * white for dither in (1e-2, 1e-4, 1e-9)),
    ]


def heard(x, taps, dtype=np.float32):
    rng = np.random.default_rng(1)
    d = lfilter(rng.standard_normal(taps) / np.sqrt(taps), 1, x)
    return np.asarray(x, dtype), (d + NOISE * rng.standard_normal(d.shape)).astype(dtype)


def assert_no_burst(error, d, times=1):
    np.testing.assert_array_less(np.abs(error).max(-1), times * np.abs(d).max(-1))


@pytest.mark.parametrize(
    ("filter", "backend", "dtype"),
    [
        (rls.RLS(taps=16), "auto", np.float32),
        (rls.RLS(taps=16), "auto", np.float64),
        (rls.RLS(taps=16), "scan", np.float32),
        (rls.RLS(taps=16), "parallel", np.float32),
        (rls.RLS(taps=40, forgetting=1), "auto", np.float32),
        (rls.LatticeRLS(taps=16), "auto", np.float32),
        (rls.LatticeRLS(taps=16), "scan", np.float64),
        (rls.LatticeRLS(taps=256, forgetting=0.999), "auto", np.float32),
        (rls.LatticeRLS(taps=256, forgetting=0.999), "auto", np.float64),
        (rls.NLMS(taps=16), "auto", np.float32),
        (rls.NLMS(taps=16), "scan", np.float64),
        (rls.PosterioriLatticeRLS(taps=8), "auto", np.float32),
        (rls.NormalizedLatticeRLS(taps=8), "auto", np.float32),
    ],
    ids=lambda a: getattr(a, "name", a),
)
def test_the_error_stays_near_the_peak_of_d_and_settles(filter, backend, dtype):
    x, d = heard(onsets(0) + onsets(1), filter.taps, dtype)
    error = np.asarray(rls.run(filter, x, d, backend=backend).error)
    assert_no_burst(error, d, 1.5 if type(filter) in (rls.RLS, rls.LatticeRLS) else 1)
    np.testing.assert_array_less(error[:, -1000:].std(-1), 1.3 * NOISE)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_unguarded_recursion_recovers_too(dtype):
    # It starts afresh at a leap, but has no floor for a steady rise, where it may overshoot.
    x, d = heard(onsets(0) + onsets(1), 4, dtype)
    error = np.asarray(rls.run(rls.ConventionalRLS(taps=4), x, d).error)
    assert_no_burst(error, 2 * d)
    np.testing.assert_array_less(error[:, -1000:].std(-1), 1.3 * NOISE)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_weights_after_the_ramp_of_a_fir_filter_are_those_of_lstsq(kind):
    x, d = heard(lfilter(firwin(81, 0.25), 1, np.random.default_rng(0).standard_normal(4000)), 4)
    roots = np.sqrt(0.998) ** np.arange(4000)[::-1]
    expected = np.linalg.lstsq(regressors(x, 4) * roots[:, None], d * roots)[0]
    assert_close(rls.run(kind(taps=4, forgetting=0.998), x, d).weights, expected, 1e-3)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_a_short_filter_does_not_burst_after_the_ringing_of_a_fir_filter(kind):
    white = np.random.default_rng(0).standard_normal((500, 300))
    x, d = heard(lfilter(firwin(81, 0.9), 1, white), 3)
    # Where d peaks at the very onset, the prediction is next to zero, of either sign.
    assert_no_burst(rls.run(kind(taps=3), x, d).error, 1.01 * d)


def test_a_long_lattice_that_never_forgets_is_not_harmed_by_its_start():
    white = np.random.default_rng(0).standard_normal((8, 12_200))
    x, d = heard(4 * lfilter(*butter(4, 0.2), white)[:, 200:], 512)
    error = rls.run(rls.LatticeRLS(taps=512, forgetting=1), x, d).error
    assert np.median(error[:, -2000:].std(-1)) < 1.2 * NOISE


@pytest.mark.parametrize(("taps", "forgetting"), [(64, 0.99), (256, 0.999), (1024, 1)])
def test_a_long_lattice_on_speech(taps, forgetting):
    speech = soundfile.read(importlib.resources.files(rls) / "data" / "arctic_a0007.wav")[0]
    speech /= speech.std()
    late = fftconvolve(np.r_[np.zeros(3000), speech], [1, 0.5, 0.2])
    x, d = heard([a[: len(speech)] for a in (speech, late, resample_poly(speech, 3, 1))], taps)
    error = np.asarray(rls.run(rls.LatticeRLS(taps=taps, forgetting=forgetting), x, d).error)
    assert_no_burst(error, d)
    np.testing.assert_array_less(np.median(abs(error[:, 30_000:]), -1), NOISE)


@pytest.mark.usefixtures("optimized", "default_precision")
@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_a_slow_sweep_stays_at_the_noise_floor(kind, backend):
    x, d = heard(np.sin(1e-7 * np.arange(100_000) ** 2), 12)
    out = rls.run(kind(taps=12), x, d, backend=backend)
    assert out.error[-20_000:].std() < 1.05 * NOISE
    if kind is rls.RLS:
        with pytest.warns(UserWarning, match="undetermined"):
            assert abs(out.weights).max() < 100


@pytest.mark.parametrize(
    "filter",
    [
        # By default these two would limit their prediction of the spike itself.
        rls.RLS(taps=8, regularization=0.0),
        rls.LatticeRLS(taps=8, regularization=0.0),
        rls.NLMS(taps=8),
        rls.ConventionalRLS(taps=8),
        rls.PosterioriLatticeRLS(taps=8),
        rls.NormalizedLatticeRLS(taps=8),
        rls.SlidingWindowRLS(taps=8, window=100),
    ],
    ids=lambda f: f.name,
)
def test_a_spike_or_a_heavy_row_erases_nothing(filter):
    x, sizes = np.random.default_rng(0).standard_normal((3, 700)), np.array([1e2, 1e3, 1e4])
    x[:, 500] = sizes
    error = abs(rls.run(filter, *heard(x, 8)).error)
    np.testing.assert_array_less(error[:, 500:508].max(1), NOISE * sizes)
    np.testing.assert_array_less(error[:, 508:], 6 * NOISE)
    if filter.weighs_rows:
        x[:, 500], weight = 1, np.where(np.arange(700) == 500, 1e6, 1).astype(np.float32)
        error = rls.run(filter, *heard(x, 8), sample_weight=weight).error
        np.testing.assert_array_less(abs(error[:, 500:]), 6 * NOISE)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS, rls.NLMS, rls.ConventionalRLS])
def test_predict_foresees_an_onset(kind):
    f, (x, d) = kind(taps=3), heard(np.r_[np.full(20, 1e-6) * np.arange(20) ** 3 % 1e-5, 1], 3)
    state = rls.run(f, x[:-1], d[:-1]).state
    assert_close(f.predict(state, x[-1]), f.step(state, x[-1], d[-1])[1].prediction, 1e-5)
    assert abs(f.predict(state, x[-1])) < 1
