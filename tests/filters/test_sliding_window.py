import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.regression.rolling import RollingOLS

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, draw, regressors, system

WINDOW = 16
F = rls.SlidingWindowRLS(taps=3, window=WINDOW)


def window_predictions(rows, d, times):
    return np.array(
        [rows[t] @ np.linalg.lstsq(rows[t - WINDOW : t], d[t - WINDOW : t])[0] for t in times]
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-10), (np.float32, 1e-5)])
def test_an_outlier_that_has_left_leaves_no_trace(dtype, tolerance):
    x, d = system(F, 100, dtype)
    x[40], d[41] = 1e8, -1e8
    times = np.r_[WINDOW:40, 40 + F.taps + WINDOW : 100]
    expected = window_predictions(regressors(x, F.taps), d, times)
    assert_close(rls.run(F, x, d).prediction[times], expected, tolerance)


@pytest.mark.parametrize(
    ("settings", "dtype", "backend"),
    [
        ({"taps": 3, "window": 16}, np.complex128, "auto"),
        ({"taps": 2, "inputs": 2, "window": 29, "regularization": 0.3}, np.float64, "auto"),
        ({"taps": 2, "inputs": 2, "window": 29, "regularization": 0.3}, np.float64, "scan"),
    ],
)
def test_two_stacks_equal_step(settings, dtype, backend):
    f = rls.SlidingWindowRLS(**settings)
    x, d = system(f, 2200, dtype, (2,))  # Two segments.
    x[0, 50], d[1, 100:300:3], x[1, 500:600] = np.nan, np.nan, 0
    weights = np.random.default_rng(0).uniform(-0.05, 1, d.shape).clip(0)
    options = {"sample_weight": weights, "history": 3}
    ours = rls.run(f, x, d, backend=backend, **options)
    assert_close(
        ours, rls.run(rls.SlidingWindowRLS(**settings), x, d, **options | {"backend": "reference"})
    )
    blocks = rls.stream(f, x, d, sample_weight=weights, block=333, backend=backend)
    streamed = np.hstack([out.error for out in blocks])
    assert_close(streamed, ours.error)
    # XLA fuses products unevenly on a GPU, and complex ones with its optimizer off.
    if dtype is np.float64 and jax.default_backend() == "cpu":
        np.testing.assert_array_equal(streamed, ours.error)


@pytest.mark.parametrize("backend", ["scan", NATIVE])
def test_a_history_warns_of_windows_with_a_repeated_column(backend):
    f = rls.SlidingWindowRLS(inputs=3, window=WINDOW)
    x, d = system(f, 200)
    assert np.isfinite(rls.run(f, x, d, history=1, backend=backend).history).all()
    x[50:100, 2] = x[50:100, 0]
    out = rls.run(f, x, d, history=1, backend=backend)
    assert np.isfinite(out.weights).all()
    with pytest.warns(UserWarning, match="The history may be wrong"):
        assert abs(out.history[70:100]).max() < 10


def listed_for_a_while():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(150), rng.standard_normal(150)]
    d = x[:, 1] + rng.standard_normal(150)
    d[:30], d[100:], d[50:60:2], x[70, 1] = np.nan, np.nan, np.nan, np.nan
    return x, d


@pytest.mark.parametrize(
    ("backend", "min_rows"), [pytest.param("auto", 12), ("scan", None), ("reference", 12)]
)
def test_elapsing_gaps_and_min_rows_equal_statsmodels(backend, min_rows):
    (x, d), f = (
        listed_for_a_while(),
        rls.SlidingWindowRLS(inputs=2, window=20, gaps="elapse", min_rows=min_rows),
    )
    with np.errstate(all="ignore"):
        expected = RollingOLS(d, x, 20, min_nobs=min_rows).fit()
        errors = expected.bse
    out = rls.run(f, x, d, history=1, backend=backend)
    assert np.isnan(expected.params[[25, 130]]).all()
    assert_close(out.history, expected.params)
    assert_close(out.prediction[1:], (expected.params[:-1] * x[1:]).sum(1))
    assert_close(out.posterior_error, d - (expected.params * x).sum(1))
    assert np.isnan(out.weights).all()
    assert out.status == 0
    for end, block in zip(
        range(34, 150, 35), rls.stream(f, x, d, block=35, backend=backend), strict=False
    ):
        assert_close((block.weights, block.standard_errors), (expected.params[end], errors[end]))


