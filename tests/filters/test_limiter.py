"""When the prediction is not wᵀx, and that nothing else changes."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.signal import lfilter

import rls_jax as rls

from ..cases import NATIVE, needs_native
from ..oracles import assert_close, regressors, system

BACKENDS = pytest.mark.parametrize("backend", [NATIVE, "scan"])
KINDS = pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])


def after_dither(filter, dtype=np.float64, channels=()):
    """The input is dither from sample 30 to 100, where the weights are fitted to noise."""
    x, d = system(filter, 130, dtype, channels, noise=0)
    quiet = (np.arange(130) >= 30) & (np.arange(130) < 100)
    x = x * np.where(quiet, 1e-4, 1).reshape((1,) * len(channels) + (130,))
    return x.astype(dtype), (x + 0.1 * np.roll(d, 60, -1)).astype(dtype)


@KINDS
@BACKENDS
def test_only_the_prediction_and_the_error_change(kind, backend):
    f = kind(taps=4, forgetting=0.7)
    x, d = after_dither(f, np.complex128, (20,))
    limited, exact = (
        rls.run(dataclasses.replace(f, regularization=delta), x, d, backend=backend)
        for delta in (None, 0.0)
    )
    peak = np.maximum.accumulate(np.pad(abs(d), ((0, 0), (1, 0)))[:, :-1], 1)
    beyond = (exact.variance > 10) & (abs(exact.prediction) > peak)
    assert beyond[:, 100].mean() > 0.8
    assert abs(limited.error).max() < 1.5 * abs(d).max() < abs(exact.error).max() / 10
    mirrored = peak**2 / np.where(beyond, exact.prediction.conj(), 1)
    assert_close(limited.prediction, np.where(beyond, mirrored, exact.prediction))
    assert_close(limited.error, d - limited.prediction)
    for name in "weights", "posterior_error", "recursive_residuals":
        assert_close(getattr(limited, name), getattr(exact, name))


@KINDS
def test_predict_step_and_a_missing_target_agree_with_run(kind):
    f = kind(taps=4, forgetting=0.7)
    x, d = after_dither(f)

    def step(state, sample):
        after, output = f.step(state, *sample)
        unseen = f.step(state, sample[0], np.nan)[1]
        return after, (f.predict(state, sample[0]), output.prediction, unseen.prediction)

    expected = rls.run(f, x, d).prediction
    for prediction in jax.lax.scan(step, f.init(), (x, d))[1]:
        assert_close(prediction, expected, 1e-7)


@pytest.mark.parametrize(
    ("backend", "shared", "channels"),
    [("auto", False, 1), ("auto", False, 40), ("auto", True, 40), ("scan", True, 40)],
)
def test_rows_that_teach_nothing_and_initial_weights(backend, shared, channels):
    settings = {"taps": 19, "forgetting": 0.8, "initial_weights": np.linspace(1, 0, 19)}
    x, d = after_dither(rls.RLS(**settings), channels=(channels,))
    x, weight = x[:1] if shared else x, np.where(np.isin(np.arange(130), [3, 101, 120]), 0, 2.0)
    d[:, [5, 102]] = np.nan
    out = rls.run(rls.RLS(**settings), x, d, sample_weight=weight, backend=backend)
    expected = rls.run(rls.RLS(**settings), x, d, sample_weight=weight, backend="reference")
    assert_close(out.prediction, expected.prediction, 1e-6)
    unlimited = rls.RLS(**settings, regularization=0.0)
    exact = rls.run(unlimited, x, d, sample_weight=weight, backend=backend).prediction[0, 101:103]
    initial = (regressors(x[0], 19) @ settings["initial_weights"])[101:103]
    share = np.nanmax(d[0, :101] ** 2 * (weight[:101] > 0)) / exact**2
    assert (share < 1).any()
    assert_close(out.prediction[0, 101:103], initial + (exact - initial) * np.minimum(share, 1))


@BACKENDS
def test_residuals_stay_exact_with_row_weights_and_under_a_policy(backend):
    f = rls.RLS(taps=4, forgetting=rls.FortescueForgetting(information=0.1))
    x, d = after_dither(f)
    weight = np.random.default_rng(0).uniform(0.1, 10, 130)
    for filter in f, rls.RLS(taps=4, forgetting=0.7):
        out = rls.run(filter, x, d, sample_weight=weight, history=1, backend=backend)
        weights = np.asarray(jax.jit(lambda out: out.history)(out))
        errors = d[1:] - (weights[:-1] * regressors(x, 4)[1:]).sum(1)
        assert abs(out.error[1:] - errors).max() > 1
        assert_close(out.recursive_residuals[1:], errors / np.sqrt(out.variance[1:]), 1e-6)


@KINDS
@BACKENDS
def test_no_burst_after_digital_silence_on_both_signals(kind, backend):
    x, d = system(kind(taps=16), 100, np.float32, (50,), noise=0.01)
    x, d = (np.pad(a, ((0, 0), (300, 0))) for a in (x, d))
    error = rls.run(kind(taps=16), x, d, backend=backend).error
    assert (abs(error).max(1) < 1.5 * abs(d).max(1)).all()


@pytest.mark.usefixtures("default_precision")
@BACKENDS
def test_an_equalizer_that_is_frozen_after_its_preamble_keeps_its_predictions(backend):
    rng = np.random.default_rng(0)
    sent = rng.choice([-1, 1], (100, 300)) + 1j * rng.choice([-1, 1], (100, 300))
    heard = lfilter([1, 0.5j, -0.2], 1, sent) + 0.05 * rng.standard_normal(sent.shape)
    known = np.where(np.arange(300) < 13, sent, np.nan)
    y = rls.run(rls.RLS(taps=11, forgetting=1), heard, known, backend=backend).prediction
    assert (np.sign(y.real) + 1j * np.sign(y.imag) != sent)[:, 50:].mean() < 0.01


@pytest.mark.usefixtures("default_precision")
@BACKENDS
def test_held_out_rows_and_a_short_memory_keep_their_predictions(backend):
    x, noise = np.random.default_rng(0).standard_normal((2, 4000))
    d, learned = lfilter([1, 0.5, -0.3], 1, x) + 0.1 * noise, np.arange(4000) < 3000
    weighed = rls.run(rls.RLS(taps=4), x, d, sample_weight=learned, backend=backend)
    known = np.where(learned, d, np.nan)
    elapsed = rls.run(rls.RLS(taps=4, gaps="elapse"), x, known, backend=backend)
    for out in weighed, elapsed:
        assert (d - out.prediction)[3000:].std() < 0.11
    d = lfilter(np.full(8, 8**-0.5), 1, x) + 0.01 * noise
    assert rls.run(rls.RLS(taps=8, forgetting=0.5), x, d, backend=backend).error[200:].std() < 0.04


@pytest.mark.parametrize(
    ("f", "backend"),
    [
        pytest.param(rls.LatticeRLS(taps=3, forgetting=0.7), "native", marks=needs_native),
        pytest.param(rls.RLS(taps=3, forgetting=0.7), "native", marks=needs_native),
        pytest.param(rls.RLS(taps=3, forgetting=0.7, horizon=3), "native", marks=needs_native),
        (rls.RLS(taps=3, forgetting=0.7, horizon=3), "scan"),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_derivative_of_a_limited_prediction_includes_the_peak(f, backend):
    x, d = after_dither(f, channels=(3,))

    @jax.jit
    def prediction(d):
        state = rls.run(f, x[:, :99], d[:, :99], backend=backend).state
        return rls.run(f, x[:, 99:], d[:, 99:], state=state, backend=backend).prediction

    assert (abs(prediction(d)[:, 1]) < 0.1).any()
    check_grads(prediction, (d,), 1, eps=1e-9, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("gates", [False, True])
@BACKENDS
def test_missing_rows_are_limited_as_in_the_reference(gates, backend):
    # With so short a memory, many variances are near the limit.
    f = rls.RLS(taps=3, forgetting=0.3)
    x, d = system(f, 40, channels=(200,))
    x *= 1.2 ** np.arange(40)[None]
    d = np.where(np.arange(40) % 4 == 3, np.nan, x + d)
    options = {"forgetting": np.linspace(0.2, 0.5, 40)} if gates else {}
    ours, reference = (rls.run(f, x, d, backend=b, **options) for b in (backend, "reference"))
    assert_close(ours.prediction[:, 8:], reference.prediction[:, 8:], 1e-6)


@needs_native
@pytest.mark.parametrize("channels", [1, 9])
def test_a_peak_long_before_a_limited_prediction_gets_its_gradient(channels):
    x, d = np.random.default_rng(0).standard_normal((2, channels, 1200))
    d[:, 600], x[:, -1] = 10, 1e6

    def gradient(backend):
        return jax.grad(
            lambda d: rls.run(rls.RLS(taps=2), x, d, backend=backend).prediction[:, -1].sum()
        )(d)

    assert_close(gradient("native")[:, 600], gradient("reference")[:, 600], 1e-7)
