"""Weights of rows, and weights to start from."""

import dataclasses

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import rls_jax as rls

from .cases import CASES, NATIVE, every_driver, process_covariance
from .oracles import assert_close, draw, inner, normal_equations, regressors, system

SAMPLES = 40
RNG = np.random.default_rng(0)
WEIGHTS = RNG.uniform(0.2, 5, SAMPLES)
BACKENDS = [NATIVE, "scan", "parallel"]


@pytest.fixture(autouse=True)
def _reseed():
    """A test's data must not depend on which others its worker has run."""
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def as_regression(f):
    """The same filter for rows that are given whole."""
    rows = object.__new__(type(f))
    rows.__dict__.update(f.__dict__, taps=None, inputs=f.size)
    return rows


@every_driver
def test_a_weight_scales_its_row_or_is_refused(case, backend):
    f, (x, d) = case.filter, system(case.filter, SAMPLES, float if case.real_only else complex)
    if "Lattice" in f.name:
        with pytest.raises(ValueError, match="cannot weigh its rows"):
            rls.run(f, x, d, sample_weight=WEIGHTS, backend=backend)
        return
    out = rls.run(f, x, d, sample_weight=WEIGHTS, backend=backend)
    if isinstance(f, rls.KernelRLS):
        joint = process_covariance(f, x) + np.diag(f.noise / WEIGHTS - f.noise)
        last = np.linalg.inv(joint)[-1]
        assert_close((out.error[-1], out.variance[-1]), (last @ d / last[-1], 1 / last[-1]))
        return
    roots = np.sqrt(WEIGHTS)
    scaled = case.oracle(as_regression(f), regressors(x, f.taps) * roots[:, None], d * roots)
    assert_close(
        (out.prediction, out.posterior_error, out.variance, out.weights.ravel()),
        (*(a / roots for a in scaled[:2]), scaled.variance / WEIGHTS, scaled.history[-1]),
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_equals_weighted_least_squares(backend):
    f, weights = rls.RLS(inputs=3, forgetting=1), np.where(np.arange(SAMPLES) % 7, WEIGHTS, 0)
    x, d = system(f, SAMPLES)
    theirs = sm.WLS(d[weights > 0], x[weights > 0], weights[weights > 0]).fit()
    out = rls.run(f, x, d, sample_weight=weights, backend=backend)
    batch = rls.least_squares(x, d, inputs=3, sample_weight=weights)
    for ours in out, batch:
        assert_close((ours.weights, ours.covariance), (theirs.params, theirs.cov_params()))


@pytest.mark.parametrize("backend", BACKENDS)
def test_rows_of_weight_zero_freeze_the_filter(backend):
    f, (x, d) = rls.RLS(taps=3), system(rls.RLS(taps=3), 100)
    learning = np.arange(100) < 60
    options = {"sample_weight": learning, "forgetting": np.where(learning, 0.99, 1)}
    out, first = rls.run(f, x, d, backend=backend, **options), rls.run(f, x[:60], d[:60])
    assert_close((out.weights, out.covariance), (first.weights, first.covariance))
    assert_close(out.error[60:], (d - regressors(x, 3) @ first.weights)[60:])
    assert_close(out.posterior_error[60:], out.error[60:])
    assert np.isposinf(out.variance[60:]).all()


def test_rows_of_weight_zero_are_not_evidence():
    f, (x, d), learning = rls.RLS(taps=3), system(rls.RLS(taps=3), 100), np.arange(100) < 60

    def evidence(f, *data, **options):
        return jax.value_and_grad(lambda f: rls.log_evidence(f, *data, **options))(f)

    assert_close(evidence(f, x, d, sample_weight=learning), evidence(f, x[:60], d[:60]))


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        pytest.param(case, backend, id=f"{case.filter.name}-{backend}")
        for case in CASES
        if hasattr(case.filter, "initial_weights")
        for backend in ("auto", "reference")
    ],
)
def test_initial_weights_shift_the_problem(case, backend):
    x, d = system(case.filter, SAMPLES, complex)
    starts = draw(RNG, (2, *case.filter.weights_shape), complex)
    out = rls.run(dataclasses.replace(case.filter, initial_weights=starts), x, d, backend=backend)
    for start, error, weights in zip(starts, out.error, out.weights, strict=True):
        rest = d - regressors(x, case.filter.taps) @ start.ravel()
        expected = case.oracle(case.filter, x, rest)
        assert_close(error, rest - expected.prediction)
        assert_close((weights - start).ravel(), expected.history[-1])


@pytest.mark.parametrize(
    ("reads", "backend"),
    [("taps", "auto"), ("inputs", "auto"), ("taps", "scan"), ("inputs", "parallel")],
)
def test_the_default_delta_keeps_the_initial_weights_through_onsets(reads, backend):
    filter = rls.RLS(**{reads: 4})
    x, _ = system(filter, 200)
    x[:20], x[20:100] = 0, 1e-6 * x[20:100]
    true = np.array([1, -2, 3, 0.5])
    f, d = dataclasses.replace(filter, initial_weights=true), regressors(x, filter.taps) @ true
    assert abs(rls.run(f, x, d, backend=backend).error).max() < 1e-9


