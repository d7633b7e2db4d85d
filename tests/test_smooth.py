"""The weights given all the data, against dense solves and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import rls_jax as rls
from experiments.tasks import drifting

from .oracles import assert_close, decibels, draw, regressors, system


def by_statsmodels(x, d, drift, noise, transition):
    size = x.shape[1]
    model = KalmanSmoother(1, size, size, nobs=len(d))
    model.bind(d[:, None].copy())
    model["design"], model["obs_cov"] = x.T[None], noise[None, None]
    model["transition"], model["selection"] = transition, np.eye(size)
    model["state_cov"] = np.diag(drift)
    model.initialize_diffuse()
    found = model.smooth()
    return found.smoothed_state.T, np.sqrt(np.diagonal(found.smoothed_state_cov))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("transition", [None, [[1, 0.1, 0], [0, 0.9, 0], [0, 0, 1]]])
def test_kalman_equals_statsmodels_with_gaps_and_a_diffuse_start(transition, dtype):
    rng, drift = np.random.default_rng(0), np.array([1e3, 1e2, 0])
    x, weight = rng.standard_normal((300, 3)), rng.uniform(0.5, 2, 300)
    d = (x * (1e4 + 30 * rng.standard_normal(x.shape).cumsum(0))).sum(1) + 100 * draw(rng, 300)
    d[[0, 2, 100, 101, 102, 299]] = np.nan
    noises = {"process_noise": rls.PerWeight(drift), "observation_noise": 1e4}
    f = rls.Kalman(inputs=3, transition=transition, gaps="elapse", **noises)
    out = rls.smooth(f, x.astype(dtype), d.astype(dtype), sample_weight=weight)
    weights, errors = by_statsmodels(x, d, drift, 1e4 / weight, transition or np.eye(3))
    tolerance = 1e-3 if dtype is np.float32 else 1e-6
    assert (abs(np.asarray(out.weights) - weights) < 10 * tolerance * errors).all()
    np.testing.assert_allclose(out.standard_errors, errors, rtol=tolerance)
    assert_close(out.error, d - (x * weights).sum(1), tolerance)


def joint_posterior(x, d, weight, drift, noise, prior):
    """The random walk's weights at all times, from the joint Gaussian. It can be differentiated."""
    times = jnp.arange(1.0, len(d) + 1)
    covariances = prior + jnp.minimum(times[:, None], times[None])[..., None] * drift[None, None]
    cross = covariances.astype(x.dtype) * x.conj()[None]
    joint = jnp.einsum("tn,tsn->ts", x, cross) + jnp.diag(noise / weight).astype(x.dtype)
    inverse = jnp.linalg.inv(joint)
    explained = jnp.einsum("tsn,sr,trn->tn", cross, inverse, cross.conj()).real
    variances = prior + times[:, None] * drift[None] - explained
    return jnp.einsum("tsn,s->tn", cross, inverse @ d), jnp.sqrt(variances)


def test_kalman_has_the_derivatives_of_the_joint_gaussian():
    rng = np.random.default_rng(0)
    x, d = draw(rng, (20, 2), complex), draw(rng, 20, complex)
    point = x, d, rng.uniform(0.5, 2, 20), np.array([0.1, 0]), 0.3, 2.0

    def ours(x, d, weight, drift, noise, prior):
        noises = {"process_noise": rls.PerWeight(drift), "observation_noise": noise}
        f = rls.Kalman(inputs=2, initial_variance=prior, **noises)
        out = rls.smooth(f, x, d, sample_weight=weight)
        return out.weights, out.standard_errors

    def with_gradients(function):
        values, pullback = jax.vjp(function, *point)
        return values, pullback((jnp.asarray(x), jnp.asarray(x.real)))

    assert_close(*(jax.jit(with_gradients, static_argnums=0)(f) for f in (ours, joint_posterior)))


@pytest.mark.usefixtures("default_precision")
def test_kalman_skips_gaps_and_forgets_a_spike():
    x, d = (a.astype(np.float32) for a in system(rls.RLS(inputs=2), 1000))
    f = rls.Kalman(inputs=2, process_noise=1e-2, observation_noise=1e-2, gaps="skip")
    clean = rls.smooth(f, np.delete(x, 50, 0), np.delete(d, 50)).weights
    d[50], d[800] = np.nan, 1e6
    assert_close(np.delete(rls.smooth(f, x, d).weights, 50, 0)[:600], clean[:600], 1e-4)


