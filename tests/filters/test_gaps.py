"""Time that passes over missing rows."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import rls_jax as rls

from ..cases import NATIVE, needs_native
from ..oracles import assert_close, decibels, system

both = pytest.mark.parametrize("backend", ["scan", NATIVE])
all_three = pytest.mark.parametrize("backend", ["scan", NATIVE, "parallel"])


@both
def test_the_nile_with_gaps_equals_statsmodels(backend):
    flow = nile.load_pandas().data["volume"].to_numpy().copy()
    flow[20:40], flow[90:] = np.nan, np.nan
    model = UnobservedComponents(flow, "local level")
    model.ssm.initialize_known([0.0], [[1e6 + 1469.0]])
    theirs = model.filter([15099.0, 1469.0]).filter_results
    noises = {"process_noise": 1469.0, "observation_noise": 15099.0, "initial_variance": 1e6}
    f = rls.Kalman(inputs=1, gaps="elapse", **noises)
    out = rls.run(f, np.ones((100, 1)), flow, history=1, backend=backend)
    expected = theirs.forecasts[0], theirs.forecasts_error_cov[0, 0], theirs.filtered_state.T
    assert_close((out.prediction, out.variance, out.history), expected, 1e-7)


def test_a_constant_velocity_goes_on_over_a_gap():
    d = np.r_[np.arange(10.0), np.full(3, np.nan)]
    f = rls.Kalman(inputs=2, transition=[[1.0, 1], [0, 1]], gaps="elapse")
    out = rls.run(f, np.tile([1.0, 0], (13, 1)), d)
    assert_close(out.prediction[10:], np.array([10.0, 11, 12]), 1e-5)
    assert (np.diff(out.variance[10:]) > 0).all()


@pytest.mark.parametrize(
    ("regular", "backend"), [(True, "auto"), (False, "auto"), (False, "scan"), (True, "parallel")]
)
def test_a_mean_with_gaps_equals_pandas(regular, backend):
    rng = np.random.default_rng(0)
    d = rng.standard_normal(300)
    d[rng.random(300) < 0.2], d[100:190] = np.nan, np.nan
    steps = np.ones(300) if regular else rng.integers(1, 4, 300)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(steps.cumsum(), "D")
    theirs = pd.Series(d).ewm(halflife="5D", times=times).mean().to_numpy()
    f = rls.RLS(inputs=1, forgetting=0.5**0.2, gaps="elapse")
    factors = None if regular else 0.5 ** (steps / 5)
    out = rls.run(f, np.ones((300, 1)), d, forgetting=factors, backend=backend)
    seen = ~np.isnan(d)
    assert_close((d - out.posterior_error)[seen], theirs[seen])


@all_three
def test_a_missing_row_has_the_variance_that_it_would_have_had(backend):
    f = rls.RLS(taps=3, forgetting=0.9, regularization=0.1, gaps="elapse")
    x, d = system(f, 90, np.complex128)
    weights = np.random.default_rng(0).uniform(0.5, 2, 90)
    x[20], d[40:50], d[85:] = np.nan, np.nan, np.nan
    out = rls.run(f, x, d, sample_weight=weights, backend=backend)
    assert np.isnan(out.variance[20:23]).all()
    for time in 49, 89:
        known = np.where(np.arange(90) == time, 0, d)
        expected = rls.run(f, x, known, sample_weight=weights, backend="reference")
        assert_close(out.variance[time], expected.variance[time])
    assert_close(
        out.covariance, rls.run(f, x, d, sample_weight=weights, backend="reference").covariance
    )


@needs_native
@pytest.mark.parametrize(
    "f",
    [
        rls.RLS(taps=3, forgetting=rls.PerWeight([0.9, 0.95, 1]), gaps="elapse"),
        rls.RLS(
            taps=3, forgetting=rls.RecurrentForgetting(jax.random.key(0), 2, every=4), gaps="elapse"
        ),
        rls.Kalman(taps=5, initial_variance=1.0, gaps="elapse"),
    ],
    ids=["RLS", "policy", "Kalman"],
)
def test_the_kernels_equal_the_scan_in_a_stream(f):
    x, d = system(f, 50, channels=(9,))
    x[0, 5], d[1:4, 10:25], d[5, 45:] = np.nan, np.nan, np.nan
    whole, blocks = rls.run(f, x, d, backend="reference"), list(rls.stream(f, x, d, block=19))
    assert_close(np.hstack([out.variance for out in blocks]), whole.variance)
    assert_close(blocks[-1].state, whole.state)


@needs_native
def test_a_forecasts_variance_has_its_derivatives():
    x, d = system(rls.RLS(taps=3), 30)
    d[20:25] = np.nan

    def loss(factor, x):
        f = rls.RLS(taps=3, forgetting=factor, regularization=0.1, gaps="elapse")
        return rls.run(f, x, d, backend="native").variance[10:].sum()

    slope = (loss(0.9 + 1e-6, x) - loss(0.9 - 1e-6, x)) / 2e-6
    assert_close(jax.grad(loss)(0.9, x), slope, 1e-6)
    slope = (loss(0.9, x + 1e-6 * x[::-1]) - loss(0.9, x - 1e-6 * x[::-1])) / 2e-6
    assert_close(jax.grad(loss, 1)(0.9, x) @ x[::-1], slope, 1e-6)


def test_kalman_warns_once_if_it_is_not_told_what_a_gap_means(tmp_path):
    rls.save(tmp_path / "f", rls.Kalman(inputs=1))
    f, x, d = rls.load(tmp_path / "f"), np.ones((12, 1)), np.arange(12.0)
    assert f.gaps == "skip"
    d[[0, 11]] = np.nan  # Padding is no gap.
    rls.run(f, x, d)
    d[[3, 7]] = np.nan
    for call in rls.run, rls.fit, lambda *a: list(rls.stream(*a, block=4)):
        with pytest.warns(UserWarning, match='gaps="elapse"') as told:
            call(f, x, d)
        assert len(told) == 1
    with warnings.catch_warnings(action="error"):
        rls.run(rls.Kalman(inputs=1, gaps="skip"), x, d)
    with pytest.raises(ValueError, match='must be "skip" or "elapse"'):
        rls.RLS(inputs=1, gaps=True)


@pytest.mark.parametrize(
    ("dtype", "backend"),
    [(np.float64, "auto"), *((np.float32, b) for b in ("auto", "scan", "parallel"))],
)
def test_a_factor_of_zero_restarts(dtype, backend):
    f = rls.RLS(inputs=3)
    x, d = system(f, 200, dtype)
    d[:100] *= -50
    factors = np.where(np.arange(200) == 100, 0.5**5000.0, 1)
    out = rls.run(f, x, d, forgetting=factors, backend=backend)
    assert_close(out.weights, np.linalg.lstsq(x[100:], d[100:])[0], 100 * np.finfo(dtype).eps)
    assert np.isfinite(out.variance).all()


@pytest.mark.parametrize(
    "kind",
    [rls.RLS, rls.LatticeRLS, rls.PosterioriLatticeRLS, rls.NormalizedLatticeRLS],
)
def test_a_delay_line_learns_anew_after_a_factor_of_zero(kind):
    f = kind(taps=8)
    x, d = system(f, 400, np.float32)
    d[200:] *= -1
    factors = np.where(np.arange(400) == 200, 0, 1.0)
    out = rls.run(f, x, d, forgetting=factors)
    fresh = rls.run(kind(taps=8, forgetting=1), x[200:], d[200:])
    assert decibels(out.error[300:]) < decibels(fresh.error[100:]) + 3
    assert abs(out.error[200:]).max() < 5 * abs(d).max()
    assert_close(rls.run(f, x, d, forgetting=factors, backend="reference").error, out.error, 1e-4)


def test_step_refuses_a_factor_out_of_range():
    f = rls.RLS(taps=2)
    with pytest.raises(ValueError, match=r"must be in \(0, 1\], not 1.5"):
        f.step(f.init(), 1.0, 1.0, 1.5)
    state, _ = jax.jit(lambda factor: f.step(f.init(), 1.0, 1.0, factor))(jnp.array(1.5))
    assert np.isnan(state.core.residual_energy)
