"""Predictions from the weights of h rows before."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import rls_jax as rls
from rls_jax._backends import horizon as from_plain_run

from .cases import CASES, NATIVE, needs_native
from .oracles import assert_close, draw, regressors, solved_directly, system

LINEAR = [case for case in CASES if hasattr(case.filter, "horizon")]


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        pytest.param(case, backend, id=f"{type(case.filter).__name__}-{backend}")
        for case in LINEAR
        for backend in ("auto", "scan")[: len(case.backends)]
    ],
)
def test_the_prediction_is_that_of_the_oracles_earlier_weights(case, backend):
    f = dataclasses.replace(case.filter, horizon=5)
    x, d = system(f, 40, np.complex128)
    expected, rows = case.oracle(case.filter, x, d), regressors(x, f.taps)
    prediction = np.r_[np.zeros(5), (expected.history[:-5] * rows[5:]).sum(1)]
    out = rls.run(f, x, d, backend=backend)
    assert_close((out.prediction, out.error), (prediction, d - prediction))
    assert_close((out.posterior_error, out.variance), (expected.posterior_error, expected.variance))
    assert_close(out.recursive_residuals, (d - expected.prediction) / np.sqrt(expected.variance))
    assert_close(out.state.past.past_weights, expected.history[-5:])


def rough(f, channels, dtype, samples=200):
    """With an onset, gaps in x and in d, a silence and rows of weight 0."""
    x, d = system(f, samples, dtype, (channels,))
    x[0, :40] *= 1e-3
    x[0, 130], d[-1, [60, 127, 128, samples - 2]], x[-1, 150:170] = np.nan, np.nan, 0
    weight = np.random.default_rng(0).uniform(0.5, 2, samples) * (np.arange(samples) % 50 != 45)
    return x, d, weight.astype(np.finfo(dtype).dtype)


@pytest.mark.parametrize(
    ("f", "channels", "dtype", "backend"),
    [
        *(
            pytest.param(*case, "native", marks=needs_native)
            for case in [
                (rls.RLS(taps=5, horizon=7), 19, np.float64),
                (rls.RLS(taps=19, horizon=3, initial_weights=np.ones(19)), 1, np.complex128),
                (rls.RLS(inputs=37, horizon=70, regularization=1.0), 1, np.float32),
                (rls.RLS(taps=2, inputs=3, outputs=11, horizon=4, gaps="elapse"), 1, np.float64),
                (rls.RidgeRLS(taps=3, outputs=2, horizon=300), 11, np.float64),
                (rls.Kalman(taps=3, horizon=2, initial_variance=1.0, gaps="elapse"), 9, np.float64),
            ]
        ),
        (rls.RLS(taps=3, outputs=2, horizon=7, initial_weights=np.ones((2, 3))), 2, float, "scan"),
        (rls.RLS(inputs=2, horizon=9, regularization=1.0), 2, np.float64, "parallel"),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_faster_forms_equal_the_reference_also_when_streamed(f, channels, dtype, backend):
    x, d, weight = rough(f, channels, dtype)
    tolerance = 1e-8 if np.finfo(dtype).bits == 64 else 2e-4
    reference = rls.run(f, x, d, sample_weight=weight, backend="reference")
    whole = rls.run(f, x, d, sample_weight=weight, backend=backend)
    names = "prediction", "error", "posterior_error", "recursive_residuals"
    for name in names:
        assert_close(getattr(whole, name), getattr(reference, name), tolerance)
    assert_close(whole.state.past, reference.state.past, tolerance)
    if backend != "parallel":  # The last block is shorter than the horizon.
        blocks = list(rls.stream(f, x, d, sample_weight=weight, block=66, backend=backend))
        assert_close(np.concatenate([out.error for out in blocks], 1), reference.error, tolerance)
        assert_close(blocks[-1].state.past, reference.state.past, tolerance)


@pytest.mark.parametrize(
    ("kind", "backend", "channels"),
    [
        pytest.param(rls.RLS, "native", 1, marks=needs_native),
        pytest.param(rls.RLS, "native", 11, marks=needs_native),
        pytest.param(rls.RidgeRLS, "native", 1, marks=needs_native),
        (rls.RLS, "scan", 1),
    ],
)
def test_derivatives_equal_those_of_a_solve_at_each_sample(kind, backend, channels):
    rng = np.random.default_rng(0)
    dtype = complex if backend == "native" else float
    x, d = draw(rng, (channels, 90, 3), dtype), draw(rng, (channels, 90, 2), dtype)
    point = x, d, rng.uniform(0.8, 1, (channels, 90)), rng.uniform(0.5, 2, (channels, 90))

    def direct(x, d, factors, weights):
        history = solved_directly(x, d, x, factors, weights, 0.5, kind is rls.RLS)["history"]
        return d - jnp.einsum("tmn,tn->tm", jnp.pad(history[:-6], ((6, 0), (0, 0), (0, 0))), x)

    def ours(*point):
        f = kind(inputs=3, outputs=2, horizon=6, regularization=0.5)

        def advance(state, half):
            x, d, factors, weights = half
            options = {"forgetting": factors, "sample_weight": weights, "backend": backend}
            out = rls.run(f, x, d, state=state, **options)
            return out.state, out.error

        halves = [jnp.stack(jnp.split(a, 2, 1)) for a in point]
        _, errors = jax.lax.scan(advance, rls.initial_state(f, channels, dtype), halves)
        return jnp.concatenate(errors, 1)

    def derivatives(function):
        values, pullback = jax.vjp(function, *point)
        pushed = jax.jvp(function, point, point)[1] if backend == "native" else None
        return values, pullback(jnp.asarray(d)), pushed

    assert_close(
        *(jax.jit(derivatives, static_argnums=0)(f) for f in (ours, jax.vmap(direct))), 1e-7
    )


@needs_native
def test_the_gradient_passes_through_limited_predictions():
    f = rls.RLS(taps=3, horizon=4, initial_weights=np.ones(3))
    x, d, _ = rough(f, 2, np.float64)

    def loss(point, backend):
        return jnp.nansum(jnp.nan_to_num(rls.run(*point, backend=backend).error) ** 2)

    point = jax.tree.map(jnp.asarray, (f, x, d))
    native, reference = (
        jax.jit(jax.grad(loss), static_argnums=1)(point, name) for name in ("native", "reference")
    )
    assert_close(
        *((g[0].forgetting, g[0].initial_weights, *g[1:]) for g in (native, reference)), 1e-6
    )


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_an_onset_makes_no_burst(backend):
    rng = np.random.default_rng(0)
    levels = np.where(np.arange(600) < 300, 10.0 ** rng.uniform(-6, -1, (400, 1)), 1)
    x = levels * rng.standard_normal((400, 600))
    d = 0.8 * x + 0.01 * rng.standard_normal(x.shape)
    error = rls.run(rls.RLS(taps=8, horizon=16), x, d, backend=backend).error
    assert (abs(error).max(1) < 1.5 * abs(d).max(1)).all()
    assert error[:, 400:].std() < 0.011


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_good_weights_predict_through_a_rise_and_the_limiter_does_not_look_ahead(backend):
    x, noise = np.random.default_rng(0).standard_normal((2, 50, 4000))
    x *= np.repeat([0.01, 1], 2000)
    f, d = rls.RLS(taps=4, horizon=50), lfilter([1, 0.5, -0.3], 1, x) + 0.02 * noise
    out = rls.run(f, x, d, backend=backend)
    assert np.median(out.error[:, 200:].std(1)) < 0.05  # Predicting 0 through the rise gives 0.13.
    other = rls.run(f, x, np.where(np.arange(4000) > 2000, 100, d), backend=backend)
    np.testing.assert_array_equal(other.prediction[:, :2051], out.prediction[:, :2051])


def test_step_predict_files_and_a_history_agree_with_run(tmp_path):
    f = rls.RLS(taps=2, horizon=3)
    x, d = system(f, 60)
    whole, state = rls.run(f, x, d, history=20), f.init()
    for t in range(10):
        prediction, (state, output) = f.predict(state, x[t]), f.step(state, x[t], d[t])
        assert_close((prediction, output.error), (whole.prediction[t], whole.error[t]))
    rls.save(tmp_path / "saved.npz", (f, state))
    loaded, state = rls.load(tmp_path / "saved.npz")
    assert_close(rls.run(loaded, x[10:], d[10:], state=state).error, whole.error[10:])
    for every in 2, 20:
        out = rls.run(f, x, d, history=every, backend="scan")
        assert_close(
            (out.error, out.history[20 // every - 1 :: 20 // every]), (whole.error, whole.history)
        )
    with pytest.raises(ValueError, match=r"belongs to RLS\(taps=2, horizon=3\)"):
        rls.run(rls.RLS(taps=2, horizon=4), x, d, state=state)


def test_a_long_run_goes_in_blocks(monkeypatch):
    monkeypatch.setattr(from_plain_run, "_MOST_ENTRIES", 50)
    f = rls.LMS(taps=2, horizon=3)
    x, d = system(f, 111)
    assert_close(*(rls.run(f, x, d, backend=name) for name in ("scan", "reference")))


def test_restarts_near_the_end_of_a_padded_block(monkeypatch):
    monkeypatch.setattr(from_plain_run, "_MOST_ENTRIES", 50)
    f = rls.RLS(taps=2, horizon=3)
    x, d = system(f, 111, channels=(2,))
    factors = np.where(np.isin(np.arange(111), [30, 109]), 0, 0.9)
    outs = [rls.run(f, x, d, forgetting=factors, backend=name) for name in ("scan", "reference")]
    assert_close(*((out.error, out.weights, out.state.past) for out in outs), 1e-7)


def test_a_transition_carries_the_weights_on():
    slope = np.array([[1.0, 1.0], [0.0, 1.0]])
    f = rls.Kalman(inputs=2, transition=slope, gaps="elapse")
    x, d = np.tile([1.0, 0.0], (30, 1)), np.arange(30.0) ** 1.5
    d[20] = np.nan
    history = rls.run(f, x, d, history=1).history
    forecast = rls.run(dataclasses.replace(f, horizon=4), x, d).prediction
    assert_close(forecast[4:], history[:-4, 0] + 4 * history[:-4, 1])


def test_a_policy_goes_on_reading_the_one_step_error():
    f = rls.RLS(taps=2, forgetting=rls.FortescueForgetting(information=2.0), regularization=1.0)
    x, d = system(f, 40)
    plain, out = rls.run(f, x, d, history=1), rls.run(dataclasses.replace(f, horizon=3), x, d)
    assert_close(out.forgetting, plain.forgetting)
    assert_close(out.prediction[3:], (plain.history[:-3] * regressors(x, 2)[3:]).sum(1))


@pytest.mark.parametrize("horizon", [0, 2.0, None, True])
def test_a_horizon_must_be_a_count(horizon):
    with pytest.raises(ValueError, match="`horizon` must be a positive integer"):
        rls.RLS(taps=2, horizon=horizon)


class OwnCore(NamedTuple):
    weights: jax.Array
    covariance: jax.Array

    def query(self, q):
        return self.weights @ q, q @ self.covariance @ q


class OwnRLS(rls.Recursion):
    """The textbook's, with δ = 1 and weights that start at 1."""

    horizon: int = eqx.field(default=1, static=True)
    supports: ClassVar = ("horizon", "covariance")

    def start(self, dtype):
        return OwnCore(jnp.ones(self.size, dtype), jnp.eye(self.size, dtype=dtype))

    def update(self, core, row):
        (prediction, spread), gain = core.query(row.regressor), core.covariance @ row.regressor
        error, variance = row.d - prediction, 1 + spread
        core = OwnCore(
            core.weights + gain * error / variance,
            core.covariance - jnp.outer(gain, gain) / variance,
        )
        return core, rls.Output(prediction, error, error / variance, variance)