def test_too_few_rows_hide_queries_forecasts_and_no_gradient():
    x, d = listed_for_a_while()
    settings = {"inputs": 2, "window": 20, "gaps": "elapse", "min_rows": 12}
    out = rls.run(rls.SlidingWindowRLS(**settings), x, d, history=1, query=np.ones_like(x))
    assert_close(out.query_prediction, out.history.sum(1))
    later = rls.run(rls.SlidingWindowRLS(**settings, horizon=3), x, d)
    assert_close(later.prediction[3:], (out.history[:-3] * x[3:]).sum(1))
    slope = jax.grad(lambda d: rls.log_evidence(rls.SlidingWindowRLS(**settings), x, d))(d)
    assert np.isfinite(slope).all()
    assert slope.any()
    with pytest.raises(ValueError, match="`min_rows` is 21, but the window holds 20"):
        rls.SlidingWindowRLS(**settings | {"min_rows": 21})


def test_a_long_window_forgets_an_outlier_to_the_last_bit():
    f = rls.SlidingWindowRLS(inputs=16, window=256)
    x, d = system(f, 800, np.float32)
    clean = rls.run(f, x, d)
    x[300, 5], d[301] = 1e8, -1e8
    out = rls.run(f, x, d)
    assert out.error[557] != clean.error[557]
    np.testing.assert_array_equal(out.error[558:], clean.error[558:])
    assert_close(out.prediction[700], x[700] @ np.linalg.lstsq(x[444:700], d[444:700])[0], 1e-5)


@pytest.mark.slow
def test_a_million_samples_add_no_error_in_float32():
    x, d = system(F, 1_000_000, np.float32)
    expected = window_predictions(regressors(x, F.taps), d, range(len(d) - 50, len(d)))
    assert_close(rls.run(F, x, d).prediction[-50:], expected, 1e-5)


def test_each_column_may_have_its_own_unit():
    f = rls.SlidingWindowRLS(inputs=3, window=WINDOW)
    x, d = system(f, 50)
    x[:20, 1] = 0
    units = np.array([1e6, 1e-6, 1])
    out, scaled = rls.run(f, x, d), rls.run(f, x * units, d * 1e-6)
    assert_close((scaled.error * 1e6, scaled.weights * units * 1e6), (out.error, out.weights))
    assert_close(scaled.variance / out.variance, 1.0)


@pytest.mark.parametrize("regularization", [None, 0.0])
def test_undetermined_windows_give_finite_values_and_gradients(regularization):
    f = rls.SlidingWindowRLS(taps=4, window=WINDOW, regularization=regularization)
    t, rng = np.arange(120), np.random.default_rng(0)
    x = np.array([0 * t, 0 * t + 1, np.sin(t / 3), draw(rng, 120) * (t % 60 < 30)], np.float32)

    def loss(x, d):
        out = rls.run(f, x, d)
        return jnp.sum(out.error**2 / out.variance + jnp.log(out.variance)), out

    evaluate = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    for signal in x:
        gradients, out = evaluate(signal, 2 * signal)
        weights = out.state.core.weights
        assert all(np.isfinite(a).all() for a in (*gradients, out.error, out.variance, weights))
        assert abs(out.error[-20:]).max() < 1e-4


@pytest.mark.parametrize("window", [0, 2.5])
def test_window_is_a_count(window):
    with pytest.raises(ValueError, match="`window` must be a positive integer"):
        rls.SlidingWindowRLS(taps=2, window=window)
