import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.mlemodel import MLEModel

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, draw, system


@pytest.mark.parametrize("transition", [None, np.array([[0.9, 0.2, 0], [0, 1, 0.1], [0, 0, 0]])])
def test_equals_statsmodels(transition):
    f = rls.Kalman(
        inputs=3,
        process_noise=0.01,
        observation_noise=0.3,
        initial_variance=2,
        transition=transition,
    )
    x, d = system(f, 80)
    moves = np.eye(3) if transition is None else transition
    model = KalmanFilter(1, 3, design=x.T[None], transition=moves, selection=np.eye(3), nobs=80)
    model.bind(d)
    model["state_cov"], model["obs_cov"] = 0.01 * np.eye(3), [[0.3]]
    model.initialize_known(np.zeros(3), 2 * moves @ moves.T + 0.01 * np.eye(3))
    theirs = model.filter()

    out = rls.run(f, x, d, history=1)
    assert_close(out.history, theirs.filtered_state.T)
    assert_close(out.variance, theirs.forecasts_error_cov[0, 0])
    assert_close(out.covariance, theirs.filtered_state_cov[..., -1])
    assert_close(out.standardized_residuals, theirs.standardized_forecasts_error[0])
    assert_close(rls.log_evidence(f, x, d), theirs.llf)


def test_without_process_noise_it_is_rls():
    f = rls.Kalman(taps=3, process_noise=0, observation_noise=0.5, initial_variance=4)
    x, d = system(f, 80, np.complex128)
    out, same = (
        rls.run(f, x, d),
        rls.run(rls.RLS(taps=3, forgetting=1, regularization=0.5 / 4), x, d),
    )
    assert_close((out.error, out.variance), (same.error, 0.5 * same.variance))


def test_the_gradient_at_no_process_noise():
    x, d = system(rls.Kalman(taps=3), 40)

    @jax.jit
    @jax.value_and_grad
    def evidence(noise):
        f = rls.Kalman(taps=3, process_noise=noise, initial_variance=1)
        return rls.log_evidence(f, x, d, backend="scan")

    assert_close(evidence(0.0)[1], (evidence(1e-9)[0] - evidence(0.0)[0]) / 1e-9, 1e-5)


def test_refuses_a_transition_of_the_wrong_size():
    with pytest.raises(ValueError, match="3 × 3"):
        rls.Kalman(taps=3, transition=np.eye(2))


def late_dummies():
    times = np.arange(100)
    return np.c_[times**0, times[:, None] // 25 == np.arange(1, 4)[None]], None, np.zeros(4)


def trend_and_season():
    moves = np.zeros((5, 5))
    moves[:2, :2], moves[2, 2:], moves[3:, 2:4] = [[1, 1], [0, 0.9]], -1, np.eye(2)
    return np.tile([1.0, 0, 1, 0, 0], (100, 1)), moves, np.array([0.1, 1e-3, 0.05, 0, 0])


@pytest.mark.parametrize("model", [late_dummies, trend_and_season])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 0.02)])
def test_the_default_is_the_exact_diffuse_start_in_any_units(model, dtype, tolerance):
    x, moves, drift = model()
    size, d = x.shape[1], 1000 + draw(np.random.default_rng(0), 100).cumsum()
    theirs = MLEModel(d, k_states=size, initialization="diffuse")
    theirs["design"], theirs["obs_cov"], theirs["state_cov"] = x.T[None], [[1.0]], np.diag(drift)
    theirs["selection"] = np.eye(size)
    theirs["transition"] = np.eye(size) if moves is None else moves
    theirs = theirs.ssm.smooth()
    known, errors = theirs.nobs_diffuse, np.einsum("iit->ti", theirs.smoothed_state_cov) ** 0.5

    for of_d, of_x in (1, 1), (1e8, 1), (1e-6, 1), (1, 1e6), (1e3, 0.01):
        unit, data = of_d / of_x, ((of_x * x).astype(dtype), (of_d * d).astype(dtype))
        noises = {"process_noise": rls.PerWeight(drift * unit**2), "observation_noise": of_d**2.0}
        f = rls.Kalman(inputs=size, transition=moves, **noises)
        smoothed = rls.smooth(f, *data)
        history = np.asarray(rls.run(f, *data, history=1).history)
        evidence = float(rls.log_evidence(f, *data)) + 100 * np.log(of_d) - size * np.log(unit)
        for gap in (
            (history / unit - theirs.filtered_state.T)[known:],
            (np.asarray(smoothed.weights) / unit - theirs.smoothed_state.T) / errors,
            np.asarray(smoothed.standard_errors) / unit / errors - 1,
            (evidence - theirs.llf_obs.sum()) / 10,
        ):
            assert abs(gap).max() < tolerance


@pytest.mark.parametrize("backend", [NATIVE, "reference", "fused"])
def test_a_slope_against_hours_since_1970(backend):
    hours = 486_000 + np.arange(48) / 4
    f, d = rls.Kalman(inputs=2, process_noise=0), 95 - 4 * (hours - hours[0])
    assert_close(rls.run(f, np.c_[hours, hours**0], d, backend=backend).weights[0], -4, 1e-7)


def test_a_million_is_a_prior_if_it_is_given():
    f = rls.Kalman(inputs=1, process_noise=0, observation_noise=1e6, initial_variance=1e6)
    assert_close(rls.run(f, np.ones((1, 1)), np.ones(1)).weights, 0.5)


def test_a_column_too_small_for_the_default_prior_warns():
    x = 1e-6 * draw(np.random.default_rng(0), (100, 2), np.float32)
    d, f = x.sum(1) * 1e6, rls.Kalman(inputs=2, process_noise=0)
    with pytest.warns(UserWarning, match="larger one"):
        _ = rls.run(f, x, d).weights
    wide = rls.Kalman(inputs=2, process_noise=0, initial_variance=1e18)
    assert_close(rls.run(wide, x, d).weights, 1e6, 1e-5)


def test_one_drift_for_columns_of_unequal_size_warns_and_one_for_each_covers():
    rng = np.random.default_rng(0)
    x, beta = np.c_[0.01 * draw(rng, 1500), np.ones(1500)], 1 + 0.03 * draw(rng, 1500).cumsum()
    d = beta * x[:, 0] + 0.005 * draw(rng, 1500)
    with pytest.warns(UserWarning, match="PerWeight"):
        rls.fit(rls.Kalman(inputs=2), x, d)
    f = rls.fit(rls.Kalman(inputs=2, process_noise=rls.PerWeight([1e-4, 1e-4])), x, d).filter
    out = rls.smooth(f, x, d)
    assert np.mean(abs(out.weights[:, 0] - beta) < 2 * out.standard_errors[:, 0]) > 0.85
