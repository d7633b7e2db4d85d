import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm

import rls_jax as rls

from .oracles import assert_close, draw, normal_equations, regressors, system

# The certified coefficients of NIST's Statistical Reference Datasets, the intercept first.
LONGLEY = [
    -3482258.63459582,
    15.0618722713733,
    -0.358191792925910e-01,
    -2.02022980381683,
    -1.03322686717359,
    -0.511041056535807e-01,
    1829.15146461355,
]


def test_least_squares_equals_rls_on_broadcast_channels_with_gaps():
    settings = {"taps": 3, "inputs": 2, "forgetting": [[0.9], [1]], "regularization": 0.5}
    f = rls.RLS(**settings)
    x, d = system(f, 40, np.complex128, channels=(3,))
    x[0, 10, 1], d[1, 30:] = np.nan, np.nan
    solution, out = rls.least_squares(x, d, **settings), rls.run(f, x, d, backend="scan")
    assert_close((solution.weights, solution.covariance), (out.weights, out.covariance))
    expected = normal_equations(regressors(x[2], 3), d[2], 0.9, 0.5).history[-1]
    assert_close(solution.weights[0, 2].ravel(), expected)


def test_least_squares_equals_statsmodels_without_the_startup_rows():
    x, d = system(rls.RLS(taps=4), 50, channels=(2,))
    solution = rls.least_squares(x.T, d.T, taps=4, startup=False, axis=0)
    reference = sm.OLS(d[1, 3:], regressors(x[1], 4)[3:]).fit()
    expected = reference.params, reference.ssr, reference.cov_params(), reference.scale, 4
    assert_close([a[1] for a in solution], expected)


def test_longley_in_any_units():
    data = sm.datasets.longley.load_pandas()
    rows = sm.add_constant(data.exog)
    for units in np.ones(7), 1e4 ** np.arange(-3, 4):
        weights = rls.least_squares(rows * units, data.endog, inputs=7).weights
        np.testing.assert_allclose(weights * units, LONGLEY, rtol=1e-9)


def deficient(rng, count):
    """Rows of rank 3, with 5 columns in different units."""
    rows = draw(rng, (count, 3), complex) @ draw(rng, (3, 5), complex)
    return rows * np.array([1, 10, 0.1, 3, 0]), draw(rng, count, complex)


@pytest.mark.parametrize("count", [2, 30])
def test_undetermined_weights_have_the_least_norm(count):
    x, d = deficient(np.random.default_rng(0), count)
    solution = rls.least_squares(x, d, inputs=5)
    assert_close(solution.weights, np.linalg.pinv(x) @ d)
    assert solution.rank == min(count, 3)
    assert np.isnan(solution.covariance).all() == (count == 2)


def test_float32_finds_the_rank_of_many_rows():
    x = draw(np.random.default_rng(0), (100_000, 2), np.float32) + 1
    solution = rls.least_squares(x[:, [0, 0, 1]], 2 * x[:, 0] - x[:, 1], inputs=3)
    assert_close(solution.weights, np.array([1, 1, -1]), 1e-4)


def test_no_rows_give_zero_weights():
    for count in 0, 2:
        solution = rls.least_squares(np.ones(count), np.full(count, np.nan), taps=3)
        assert solution.weights.tolist() == [0, 0, 0]


def summary(solution):
    return sum(jnp.sin(a.real + 2 * a.imag).sum() for a in solution[:3])


def assert_gradient(function, point):
    rng, evaluate = np.random.default_rng(1), jax.jit(jax.value_and_grad(function))
    direction = [draw(rng, np.shape(a), np.asarray(a).dtype) for a in point]
    up, down = (
        evaluate([a + h * b for a, b in zip(point, direction, strict=True)])[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum((a * b).real.sum() for a, b in zip(evaluate(point)[1], direction, strict=True))
    assert_close(slope, (up - down) / 2e-6, 1e-6)


def test_least_squares_gradient():
    x, d = system(rls.RLS(taps=3), 20, np.complex128)
    x[7] = np.nan

    def function(p):
        return summary(rls.least_squares(*p[:2], taps=3, forgetting=p[2], regularization=p[3]))

    assert_gradient(function, [x, d, np.array(0.9), np.array(0.3)])


def test_least_squares_gradient_below_full_rank():
    point = [draw(np.random.default_rng(2), shape, complex) for shape in [(9, 2), (2, 4), (9,)]]
    assert_gradient(lambda p: summary(rls.least_squares(p[0] @ p[1], p[2], inputs=4)), point)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "least_squares must be told what it reads"),
        ({"inputs": 2}, r"least_squares\(inputs=2\) reads x as"),
        ({"taps": 2, "forgetting": 1.5}, "`forgetting` must be in"),
        ({"taps": 2, "regularization": None}, "`regularization` must be a number"),
        ({"taps": 2, "d": [1, 2]}, "`x` has 3 samples and `d` has 2"),
        ({"taps": 2, "d": [1, np.inf, 3]}, "`d` is infinite.*sample 1"),
    ],
)
def test_least_squares_refuses(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rls.least_squares(**{"x": [1, 2, 3], "d": [1, 2, 3], **arguments})


def test_wiener_from_sample_correlations_is_least_squares():
    # With zeros at both ends, the sample correlation matrix is exactly Toeplitz.
    x, d = (np.pad(a, (0, 3)) for a in system(rls.RLS(taps=4), 50, np.complex128))
    rows = regressors(x, 4)
    weights, (energy,), *_ = np.linalg.lstsq(rows, d)
    column, cross = (np.correlate(a, x, "full")[len(x) - 1 :][:4] for a in (x, d))
    for correlation in column, rows.conj().T @ rows:
        assert_close(rls.wiener(correlation, cross, np.vdot(d, d).real), (weights, energy))


def test_steepest_descent_follows_its_closed_form():
    column, cross, initial = np.array([2, 0.5 + 0.5j, 0.1j]), np.array([1, 1j, 0]), np.ones(3)
    matrix = scipy.linalg.toeplitz(column)
    best, decay = np.linalg.solve(matrix, cross), np.eye(3) - 0.2 * matrix
    expected = [best + np.linalg.matrix_power(decay, n) @ (initial - best) for n in range(1, 9)]
    descent = rls.steepest_descent(column, cross, step_size=0.2, steps=8, initial=initial)
    assert_close(descent, (expected[-1], np.array(expected), 2 / np.linalg.norm(matrix, 2)))


def test_wiener_and_steepest_descent_gradients():
    def function(p):
        descent = rls.steepest_descent(*p[:2], step_size=p[2], steps=5)
        return summary(descent) + summary(rls.wiener(*p))

    assert_gradient(function, [np.array([2, 0.5, 0.1]), np.array([1, 1j, 0]), np.array(0.3)])


@pytest.mark.parametrize("estimator", [rls.wiener, rls.steepest_descent])
@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.ones((2, 3)), "square matrix or its first column"),
        ([1, 0, 0], "`cross_correlation` must have the shape"),
        ([[2, 1], [0, 2]], "Hermitian"),
        ([1, 2], "positive definite|negative eigenvalue"),
        ([1, np.nan], "finite"),
    ],
)
def test_bad_correlations_are_refused(estimator, correlation, message):
    with pytest.raises(ValueError, match=message):
        estimator(correlation, [1, 0])
