import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2
from statsmodels.tsa.statespace.mlemodel import MLEModel

import rls_jax as rls
from experiments.tasks import drifting

from ..oracles import assert_close, regressors, system


def dense_evidence(rows, d, forgetting, prior):
    """d as one Gaussian vector, whose weights take steps of covariance (1/λ − 1)·P."""
    correlation, spread, covariance = (
        np.diag(prior),
        np.diag(1 / prior),
        np.eye(len(d), dtype=d.dtype),
    )
    for t, row in enumerate(rows):
        spread = spread + (1 / forgetting - 1) * np.linalg.inv(correlation)
        covariance[t:, t] += rows[t:] @ spread @ row.conj()
        covariance[t, t:] = covariance[t:, t].conj()
        correlation = forgetting * correlation + np.outer(row.conj(), row)
    noise = (d.conj() @ np.linalg.solve(covariance, d)).real / len(d)
    parts = 1 if np.iscomplexobj(d) else 2
    return -(np.linalg.slogdet(parts * np.pi * noise * covariance)[1] + len(d)) / parts


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_equals_a_dense_gaussian(kind, dtype):
    f = kind(taps=3, forgetting=0.9, regularization=0.5)
    x, d = system(f, 40, dtype)
    prior = 0.5 * (0.9 if kind is rls.LatticeRLS else 1.0) ** -np.arange(3)
    assert_close(rls.log_evidence(f, x, d), dense_evidence(regressors(x, 3), d, 0.9, prior))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "filter",
    [
        rls.RLS(inputs=6, forgetting=1),
        rls.RLS(taps=6, forgetting=1),
        rls.RLS(taps=6, forgetting=1, regularization=0),
        rls.LatticeRLS(taps=6, forgetting=1),
        rls.SlidingWindowRLS(inputs=6, window=60),
    ],
    ids=lambda f: f.name,
)
def test_with_no_prior_it_is_the_restricted_likelihood(filter, dtype):
    x, d = system(filter, 60, dtype)
    x[0] = 2 * np.sign(x[0])
    if filter.inputs:
        x[:30, 2] = 0  # A new direction that comes late.
    rows = regressors(x, filter.taps)
    first = [0, 1, 2, 3, 4, 30 if filter.inputs else 5]
    noise = np.linalg.lstsq(rows, d)[1][0] / 54
    volume = np.linalg.slogdet(rows.T @ rows)[1] - 2 * np.linalg.slogdet(rows[first])[1]
    expected = -(54 * (np.log(2 * np.pi * noise) + 1) + volume) / 2
    assert_close(rls.log_evidence(filter, x, d), expected, 1e-3 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_kalman_equals_the_exact_diffuse_start_of_statsmodels(unit, dtype):
    x, d = system(rls.Kalman(inputs=3), 80)
    x[:20, 1] = 0
    model = MLEModel(d, k_states=3, initialization="diffuse")
    model["design"], model["obs_cov"], model["state_cov"] = x.T[None], [[0.01]], 1e-3 * np.eye(3)
    model["transition"] = model["selection"] = np.eye(3)
    theirs = model.ssm.filter()
    counted = theirs.forecasts_error_diffuse_cov[0, 0] < 1e-9
    assert counted.sum() == 77
    f = rls.Kalman(inputs=3, process_noise=1e-3 * unit**2, observation_noise=0.01 * unit**2)
    ours = float(rls.log_evidence(f, x.astype(dtype), (unit * d).astype(dtype))) + 77 * np.log(unit)
    assert_close(ours, theirs.llf_obs.sum(), 1e-3 if dtype == np.float32 else 1e-6)


@pytest.mark.usefixtures("default_precision")
def test_few_rows_for_each_weight_do_not_pass_for_drift():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 100))
    d = x @ rng.standard_normal(100) + 3 * rng.standard_normal(400)
    assert rls.fit(rls.RLS(inputs=100), x, d).filter.forgetting > 0.99
    with pytest.warns(UserWarning, match="too few rows"):
        rls.fit(rls.RLS(inputs=100), x[:110], d[:110])


def test_a_memory_shorter_than_the_weights_is_warned_of():
    with pytest.warns(UserWarning, match="memory of 2.* shorter than the 4 weights"):
        rls.fit(rls.RLS(inputs=4), *drifting(0.3, samples=600, seed=4))


def test_counts_only_the_rows_seen():
    f = rls.RLS(inputs=3, regularization=0.5)
    x, d = system(f, 40, channels=(3,))
    d[0, 30:], x[0, 7], d[1], d[2] = np.nan, np.nan, np.nan, 0
    seen = np.delete(np.arange(30), 7)
    evidence = rls.log_evidence(f, x.swapaxes(0, 1), d.T, axis=0)
    assert_close(evidence[0], dense_evidence(x[0, seen], d[0, seen], 0.99, np.full(3, 0.5)))
    assert evidence[1] == 0
    assert np.isfinite(evidence[2])


def test_a_diverged_channel_has_no_evidence():
    x, d = system(rls.LMS(taps=4), 2000)
    with pytest.warns(UserWarning, match="diverged in 1 of 2 channels"):
        evidence = rls.log_evidence(rls.LMS(taps=4, step_size=[0.01, 5]), x, d)
    np.testing.assert_array_equal(np.isnan(evidence), [False, True])


@pytest.mark.slow
def test_the_interval_covers_the_true_factor():
    channels, samples, truth = 400, 1500, rls.RLS(inputs=3, forgetting=0.98, regularization=3.0)
    rng = np.random.default_rng(0)
    x, shocks = (
        rng.standard_normal((channels, samples, 3)),
        rng.standard_normal((channels, samples)),
    )

    def simulate(x, shocks):
        def step(state, sample):
            _, forecast = truth.step(state, sample[0], 0.0)
            d = forecast.prediction + jnp.sqrt(forecast.variance) * sample[1]
            return truth.step(state, sample[0], d)[0], d

        return jax.lax.scan(step, truth.init(), (x, shocks))[1]

    d = jax.vmap(simulate)(x, shocks)
    start = rls.RLS(inputs=3, forgetting=np.full(channels, 0.9), regularization=3.0)
    fitted = rls.fit(start, x, d).filter
    for level in 0.68, 0.95:
        low, high = rls.forgetting_interval(fitted, x, d, level=level)
        coverage = np.mean((low < 0.98) & (high > 0.98))
        assert abs(coverage - level) < 3 * np.sqrt(level * (1 - level) / channels)


def test_at_the_ends_of_the_interval_the_likelihood_ratio_is_that_of_its_level():
    x, d = drifting(1e-3)
    fitted = rls.fit(rls.RLS(inputs=4), x, d).filter
    factors = np.array([fitted.forgetting, *rls.forgetting_interval(fitted, x, d)])
    evidence = np.asarray(rls.log_evidence(rls.RLS(inputs=4, forgetting=factors), x, d))
    # The mean of both ends cancels the skew.
    assert 2 * (evidence[0] - evidence[1:].mean()) == pytest.approx(chi2.ppf(0.95, 1), rel=0.05)


def test_the_interval_is_one_sided_at_no_forgetting():
    x, d = drifting(0.0, seed=3)
    fit = rls.fit(rls.RLS(inputs=4), x, d)
    low, high = rls.forgetting_interval(fit.filter, x, d)
    assert fit.at_boundary
    assert 0.99 < low < high == 1


def test_the_interval_refuses_a_factor_that_was_not_fitted():
    with pytest.raises(ValueError, match="not at the maximum"):
        rls.forgetting_interval(rls.RLS(inputs=4, forgetting=0.8), *drifting(1e-3))