def test_a_users_recursion_declares_a_horizon_and_a_covariance():
    ours = rls.Kalman(
        taps=3,
        horizon=4,
        process_noise=0,
        initial_variance=1,
        initial_weights=np.ones(3),
        gaps="skip",
    )
    x, d = system(ours, 40)
    d[20], query = np.nan, np.random.default_rng(0).standard_normal((40, 3))
    own, expected = (rls.run(f, x, d, query=query) for f in (OwnRLS(taps=3, horizon=4), ours))
    for name in "error", "query_prediction", "query_variance", "standard_errors":
        assert_close(getattr(own, name), getattr(expected, name), 1e-9)


def test_a_field_that_is_not_declared_stays_the_users_own():
    class Undeclared(OwnRLS):
        supports: ClassVar = ()

    x, d = system(rls.RLS(taps=3), 40)
    assert_close(*(rls.run(f, x, d).error for f in (Undeclared(taps=3, horizon=4), OwnRLS(taps=3))))


@pytest.mark.parametrize(
    ("names", "message"), [("horizon", "a tuple of"), (("outputs",), "needs a field")]
)
def test_a_wrong_declaration_is_refused(names, message):
    class Wrong(OwnRLS):
        supports: ClassVar = names

    with pytest.raises(TypeError, match=message):
        Wrong(taps=3)
