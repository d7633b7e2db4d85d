"""The filter as a layer: several outputs, a query and the history, with all their derivatives."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from .cases import CASES, NATIVE, needs_native
from .oracles import assert_close, draw, regressors, solved_directly, system

BOTH = pytest.mark.parametrize("kind", [rls.RLS, rls.RidgeRLS])


def layer_data(channels, samples, size, outputs, dtype):
    rng = np.random.default_rng(0)
    x, query = draw(rng, (2, channels, samples, size), dtype)
    factors, weights = (
        rng.uniform(0.7, 1, (channels, samples)),
        rng.uniform(0.2, 2, (channels, samples)),
    )
    return (
        x,
        draw(rng, (channels, samples, outputs), dtype),
        query,
        factors,
        weights,
        rng.uniform(0.5, 2, size),
    )


@BOTH
@pytest.mark.parametrize(
    ("backend", "shape", "dtype"),
    [
        pytest.param("native", (1, 70, 11, 19), np.complex128, marks=needs_native),
        pytest.param("native", (19, 70, 3, 5), np.float64, marks=needs_native),
        ("scan", (2, 70, 3, 2), np.complex128),
    ],
)
def test_values_and_derivatives_equal_those_of_a_solve_at_each_sample(kind, backend, shape, dtype):
    point = layer_data(*shape, dtype)

    def direct(*point):
        return jax.vmap(solved_directly, (0, 0, 0, 0, 0, None, None))(*point, kind is rls.RLS)

    def ours(x, d, query, factors, weights, ridge):
        f = kind(inputs=shape[2], outputs=shape[3], regularization=rls.PerWeight(ridge))
        options = {"query": query, "forgetting": factors, "sample_weight": weights, "history": 1}
        out = rls.run(f, x, d, backend=backend, **options)
        return {name: getattr(out, name) for name in expected}

    def with_gradients(function):
        values, pullback = jax.vjp(function, *point)
        return values, pullback(cotangents)

    rng, expected = np.random.default_rng(1), jax.eval_shape(direct, *point)
    cotangents = jax.tree.map(lambda a: draw(rng, a.shape, a.dtype), expected)
    assert_close(*(jax.jit(with_gradients, static_argnums=0)(f) for f in (ours, direct)), 1e-7)


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel", "reference"])
def test_outputs_equal_separate_runs_that_miss_the_same_rows(backend):
    start = np.arange(18).reshape(3, 3, 2) / 10
    f = rls.RLS(taps=3, inputs=2, outputs=3, initial_weights=start)
    x, d = system(f, 200, channels=(2,))
    x[0, 50, 1], d[1, 70, 2], weights = np.nan, np.nan, np.arange(200) % 7 / 3
    out = rls.run(f, x, d, sample_weight=weights, backend=backend)
    assert out.state.core.triangle.shape == (2, 6, 6)
    d[1, 70] = np.nan
    one = rls.RLS(taps=3, inputs=2, initial_weights=start)
    apart = rls.run(one, x[:, None], d.swapaxes(1, 2), sample_weight=weights, backend=backend)
    assert_close(out.variance[:, 20:], apart.variance[:, 0, 20:])
    for name in "prediction", "error", "posterior_error", "standardized_residuals":
        assert_close(getattr(out, name), getattr(apart, name).swapaxes(1, 2))
    for name in "weights", "covariance", "standard_errors", "noise_variance":
        assert_close(getattr(out, name), getattr(apart, name))


@BOTH
def test_outputs_go_through_step_stream_files_and_the_evidence(kind, tmp_path):
    f = kind(inputs=2, outputs=3, regularization=0.5)
    x, d = system(f, 50, channels=(4,))
    query, whole = x[:, ::-1], rls.run(f, x, d, query=x[:, ::-1])

    state, output = f.step(f.init(), x[0, 0], d[0, 0])
    assert_close(
        (output.error, f.predict(state, x[0, 1])), (whole.error[0, 0], whole.prediction[0, 1])
    )
    assert jax.tree.structure(rls.initial_state(f, 4)) == jax.tree.structure(whole.state)

    x_first, d_first, query_first = (a.swapaxes(0, 1) for a in (x, d, query))
    blocks = list(rls.stream(f, x_first, d_first, query=query_first, block=30, axis=0))
    for name in "error", "query_prediction", "query_variance":
        assert_close(
            np.concatenate([getattr(out, name) for out in blocks]).swapaxes(0, 1),
            getattr(whole, name),
        )

    rls.save(tmp_path / "saved.npz", (f, blocks[0].state))
    loaded, state = rls.load(tmp_path / "saved.npz")
    assert_close(rls.run(loaded, x[:, 30:], d[:, 30:], state=state).weights, whole.weights)

    apart = rls.log_evidence(kind(inputs=2, regularization=0.5), x[:, None], d.swapaxes(1, 2))
    assert_close(rls.log_evidence(f, x, d, query=query), apart.sum(1))


@pytest.mark.parametrize("f", [case.filter for case in CASES], ids=lambda f: type(f).__name__)
def test_a_query_for_the_next_row_gives_its_prediction(f):
    x, d = system(f, 30, np.float64 if isinstance(f, rls.KernelRLS) else np.complex128)
    query = np.roll(regressors(x, f.taps), -1, 0)
    if isinstance(f, rls.KernelRLS):
        with pytest.raises(ValueError, match="no linear weights"):
            rls.run(f, x, d, query=query)
        return
    out = rls.run(f, x, d, query=query)
    assert out.history is None
    assert_close(out.query_prediction[:-1], out.prediction[1:])
    if isinstance(f, rls.Kalman):
        drift = f.process_noise * (abs(query[:-1]) ** 2).sum(1)
        assert_close(out.query_variance[:-1] + drift + f.observation_noise, out.variance[1:])
    elif isinstance(f, rls.RLS | rls.RidgeRLS | rls.ConventionalRLS | rls.SlidingWindowRLS):
        assert_close(1 + out.query_variance[:-1] / getattr(f, "forgetting", 1), out.variance[1:])
    else:
        assert out.query_variance is None


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel"])
def test_a_query_along_an_input_that_was_never_seen_has_no_finite_variance(backend):
    x, d = system(rls.RLS(inputs=2), 100)
    x[:40, 1] = 0
    variance = rls.run(
        rls.RLS(inputs=2), x, d, query=np.ones((100, 2)), backend=backend
    ).query_variance
    assert np.isposinf(variance[:40]).all()
    assert np.isfinite(variance[40:]).all()


def test_fit_learns_from_a_query():
    rng = np.random.default_rng(0)
    x, query, drift = rng.standard_normal((3, 8, 300, 2))
    weights = 0.05 * drift.cumsum(1)
    d, wanted = (x * weights).sum(-1) + rng.standard_normal((8, 300)), (query * weights).sum(-1)

    def loss(out):
        return jnp.mean((out.query_prediction - wanted) ** 2)

    fitted = rls.fit(rls.RidgeRLS(inputs=2), x, d, query=query, loss=loss).filter
    # The steady Kalman gain of a random walk is about the ratio of the deviations.
    assert 0.93 < fitted.forgetting < 0.97


MANY = """
import numpy as np, rls_jax as rls
rng = np.random.default_rng(0)
x, d = rng.standard_normal((4, 8192), "f4"), rng.standard_normal((4, 100), "f4")
out = rls.run(rls.RLS(inputs=8192, outputs=100, regularization=1), x, d)
assert np.allclose(x @ np.asarray(out.weights).T, d, atol=0.01)
"""


@pytest.mark.slow
@needs_native
def test_many_outputs_of_many_inputs_pass_a_limit_of_a_gigabyte(monkeypatch):
    monkeypatch.setenv("RLS_JAX_MEMORY_LIMIT_GB", "1")
    subprocess.run([sys.executable, "-c", MANY], check=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rls.RLS(inputs=2, outputs=0), "`outputs` must be a positive integer"),
        (lambda: rls.RLS(inputs=2, outputs=3, initial_weights=[0, 0]), r"shape \(3, 2\)"),
        (lambda: rls.RLS(taps=2, outputs=2, forgetting=rls.GradientForgetting()), "one error"),
        (
            lambda: rls.run(rls.RLS(taps=2, outputs=3), np.ones(5), np.ones((3, 5))),
            r"`d` as \[..., time, 3\]",
        ),
        (
            lambda: rls.run(rls.RLS(taps=2), np.ones(5), np.ones(5), query=np.ones(5)),
            r"`query` as \[..., time, 2\]",
        ),
        (
            lambda: rls.run(rls.RLS(taps=2), np.ones(5), np.ones(5), query=np.ones((4, 2))),
            "`query` has 4",
        ),
        (lambda: (f := rls.RLS(taps=2, outputs=3)).step(f.init(), 1.0, 1.0), r"d of shape \(3,\)"),
        (lambda: rls.RidgeRLS(taps=2, regularization=0), "must be positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