@pytest.mark.usefixtures("any_shared_input")
@pytest.mark.parametrize("backend", BACKENDS)
def test_targets_share_the_weights_of_rows_but_not_their_starts(backend):
    x, d, starts = draw(RNG, (2, 1, SAMPLES)), draw(RNG, (2, 40, SAMPLES)), draw(RNG, (40, 4))
    f = rls.RLS(taps=4, regularization=0.5, initial_weights=starts)
    out = rls.run(f, x, d, sample_weight=WEIGHTS, backend=backend)
    for i, j in (0, 0), (1, 39):
        rows = regressors(x[i, 0], 4) * np.sqrt(WEIGHTS)[:, None]
        expected = normal_equations(rows, d[i, j] * np.sqrt(WEIGHTS) - rows @ starts[j], 0.99, 0.5)
        assert_close(out.weights[i, j], starts[j] + expected.history[-1])


@pytest.mark.parametrize("kind", [rls.RLS, rls.NLMS])
def test_derivatives_equal_finite_differences_through_an_onset(kind):
    x, d = system(kind(taps=3), SAMPLES, complex)
    x[:10] *= 0.01  # So that an onset pulls the weights back.
    point = WEIGHTS, draw(RNG, 3, complex)
    direction = jax.tree.map(lambda a: draw(RNG, a.shape, a.dtype), point)

    @jax.jit
    @jax.value_and_grad
    def loss(point):
        out = rls.run(kind(taps=3, initial_weights=point[1]), x, d, sample_weight=point[0])
        return (abs(out.error) ** 2 / out.variance + out.posterior_error.real).sum()

    ahead, behind = (
        loss(jax.tree.map(lambda a, b, h=h: a + h * b, point, direction))[0] for h in (1e-5, -1e-5)
    )
    assert_close(inner(loss(point)[1], direction), (ahead - behind) / 2e-5, 1e-6)


def test_step_stream_and_a_policy_take_them():
    f = rls.RLS(taps=3, forgetting=rls.FortescueForgetting(information=1.0), regularization=0.1)
    (x, d), weights = system(f, SAMPLES), np.where(np.arange(SAMPLES) == 20, 0, WEIGHTS)
    out, roots = rls.run(f, x, d, sample_weight=weights), np.sqrt(weights)
    expected = normal_equations(regressors(x, 3) * roots[:, None], d * roots, out.forgetting, 0.1)
    assert_close(out.weights, expected.history[-1])
    assert out.forgetting[20] == out.forgetting[19]
    blocks = rls.stream(f, x, d, sample_weight=weights, block=15)
    assert_close(np.concatenate([block.error for block in blocks]), out.error)
    assert_close(
        f.step(f.init(), x[0], d[0], sample_weight=weights[0])[1].variance, out.variance[0]
    )


def test_fit_learns_a_start_and_ignores_rows_of_weight_zero():
    x, d = draw(RNG, (30, 12, 2)), 0.01 * draw(RNG, (30, 12))
    d, weights = d + x @ [2, -1], np.arange(12) != 5
    d[:, 5] = 1e3
    f = rls.RLS(inputs=2, regularization=10.0)
    fitted = rls.fit(f, x, d, sample_weight=weights, learn="initial_weights").filter
    np.testing.assert_allclose(fitted.initial_weights, [2, -1], atol=0.01)


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_weight_is_refused_or_shows_in_the_status(bad):
    f, ones = rls.RLS(taps=2), np.ones((2, 5))
    weights = np.where(np.arange(10).reshape(2, 5) == 7, bad, 1)
    with pytest.raises(ValueError, match=r"`sample_weight` must be zero or positive.*\(1, 2\)"):
        rls.run(f, ones, ones, sample_weight=weights)
    with pytest.raises(ValueError, match="`sample_weight` must be zero or positive"):
        f.step(f.init(), 1.0, 1.0, sample_weight=bad)
    out = jax.jit(lambda a: rls.run(f, ones, ones, sample_weight=a))(weights)
    assert out.status[0] == 0
    assert int(out.status[1]) & rls.Status.BAD_HYPERPARAMETER
    assert np.isnan(out.error[1]).all()


def test_initial_weights_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"must end in the shape \(3, 2\)"):
        rls.RLS(taps=3, inputs=2, initial_weights=np.zeros(6))


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case.filter).__name__)
def test_the_initial_state_carries_run_through_a_users_scan(case):
    values = getattr(case.filter, case.swept) * np.array([[1], [0.97]])
    f = dataclasses.replace(case.filter, **{case.swept: values})
    x, d = system(f, 20, np.float32, (3,))

    def advance(state, block):
        out = rls.run(f, *block, state=state)
        return out.state, out.error

    blocks = [np.stack(np.split(a, 2, 1)) for a in (x, d)]
    first = rls.initial_state(f, 3, np.float32)
    # The scan refuses a state that changes its type.
    jax.eval_shape(lambda first: jax.lax.scan(advance, first, blocks), first)
    alone = dataclasses.replace(f, **{case.swept: values[1, 0]}).init(np.float32)
    assert_close(jax.tree.map(lambda a: np.asarray(a)[1, 2], first), alone, 1e-6)
