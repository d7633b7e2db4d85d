"""Who is warned that the precision has not carried a problem. Any other warning fails a test."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, draw, system

RNG = np.random.default_rng(0)
DATES = np.c_[np.ones(500), 738_000 + np.arange(500)]
TREND = 0.5 * np.arange(500) + RNG.standard_normal(500)
OLS = rls.RLS(inputs=2, forgetting=1)


@pytest.fixture(autouse=True)
def _reseed():
    """A test's data must not depend on which others its worker has run."""
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def single(*arrays):
    return [np.asarray(a, np.float32) for a in arrays]


@pytest.mark.parametrize("name", ["weights", "history", "covariance", "standard_errors"])
def test_date_ordinals_in_float32_warn_when_they_are_read(name):
    out = jax.jit(lambda x, d: rls.run(OLS, x, d, history=100))(*single(DATES, TREND))
    assert np.isfinite(out.error).all()
    with pytest.warns(UserWarning, match="Centre the columns.*float64") as told:
        getattr(out, name)
    assert [warning.filename for warning in told] == [__file__]


def test_both_remedies_work():
    slope = np.polyfit(np.arange(500), TREND, 1)[0]
    assert_close(rls.run(OLS, DATES, TREND).weights[1], slope, 1e-8)
    assert_close(rls.run(OLS, *single(DATES - [[0, 738_250]], TREND)).weights[1], slope, 1e-5)


def test_an_offset_column_is_either_right_or_warned_of():
    noise, u = RNG.standard_normal((2, 2000))
    for offset in np.geomspace(10, 1e7, 25):
        x, d = single(np.c_[np.ones(2000), offset + u], u + noise / 100)
        out = rls.run(OLS, x, d)
        if out.state.core.error_estimate > 3e-3:
            assert offset > 1000
        else:
            assert_close(out.weights[1], np.polyfit(x[:, 1] - np.float64(offset), d, 1)[0], 3e-3)


def test_a_history_warns_of_a_stretch_that_the_final_weights_have_forgotten():
    x, d = system(rls.RLS(inputs=2), 9000, np.float32)
    x[1000:6000, 1] = x[1000:6000, 0]
    out = rls.run(rls.RLS(inputs=2), x, d, history=100)
    assert np.isfinite(out.weights).all()
    with pytest.warns(UserWarning, match="The history may be wrong"):
        _ = out.history


def test_a_start_that_determines_nothing_is_no_matter_of_precision():
    x = np.c_[np.ones(300), np.arange(300) < 100, draw(RNG, 300)]
    f, d = rls.RLS(inputs=3, forgetting=1), x @ [1, 2, 3]
    assert_close(rls.run(f, *single(x, d), history=1).history[-1], np.array([1.0, 2, 3]), 1e-4)
    assert np.isfinite(rls.run(f, *single(x[:2], d[:2])).weights).all()


@pytest.mark.parametrize(
    "filter",
    [rls.RLS(taps=8), rls.LatticeRLS(taps=8), rls.SlidingWindowRLS(taps=8, window=50)],
    ids=lambda f: f.name,
)
def test_a_tone_warns_only_for_its_weights(filter):
    x = np.sin(0.3 * np.arange(4000)).astype(np.float32)
    out = rls.run(filter, x, np.roll(x, 1))
    assert abs(out.error[-100:]).max() < 1e-3
    assert jax.jit(lambda out: abs(out.weights).max())(out) < 10
    with pytest.warns(UserWarning, match="undetermined"):
        _ = out.weights


def test_kalman_warns_too():
    x, d = single(np.c_[np.ones(500), 3e6 + draw(RNG, 500)], TREND)
    out = rls.run(rls.Kalman(inputs=2, process_noise=0, initial_variance=1e16), x, d)
    with pytest.warns(UserWarning, match="Centre the columns"):
        _ = out.covariance


def test_a_column_too_small_for_float32_warns():
    x, d = system(OLS, 100)
    with pytest.warns(UserWarning, match="Scale it up"):
        _ = rls.run(OLS, *single(x * [[1, 1e-18]], d)).weights


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("forgetting", [1, 0.99])
def test_the_weights_of_a_dummy_trap_stay_small(forgetting, dtype):
    x = np.c_[np.ones(3000), RNG.integers(0, 12, (3000, 1)) == np.arange(12)[None]].astype(dtype)
    d = x @ np.ones(13, dtype) + draw(RNG, 3000, dtype) / 10
    out = rls.run(rls.RLS(inputs=13, forgetting=forgetting), x, d)
    with pytest.warns(UserWarning, match="undetermined"):
        assert abs(out.weights).max() < 10


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_a_category_that_returns_is_still_known(backend):
    group = np.repeat([0, 1, 0], [1000, 4000, 1])
    x, d = single(np.c_[np.ones(5001), group], 20 + 5 * group + 0.3 * draw(RNG, 5001))
    assert abs(rls.run(rls.RLS(inputs=2), x, d, backend=backend).error[-1]) < 1


