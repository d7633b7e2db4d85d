import itertools

import numpy as np
import padasip
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, draw, normal_equations, regressors, system

# NIST's certified values for the Longley data (Statistical Reference Datasets), intercept first.
LONGLEY = [
    (-3482258.63459582, 890420.383607373),
    (15.0618722713733, 84.9149257747669),
    (-0.358191792925910e-01, 0.334910077722432e-01),
    (-2.02022980381683, 0.488399681651699),
    (-1.03322686717359, 0.214274163161675),
    (-0.511041056535807e-01, 0.226073200069370),
    (1829.15146461355, 455.478499142212),
]


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("regularization", [None, 1e-18])
def test_longley(backend, regularization):
    data = sm.datasets.longley.load_pandas()
    f = rls.RLS(inputs=7, forgetting=1, regularization=regularization)
    out = rls.run(f, sm.add_constant(data.exog), data.endog, backend=backend)
    np.testing.assert_allclose(np.stack([out.weights, out.standard_errors], 1), LONGLEY, rtol=1e-6)


@given(
    seed=st.integers(0, 2**32 - 1),
    forgetting=st.floats(0.6, 1),
    regularization=st.floats(1e-3, 1e3),
    kind=st.sampled_from([rls.RLS, rls.LatticeRLS]),
    dtype=st.sampled_from([np.float64, np.complex128]),
)
def test_any_setting_solves_the_normal_equations(seed, forgetting, regularization, kind, dtype):
    f = kind(taps=4, forgetting=forgetting, regularization=regularization)
    x, d = system(f, 50, dtype, seed=seed)
    prior = regularization * (forgetting ** -np.arange(4) if kind is rls.LatticeRLS else 1)
    expected = normal_equations(regressors(x, 4), d, forgetting, prior)
    out = rls.run(f, x, d)
    assert_close((out.prediction, out.weights), (expected.prediction, expected.history[-1]))
    assert (np.abs(out.posterior_error) <= np.abs(out.error)).all()


@given(
    seed=st.integers(0, 2**32 - 1),
    a=st.floats(-10, 10),
    kind=st.sampled_from([rls.RLS, rls.LatticeRLS]),
)
def test_is_linear_and_causal_in_d(seed, a, kind):
    x, d, other = draw(np.random.default_rng(seed), (3, 50))
    changed = np.where(np.arange(50) < 30, d, other)
    signals = np.stack([x] * 4), np.stack([d, other, d + a * other, changed])
    exact, out = (rls.run(kind(taps=4, regularization=delta), *signals) for delta in (0.0, None))
    assert_close(exact.prediction[2], exact.prediction[0] + a * exact.prediction[1])
    np.testing.assert_array_equal(out.prediction[3, :31], out.prediction[0, :31])


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_weights_are_the_impulse_response(kind):
    rng = np.random.default_rng(0)
    x, response = draw(rng, 2000, complex), draw(rng, 5, complex)
    assert_close(rls.run(kind(taps=5), x, lfilter(response, 1, x)).weights, response)


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel"])
def test_one_factor_per_sample(backend):
    f = rls.RLS(taps=3, regularization=0.1)
    x, d = system(f, 60, np.complex128)
    factors = np.random.default_rng(0).uniform(0.5, 1, 60)
    expected = normal_equations(regressors(x, 3), d, factors, 0.1)
    out = rls.run(f, x, d, forgetting=factors, backend=backend)
    assert_close((out.prediction, out.variance), (expected.prediction, expected.variance))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            rls.RLS(inputs=4, forgetting=0.97, regularization=0.1),
            ("FilterRLS", {"mu": 0.97, "eps": 0.1}),
        ),
        (rls.LMS(inputs=4, step_size=0.05), ("FilterLMS", {"mu": 0.05})),
        (
            rls.NLMS(inputs=4, step_size=0.7, regularization=0.1),
            ("FilterNLMS", {"mu": 0.7, "eps": 0.1}),
        ),
    ],
)
def test_equals_padasip(ours, theirs):
    x, d = system(ours, 200)
    prediction, _, weights = getattr(padasip.filters, theirs[0])(4, w="zeros", **theirs[1]).run(
        d, x
    )
    out = rls.run(ours, x, d, history=1)
    assert_close((out.prediction, out.history[:-1]), (prediction, weights[1:]))


def test_equals_pyroomacoustics():
    from pyroomacoustics.adaptive import RLS

    x, d = system(rls.RLS(taps=4), 200)
    theirs = RLS(4, lmbd=0.97, delta=0.1, dtype=np.float64)
    for sample in zip(x, d, strict=True):
        theirs.update(*sample)
    assert_close(
        rls.run(rls.RLS(taps=4, forgetting=0.97, regularization=0.1), x, d).weights, theirs.w
    )


def test_uncertainty_equals_statsmodels():
    x, d = system(rls.RLS(inputs=3), 120)
    theirs = sm.RecursiveLS(d, x).fit()
    out = rls.run(rls.RLS(inputs=3, forgetting=1), x, d)
    assert_close(
        (out.weights, out.covariance, out.standard_errors),
        (theirs.params, theirs.cov_params(), theirs.bse),
    )
    assert_close(out.noise_variance, theirs.scale)
    assert_close(out.recursive_residuals[3:], theirs.resid_recursive[3:])
    assert_close(out.standardized_residuals[3:], theirs.standardized_forecasts_error[0, 3:])


def test_an_intercept_beside_a_huge_column_in_any_order():
    rng = np.random.default_rng(0)
    x = np.stack([np.ones(500), 1e6 + rng.standard_normal(500), rng.standard_normal(500)], 1)
    d = x @ [5e5, -0.5, 2] + 0.1 * rng.standard_normal(500)
    expected = sm.OLS(d, x).fit(method="qr").params
    for order in map(list, itertools.permutations(range(3))):
        out = rls.run(rls.RLS(inputs=3, forgetting=1), x[:, order], d)
        np.testing.assert_allclose(out.weights, expected[order], rtol=1e-5)
        assert out.guarded == 0
    narrow = rls.run(rls.RLS(inputs=3, forgetting=1), x.astype(np.float32), d.astype(np.float32))
    assert narrow.guarded > 400


def test_a_design_that_is_rank_deficient_at_first_or_for_good():
    x, d = system(rls.RLS(inputs=4), 200)
    x[:80, 1], x[:120, 3] = 0, x[:120, 2]
    f = rls.RLS(inputs=4, forgetting=1)
    assert_close(rls.run(f, x, d).weights, np.linalg.lstsq(x, d)[0])
    never = rls.run(f, x[:80], d[:80])
    with pytest.warns(UserWarning, match="undetermined"):
        weights, errors = never.weights, never.standard_errors
    assert_close(x[:80] @ weights, x[:80] @ np.linalg.lstsq(x[:80], d[:80])[0])
    assert np.isinf(errors[1])
    assert errors[3] > 1e4 * errors[0]


def test_readings_that_a_filter_lacks_say_who_has_them():
    with pytest.raises(AttributeError, match="only for the lattices"):
        _ = rls.run(rls.RLS(taps=2), np.ones(3), np.ones(3)).ladder
