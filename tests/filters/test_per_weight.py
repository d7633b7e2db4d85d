import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE, needs_native
from ..oracles import assert_close, decibels, regressors, system

both = pytest.mark.parametrize("backend", ["scan", NATIVE])
VALUES = np.array([[0.8, 0.95], [1.0, 0.9], [0.99, 0.97]])


def covariance_form(rows, d, covariance, widen, noise):
    weights, steps = np.zeros(rows.shape[1]), []
    for row, target in zip(rows, d, strict=True):
        covariance = widen(covariance)
        variance = noise + (row @ covariance @ row.conj()).real
        gain = covariance @ row.conj() / variance
        steps.append((row @ weights, variance))
        weights = weights + gain * (target - row @ weights)
        covariance = covariance - np.outer(gain, row @ covariance)
    return *map(np.array, zip(*steps, strict=True)), weights


@both
@pytest.mark.parametrize("kind", ["RLS", "Kalman"])
def test_equals_the_covariance_form(kind, backend):
    values, prior = VALUES.ravel(), rls.PerWeight([[0.5, 3.0]])
    if kind == "RLS":
        f = rls.RLS(taps=3, inputs=2, forgetting=rls.PerWeight(VALUES), regularization=prior)
        model = np.diag([2, 1 / 3] * 3), lambda p: p / np.sqrt(np.outer(values, values)), 1
    else:
        noises = {"process_noise": rls.PerWeight(1 - VALUES), "observation_noise": 0.3}
        f = rls.Kalman(taps=3, inputs=2, initial_variance=prior, gaps="skip", **noises)
        model = np.diag([0.5, 3.0] * 3), lambda p: p + np.diag(1 - values), 0.3
    x, d = system(f, 60, np.complex128, (9,))
    d[:, 20] = np.nan
    seen = np.arange(60) != 20
    out = rls.run(f, x, d, backend=backend)
    expected = covariance_form(regressors(x[4], 3)[seen], d[4, seen], *model)
    assert_close((out.prediction[4, seen], out.variance[4, seen], out.weights[4].ravel()), expected)


@both
@pytest.mark.parametrize("kind", [rls.LMS, rls.NLMS])
def test_a_step_for_each_weight(kind, backend):
    steps = np.array([0.1, 0.0, 0.02])
    options = {"regularization": 0.1} if kind is rls.NLMS else {}
    f = kind(inputs=3, step_size=rls.PerWeight(steps), **options)
    x, d = system(f, 40, np.complex128)
    weights, errors = np.zeros(3), []
    for row, target in zip(x, d, strict=True):
        norm = 0.1 + np.vdot(row, row).real if options else 1
        weights = weights + steps * row.conj() * (target - row @ weights) / norm
        errors.append(target - row @ weights)
    out = rls.run(f, x, d, backend=backend)
    assert_close((out.posterior_error, out.weights), (np.array(errors), weights))


def test_leading_axes_are_channels_and_equal_factors_are_one():
    x, d = system(rls.RLS(taps=3), 200)
    factors = np.array([0.9, 0.99])
    each = rls.run(rls.RLS(taps=3, forgetting=rls.PerWeight(factors[:, None])), x, d)
    assert_close(each, rls.run(rls.RLS(taps=3, forgetting=factors), x, d))


@needs_native
def test_the_kernels_derivatives_equal_the_references():
    x, d = system(rls.RLS(taps=3, inputs=2), 70, np.complex128, (9,))
    x[..., :5, 0], x[..., 15:55, 0], x[..., 55:, 1], d[..., 10] = (
        0,
        0,
        1e-3 * x[..., 55:, 1],
        np.nan,
    )

    def loss(values, floor, x, backend):
        f = rls.RLS(taps=3, inputs=2, forgetting=rls.PerWeight(values), regularization_floor=floor)
        out = rls.run(f, x, d, backend=backend)
        error = jnp.nan_to_num(out.error)
        return (abs(error) ** 2).sum() + abs(out.state.core.rhs).sum() + out.noise_variance.sum()

    given = VALUES - 0.1, 1e-3, x
    native, reference = (
        jax.grad(loss, (0, 1, 2))(*given, backend) for backend in ("native", "reference")
    )
    assert_close(native, reference, 1e-7)
    slope = jax.jvp(lambda a: loss(a, *given[1:], "native"), given[:1], (VALUES,))[1]
    assert_close(slope, (reference[0] * VALUES).sum(), 1e-7)


@needs_native
def test_a_drift_for_each_weight_has_its_gradient_natively():
    x, d = system(rls.RLS(inputs=3), 40)

    def evidence(drift, backend):
        f = rls.Kalman(inputs=3, process_noise=rls.PerWeight(drift), initial_variance=1.0)
        return rls.log_evidence(f, x, d, backend=backend)

    drift = np.array([0.1, 0.0, 0.01])
    assert_close(*(jax.grad(evidence)(drift, backend) for backend in ("native", "reference")))


@both
def test_is_guarded_through_tones_and_silence(backend):
    rng, t = np.random.default_rng(0), np.arange(6000)
    noise = rng.standard_normal(6000)
    x = np.array([np.sin(t / 5), noise * (abs(t - 3000) > 2000), np.where(t < 4000, 1, noise)])
    d = x - 0.5 * np.roll(x, 1, 1) + 0.01 * rng.standard_normal(x.shape)
    f = rls.RLS(taps=8, forgetting=rls.PerWeight(np.linspace(0.9, 1, 8)))
    out = rls.run(f, np.float32(x), np.float32(d), backend=backend)
    assert not out.status.any()
    assert (np.abs(out.error).max(1) < 2 * abs(d).max(1)).all()
    assert max(map(decibels, out.error[:, -500:])) < -35


def test_a_plain_vector_like_the_weights_is_a_sweep_and_says_so():
    x, d = system(rls.RLS(taps=3), 20, channels=(3,))
    f = rls.RLS(taps=3, forgetting=[0.9, 0.95, 0.99])
    with pytest.warns(UserWarning, match=r"a plain array is a sweep.*rls.PerWeight"):
        assert rls.run(f, x[0], d[0]).error.shape == (3, 20)
    with pytest.raises(ValueError, match="`forgetting=rls"):
        rls.run(f, x[:2], d[:2])
    with warnings.catch_warnings(action="error"):
        rls.run(f, x, d)


@pytest.mark.parametrize(
    ("kind", "values", "error", "message"),
    [
        (rls.LatticeRLS, [0.9] * 3, TypeError, "cannot be a `PerWeight`"),
        (rls.RLS, [0.9] * 2, ValueError, r"must end in the shape \(3,\)"),
        (rls.RLS, 0.9, ValueError, "must end in the shape"),
        (rls.RLS, [0.9, 1.1, 1], ValueError, r"must be in \(0, 1\]"),
        (rls.RLS, [0.9j] * 3, TypeError, "must be a real number"),
    ],
)
def test_refuses(kind, values, error, message):
    with pytest.raises(error, match=message):
        kind(taps=3, forgetting=rls.PerWeight(values))