def test_the_remedy_for_input_that_stops_varying_works():
    times, right = np.arange(6000) / 1000, np.array([2e-4, 1e-3, 0.02])
    speed = 100 + 30 * np.sin(4 * np.pi * times) * (times < 2)
    x = np.c_[1000 * np.r_[0, np.diff(speed)], speed, np.ones(6000)]
    x, d = single(x, x @ right + 1e-3 * draw(RNG, 6000))
    with pytest.warns(UserWarning, match="`regularization_floor`"):
        _ = rls.run(rls.RLS(inputs=3), x, d).weights
    np.testing.assert_allclose(
        rls.run(rls.RLS(inputs=3, regularization_floor=1), x, d).weights, right, 0.1
    )


def test_a_dummy_that_has_long_been_zero_keeps_its_weight():
    x = np.c_[np.arange(12_000) < 300, np.ones(12_000)]
    out = rls.run(rls.RLS(inputs=2), *single(x, x @ [3, 1] + draw(RNG, 12_000) / 100))
    np.testing.assert_allclose(out.weights, [3, 1], atol=0.01)


@pytest.mark.parametrize(
    ("column", "tolerance"),
    [(60_000 * np.exp(5e-4 * draw(RNG, 500).cumsum()), 1e-3), (DATES[:, 1], 1e-2)],
    ids=["prices", "dates"],
)
def test_a_sliding_window_does_not_shrink_a_slope(column, tolerance):
    x, d = single(np.c_[np.ones(500), column], 1.5 * (column - column[0]) + draw(RNG, 500))
    out = rls.run(rls.SlidingWindowRLS(inputs=2, window=20), x, d)
    assert_close(out.weights[1], np.polyfit(x[-20:, 1] - column[0], d[-20:], 1)[0], tolerance)


def test_first_rows_that_determine_nothing_are_no_lapse():
    # A plant at rest: its rows begin with zeros, and their columns set in one by one.
    (u, v, noise), y, x = RNG.standard_normal((3, 400)), np.zeros(400), np.zeros((400, 5))
    for t in range(3, 400):
        x[t] = y[t - 1], y[t - 2], u[t - 1], u[t - 2], v[t - 3]
        y[t] = x[t] @ [1.2, -0.7, 1, 0.5, 0.3] + 0.1 * noise[t]
    history = rls.run(rls.RLS(inputs=5, forgetting=0.95), *single(x, y), history=1).history
    np.testing.assert_allclose(history[-1], [1.2, -0.7, 1, 0.5, 0.3], atol=0.1)


@pytest.mark.parametrize("kind", [rls.RLS, rls.RidgeRLS])
def test_a_long_line_warns_and_both_remedies_work(kind):
    t, f = np.arange(200_000.0), kind(inputs=2, forgetting=1, regularization=1e-6)
    x, d = np.c_[t, t**0], 3 * t + 7
    with pytest.warns(UserWarning, match="lost in the rounding.*trend.*float64"):
        assert abs(rls.run(f, *single(x, d)).weights[1] - 7) > 1
    np.testing.assert_allclose(rls.run(f, x, d).weights, [3, 7], 1e-5)
    rest = d - 3 * t - 5 + 2 * draw(RNG, len(t))
    np.testing.assert_allclose(rls.run(f, *single(x - [[1e5, 0]], rest)).weights, [0, 2], atol=0.02)


def test_a_long_stream_into_a_ridge_warns():
    x = np.c_[np.ones(2**21), RNG.random(2**21) < 0.5, RNG.random(2**21)]
    x, d = single(x, x @ [3, 1, 2])
    *_, out = rls.stream(rls.RidgeRLS(inputs=3, forgetting=1), x, d, query=x)
    for name in "weights", "query_prediction":
        with pytest.warns(UserWarning, match="lost in the rounding"):
            getattr(out, name)


@pytest.mark.parametrize("kind", [rls.RLS, rls.RidgeRLS, rls.Kalman])
def test_ordinary_long_runs_are_right_and_not_warned_of(kind):
    white, weights = draw(RNG, (200_000, 4)), np.array([1, 0.05, 0, -2])
    columns, taps = np.c_[white[:, :3], np.ones(200_000)], lfilter([1], [1, -0.9], white[:, 0])
    still = {"process_noise": 0, "observation_noise": 0.01} if kind is rls.Kalman else {}
    for f, x, clean in (
        (kind(inputs=4, **still or {"forgetting": 1}), columns, columns @ weights),
        (kind(taps=4, **still or {"forgetting": 0.999}), taps, lfilter(weights, 1, taps)),
    ):
        found = rls.run(f, *single(x, clean + 0.1 * white[:, 3])).weights
        np.testing.assert_allclose(found, weights, atol=0.01)


def test_a_position_that_cannot_move_warns_and_moves_without_its_level():
    f = rls.Kalman(inputs=1, process_noise=1e-14, observation_noise=9e-10)
    moved, ones = 3e-5 * draw(RNG, 3000) + 1e-4 * (np.arange(3000) >= 1000), np.ones((3000, 1))
    for method in rls.run, rls.smooth:
        with pytest.warns(UserWarning, match="lost in the rounding.*level"):
            _ = method(f, *single(ones, moved - 122.4194)).weights
    np.testing.assert_allclose(rls.run(f, *single(ones, moved)).weights, 1e-4, 0.1)
