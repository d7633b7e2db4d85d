import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import rls_jax as rls

from ..oracles import assert_close, system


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