def test_rls_equals_the_smoother_of_the_model_that_forgetting_stands_for():
    f, rng = rls.RLS(taps=3, regularization=0.5), np.random.default_rng(0)
    (x, d), factors = system(f, 60, complex), rng.uniform(0.8, 1, 60)
    rows, d[30] = regressors(x, 3), np.nan
    # The textbook's filter and Rauch, Tung and Striebel's pass, with whole matrices.
    mean, covariance, steps, misfit = np.zeros(3), np.eye(3) / 0.5, [], 0
    for row, target, factor in zip(rows, d, factors, strict=True):
        predicted = covariance
        if not np.isnan(target):
            predicted = covariance / factor
            variance, error = 1 + (row @ predicted @ row.conj()).real, target - row @ mean
            gain, misfit = predicted @ row.conj() / variance, misfit + abs(error) ** 2 / variance
            mean, covariance = mean + gain * error, predicted - np.outer(gain, row @ predicted)
        steps.append((mean, covariance, predicted))
    smoothed = [steps[-1][:2]]
    for (mean, covariance, _), (*_, predicted) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain, (later, spread) = covariance @ np.linalg.inv(predicted), smoothed[-1]
        change = gain @ (spread - predicted) @ gain.conj().T
        smoothed.append((mean + gain @ (later - mean), covariance + change))
    weights, covariances = map(np.array, zip(*smoothed[::-1], strict=True))

    out = rls.smooth(f, x, d, forgetting=factors)
    assert_close((out.weights, out.error), (weights, d - (rows * weights).sum(1)))
    variances = np.diagonal(covariances, axis1=1, axis2=2).real * misfit / (59 - 3)
    assert_close(out.standard_errors, np.sqrt(variances))


@pytest.mark.usefixtures("default_precision")
def test_rls_halves_the_error_from_the_first_row_on_and_its_band_covers():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 600, 4))
    truth = 1 + 0.004 * rng.standard_normal(x.shape).cumsum(1)
    d = (x * truth).sum(-1) + 0.1 * rng.standard_normal((200, 600))
    f = rls.RLS(inputs=4, forgetting=0.96)
    out, history = rls.smooth(f, x, d), rls.run(f, x, d, history=1).history
    settled = decibels((history - truth)[:, 100:])
    assert decibels((out.weights - truth)[:, 100:-100]) < settled - 2.7
    assert decibels((out.weights - truth)[:, :8]) < settled + 1.5
    assert 0.93 < (abs(out.weights - truth) < 2 * out.standard_errors).mean() < 0.97


@pytest.mark.usefixtures("default_precision")
def test_rls_holds_a_weight_until_its_input_sets_in_and_starts_afresh_at_a_restart():
    rng = np.random.default_rng(0)
    x = np.c_[rng.standard_normal(900), np.arange(900) >= 300]
    d = np.where(np.arange(900) < 600, 1, -1) * (x @ [2, 5]) + 0.01 * rng.standard_normal(900)
    out = rls.smooth(rls.RLS(inputs=2), x, d, forgetting=np.where(np.arange(900) == 600, 0, 0.98))
    expected = np.where(np.arange(900)[:, None] < 600, 1, -1) * np.array([2.0, 5.0])
    assert abs(out.weights - expected).max() < 0.01
    assert np.max(out.standard_errors) < 0.01


def test_without_forgetting_it_is_the_final_fit_at_every_sample():
    f = rls.RLS(taps=2, inputs=2, outputs=3, forgetting=1, horizon=2)
    x, d = (np.moveaxis(a, 1, 0) for a in system(f, 50, channels=(2,)))
    out, final = rls.smooth(f, x, d, axis=0), rls.run(f, x, d, axis=0)
    assert out.weights.shape == (2, 50, 3, 2, 2)
    assert out.error.shape == d.shape
    assert_close(out.weights, np.repeat(final.weights[:, None], 50, 1))
    assert_close(out.standard_errors, np.repeat(final.standard_errors[:, None], 50, 1))
    assert_close((out.error**2).sum(0) / 46, final.noise_variance)


def test_it_takes_vmap_a_state_and_no_samples():
    x, d = drifting(1e-2, samples=80)

    def smoothed(factor):
        return rls.smooth(rls.RLS(inputs=4, forgetting=factor), x, d)

    factors = jnp.array([0.9, 0.95])
    mapped, swept = jax.jit(jax.vmap(smoothed))(factors), smoothed(factors)
    assert_close((mapped.weights, mapped.error), (swept.weights, swept.error))

    f = rls.RLS(inputs=4, forgetting=0.9)
    later = rls.smooth(f, x[40:], d[40:], state=rls.run(f, x[:40], d[:40]).state)
    assert_close(later.weights, swept.weights[0, 40:])
    empty = rls.smooth(f, x[:0], d[:0])
    assert (empty.weights.shape, empty.standard_errors.shape, empty.error.shape) == (
        (0, 4),
        (0, 4),
        (0,),
    )


def test_it_refuses_what_has_no_smoother():
    with pytest.raises(ValueError, match=r"not for NLMS\(taps=2\)"):
        rls.smooth(rls.NLMS(taps=2), np.ones(5), np.ones(5))
    with pytest.raises(ValueError, match="Use `Kalman`"):
        rls.smooth(rls.RLS(taps=2, forgetting=rls.PerWeight([0.9, 1])), np.ones(5), np.ones(5))
