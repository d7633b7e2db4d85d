"""What the textbooks prove, observed."""

import numpy as np
import scipy.linalg
import scipy.signal

import rls_jax as rls

from .oracles import assert_close, draw, regressors, system


def test_the_residual_is_orthogonal_to_the_regressors():
    x, d = system(rls.RLS(taps=4), 80, np.complex128)
    rows, fading = regressors(x, 4), 0.95 ** np.arange(80)[::-1]
    batch = rls.least_squares(x, d, taps=4, forgetting=0.95)
    recursive = rls.run(rls.RLS(taps=4, forgetting=0.95, regularization=1e-10), x, d)
    for weights in batch.weights, recursive.weights:
        residual = d - rows @ np.asarray(weights)
        assert abs(rows.conj().T @ (fading * residual)).max() < 1e-9


def test_the_estimate_is_unbiased_with_the_predicted_covariance():
    rng, trials, noise = np.random.default_rng(0), 10_000, 0.5
    x, truth = scipy.signal.lfilter([1], [1, -0.8], draw(rng, 20)), np.array([1, -0.5, 0.2])
    rows = regressors(x, 3)
    d = rows @ truth + noise * draw(rng, (100, 100, 20))
    solution = rls.least_squares(x, d, taps=3)
    weights = np.asarray(solution.weights).reshape(trials, 3)
    covariance = noise**2 * np.linalg.inv(rows.T @ rows)
    # Whitened, the misses are standard normal. Each bound is four standard errors.
    misses = np.linalg.solve(np.linalg.cholesky(covariance), (weights - truth).T)
    assert abs(misses.mean(1)).max() < 4 / trials**0.5
    assert abs(np.cov(misses) - np.eye(3)).max() < 4 * (2 / trials) ** 0.5
    assert_close(solution.covariance.mean((0, 1)), covariance, 2 * (2 / 17 / trials) ** 0.5)


def test_steepest_descent_reaches_the_wiener_filter_only_below_its_bound():
    column, cross = 0.7 ** np.arange(4), np.array([1, 0.3, -0.2, 0.1])
    best = rls.wiener(column, cross).weights
    assert_close(best, scipy.linalg.solve_toeplitz(column, cross))
    default = rls.steepest_descent(column, cross, steps=1000)
    below, above = (
        rls.steepest_descent(column, cross, step_size=share * default.step_bound, steps=1000)
        for share in (0.98, 1.02)
    )
    assert_close((default.weights, below.weights), (best, best))
    assert abs(above.weights).max() > 1e6


def test_eigenvalue_spread_slows_lms_but_not_rls():
    rng, noise = np.random.default_rng(0), 0.01
    # Two sets of regressors of equal power, with spreads of 1 and 1000.
    eigenvalues = np.array([np.ones(4), np.geomspace(1, 1e-3, 4)])
    eigenvalues /= eigenvalues.mean(1, keepdims=True)
    rotation = np.linalg.qr(draw(rng, (4, 4)))[0]
    x = (draw(rng, (200, 200, 4)) * np.sqrt(eigenvalues)[:, None, None]) @ rotation
    d = (x * draw(rng, (200, 1, 4))).sum(-1) + noise * draw(rng, (200, 200))

    def decibels_above_noise(f, times):
        return 10 * np.log10(np.mean(rls.run(f, x, d).error[..., times] ** 2, (1, 2)) / noise**2)

    white, coloured = decibels_above_noise(rls.RLS(inputs=4, forgetting=1.0), slice(15, 30))
    assert abs(white - coloured) < 0.1
    assert white < 1.5
    white, coloured = decibels_above_noise(rls.LMS(inputs=4, step_size=0.05), slice(150, 200))
    assert white < 1.5
    assert coloured > 10
