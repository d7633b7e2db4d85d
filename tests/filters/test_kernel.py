import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import rls_jax as rls

from ..cases import gaussian_gram, process_covariance
from ..oracles import assert_close, decibels, draw, regressors, system

SETTINGS = {"taps": 2, "forgetting": 0.97, "lengthscale": 1.3, "noise": 0.02}


class Polynomial(eqx.Module):
    offset: jax.Array

    def __call__(self, a, b):
        return (self.offset + a @ b) ** 2


def signals(samples, dtype=np.float64):
    x, d = system(rls.RLS(taps=2), samples, dtype)
    return x, np.tanh(2 * d)


def dense_evidence(f, x, d, gram):
    return multivariate_normal(cov=process_covariance(f, x, gram)).logpdf(d)


def published_tracker(f, x, d):
    """KRLS-T on μ, Σ and a freshly inverted K. Returns the predictions, the bases and K⁻¹μ."""
    bases, mean, covariance = np.zeros((0, f.size)), np.zeros(0), np.zeros((0, 0))
    predictions = []
    for row, target in zip(regressors(x, f.taps) / f.lengthscale, d, strict=True):
        gram, cross = gaussian_gram(bases, bases), gaussian_gram(bases, row[None])[:, 0]
        mean = np.sqrt(f.forgetting) * mean
        covariance = f.forgetting * covariance + (1 - f.forgetting) * gram
        q = np.linalg.solve(gram, cross)
        h = np.append(covariance @ q, 1 - cross @ q + q @ covariance @ q)
        predictions.append(q @ mean)
        mean = np.append(mean, q @ mean) + h * (target - q @ mean) / (f.noise + h[-1])
        covariance = np.block([[covariance, h[:-1, None]], [h]]) - np.outer(h, h) / (
            f.noise + h[-1]
        )
        bases = np.vstack([bases, row])
        if len(bases) > f.budget:
            inverse = np.linalg.inv(gaussian_gram(bases, bases))
            kept = np.arange(len(bases)) != np.argmin(abs(inverse @ mean / np.diag(inverse)))
            bases, mean, covariance = bases[kept], mean[kept], covariance[kept][:, kept]
    weights = np.linalg.solve(gaussian_gram(bases, bases), mean)
    return np.array(predictions), bases * f.lengthscale, weights


@pytest.mark.parametrize(
    ("kernel", "gram"),
    [
        (None, gaussian_gram),
        (lambda a, b: 3 * a @ b, lambda a, b: 3 * a @ b.T),
        (Polynomial(np.array(0.5)), lambda a, b: (0.5 + a @ b.T) ** 2),
    ],
    ids=["gaussian", "function", "module"],
)
def test_evidence_without_pruning_is_that_of_the_dense_process(kernel, gram):
    f = rls.KernelRLS(budget=60, kernel=kernel, **SETTINGS)
    x, d = signals(60)
    x[:3], x[30:40] = 0, 1  # Repeated regressors make K singular.
    assert_close(jax.jit(rls.log_evidence)(f, x, d), dense_evidence(f, x, d, gram))


def test_pruning_follows_the_published_algorithm():
    f = rls.KernelRLS(budget=8, **SETTINGS)
    x, d = signals(200)
    out = rls.run(f, x, d)
    predictions, bases, weights = published_tracker(f, x, d)
    own, theirs = np.argsort(out.state.core.dictionary[:, 0]), np.argsort(bases[:, 0])
    assert_close(
        (out.prediction, out.state.core.dictionary[own], out.weights[own]),
        (predictions, bases[theirs], weights[theirs]),
    )


def test_gradient_through_pruning_equals_finite_differences():
    x, d = signals(80)

    def evidence(values):
        forgetting, lengthscale, noise = values
        f = rls.KernelRLS(2, budget=8, forgetting=forgetting, lengthscale=lengthscale, noise=noise)
        return rls.log_evidence(f, x, d)

    evaluate, point = jax.jit(jax.value_and_grad(evidence)), np.array([0.97, 1.3, 0.02])
    expected = [(evaluate(point + h)[0] - evaluate(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    assert_close(evaluate(point)[1], np.array(expected), 1e-6)


@pytest.mark.slow
def test_float32_matches_float64_even_when_regressors_repeat():
    f = rls.KernelRLS(taps=2, budget=30, forgetting=1.0, lengthscale=3.0, noise=1e-3)
    rng, t = np.random.default_rng(0), np.arange(3000)
    white = draw(rng, 3000)
    x = np.array([white, 0 * t, 0 * t + 1, np.sign(white), np.sin(t / 3), white * (t % 1000 < 99)])
    d = np.tanh(x / 2) + 0.03 * draw(rng, x.shape)
    for pair in np.stack([x, d], 1):
        wide, narrow = (decibels(rls.run(f, *pair.astype(t)).error[1500:]) for t in ("f8", "f4"))
        assert narrow == pytest.approx(wide, abs=0.2)
        assert narrow < -28


def test_noise_that_float32_cannot_carry_is_refused():
    x, d = signals(20, np.float32)
    f = rls.KernelRLS(taps=2, budget=4, noise=1e-6)
    with pytest.raises(ValueError, match=r"float32 cannot carry.*`noise`.*float64"):
        rls.run(f, x, d)
    out = jax.jit(rls.run)(f, x, d)
    assert int(out.status) & rls.Status.BEYOND_PRECISION
    assert np.isnan(out.prediction).all()


def test_a_kernel_too_large_for_the_noise_is_reported():
    x, d = signals(20, np.float32)
    f = rls.KernelRLS(taps=2, budget=4, kernel=jnp.dot, lengthscale=[1, 1e-4])
    assert rls.run(f, x, d).guarded.tolist() == [0, 20]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`budget`"):
        rls.KernelRLS(taps=2, budget=0)
    with pytest.raises(TypeError, match="`kernel` must be a function"):
        rls.KernelRLS(taps=2, kernel="rbf")
    with pytest.raises(ValueError, match="one real number"):
        rls.run(rls.KernelRLS(taps=2, kernel=lambda a, b: a * b), *signals(5))
