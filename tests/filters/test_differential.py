"""The filters at their defaults against least squares, on designs such as people build.

RLS_JAX_TEST_SCALE=100 makes this a hundred times as thorough.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE, SCALE, slow
from ..designs import COLUMNS, REGRESSIONS, ROWS, SIGNALS, draw_problem, least_squares, radial

SEEDS, FACTORS = 12, np.array([1, 0.99])
# The noise moves the weights by 1e-3, and one row of the 600 by 4e-5. While columns repeat each
# other, the floor for rounding can cost a part of a row; nothing else is above rounding.
ONE_ROW = 4e-5
BACKENDS = "auto", "scan", "parallel", "reference"
TYPES = [np.float32, np.complex128, *([np.float64, np.complex64] if SCALE > 1 else [])]
EVERY_TYPE = pytest.mark.parametrize("dtype", TYPES)


@eqx.filter_jit
def readings(filter, x, d, weights, backend):
    out = rls.run(
        filter, x, d, sample_weight=weights if filter.weighs_rows else None, backend=backend
    )
    core = out.state.core
    found = {"weights": core.weights, "error_estimate": core.error_estimate}
    found |= {"cost": core.residual_energy, "status": out.status}
    if filter.weighs_rows:
        found |= {"variances": jnp.einsum("...ii->...i", core.covariance).real}
        found |= {"noise": out.noise_variance, "residuals": abs(out.recursive_residuals) ** 2}
    return found


def solved(filter, families, dtype, backends):
    """For each problem, factor and back end: their names, the run, the answer and the weights."""
    for batch in range(SCALE):
        cases = [(family, batch * SEEDS + seed) for family in families for seed in range(SEEDS)]
        problems = [draw_problem(*case, dtype, filter.weighs_rows) for case in cases]
        stacked = [np.stack(arrays) for arrays in zip(*problems, strict=True)]
        runs = {name: jax.device_get(readings(filter, *stacked, name)) for name in backends}
        for row, column in np.ndindex(len(FACTORS), len(cases)):
            exact = least_squares(*problems[column], FACTORS[row])
            for backend, run in runs.items():
                found = {name: a[row, column] for name, a in run.items()}
                assert found["status"] == 0
                yield (backend, *cases[column], FACTORS[row]), found, exact, problems[column][2]


def misfit(weights, exact):
    """Relative, for columns of unit length."""
    error = np.linalg.norm((weights - exact.weights) * exact.norms)
    return error / np.linalg.norm(exact.weights * exact.norms)


@EVERY_TYPE
@pytest.mark.parametrize("reads", ["inputs", "taps"])
def test_rls_equals_least_squares(reads, dtype):
    f, eps = rls.RLS(**{reads: COLUMNS}, forgetting=FACTORS[:, None]), np.finfo(dtype).eps
    misfits, deviations = [], []
    # The forms differ in their rounding, which the narrow type shows.
    backends = BACKENDS if dtype is np.float32 or SCALE > 1 else ["auto"]
    for case, found, exact, row_weights in solved(
        f, SIGNALS if f.taps else REGRESSIONS, dtype, backends
    ):
        if found["error_estimate"] > 3e-3:  # It warns, which only a hard problem may cause.
            assert exact.condition > 0.3 * eps**-0.5, case
            continue
        # Among uneven rows, one can count for this many of the average.
        unevenness = min(row_weights.max() / row_weights.mean(), 30)
        error = misfit(found["weights"], exact)
        assert error < unevenness * ONE_ROW + 100 * eps * exact.condition, case
        fading = case[-1] ** np.arange(ROWS)
        noise = exact.cost / fading[:-COLUMNS].sum()
        ratios = [found["noise"] / noise, found["residuals"] @ fading[::-1] / exact.cost]
        ratios = np.r_[ratios, found["variances"] / (noise * exact.inverse_diagonal)]
        deviations.append(abs(ratios - 1).max())
        assert deviations[-1] < unevenness * 3 * COLUMNS / ROWS, case
        misfits.append(error / exact.condition)
    assert np.median(misfits) < 10 * eps
    assert np.median(deviations) < 1000 * eps


@EVERY_TYPE
def test_the_lattice_equals_least_squares_without_a_warning(dtype):
    f, eps = rls.LatticeRLS(taps=COLUMNS, forgetting=FACTORS[:, None]), np.finfo(dtype).eps
    misfits = []
    for case, found, exact, _ in solved(f, SIGNALS, dtype, ["auto", "reference"]):
        error = misfit(found["weights"], exact)
        assert found["error_estimate"] < 3e-3, case
        # The exact fit of the first rows can amplify rounding errors, as far as δ = ε lets it.
        assert error < eps**0.5 + 100 * eps * exact.condition, case
        assert abs(found["cost"] / exact.cost - 1) < 5 * COLUMNS / ROWS, case
        misfits.append(error / exact.condition)
    assert np.median(misfits) < 10 * eps


def test_a_row_whose_variance_overflows_adds_no_more_than_it_holds():
    x, d, weights = draw_problem(radial, 310, np.float32, weighted=True)
    f = rls.RLS(inputs=COLUMNS, forgetting=1)
    out = rls.run(f, x, d, sample_weight=weights, backend="reference")
    assert np.isposinf(out.variance).any()
    assert misfit(np.asarray(out.weights), least_squares(x, d, weights, 1)) < 1e-5


# NIST's Wampler1 and Wampler2: polynomials of degree 5 on 0, 1, …, 20, with these coefficients.
@pytest.mark.parametrize("certified", [np.ones(6), 0.1 ** np.arange(6)], ids=["1", "2"])
@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_wampler_is_right_in_float64_and_right_or_warned_of_in_float32(certified, backend):
    f, x = rls.RLS(inputs=6, forgetting=1), np.vander(np.arange(21.0), 6, increasing=True)
    out = rls.run(f, x, x @ certified, backend=backend)
    np.testing.assert_allclose(out.weights, certified, 1e-8)
    np.testing.assert_allclose(out.standard_errors / certified, 0, atol=1e-8)
    single = rls.run(f, np.float32(x), np.float32(x @ certified), backend=backend)
    if certified[-1] == 1:
        with pytest.warns(UserWarning, match="may be wrong.*float64"):
            _ = single.weights
    else:
        np.testing.assert_allclose(single.weights, certified, 3e-3)


def test_nists_lines_through_the_origin():
    line, f = np.arange(60.0, 71), rls.RLS(inputs=1, forgetting=1)
    for x, d, certified in [
        (line, line + 70, [2.07438016528926, 0.0165289256198347, 3.56753034006338]),  # NoInt1
        ([4.0, 5, 6], [3.0, 4, 4], [0.727272727272727, 0.0420827318078432, 0.369274472937998]),
    ]:
        out = rls.run(f, np.c_[x], d)
        found = out.weights[0], out.standard_errors[0], np.sqrt(out.noise_variance)
        np.testing.assert_allclose(found, certified, 1e-12)


@pytest.mark.parametrize("settings", [{"inputs": 2}, {"taps": 1, "inputs": 2}])
def test_the_level_of_d_changes_no_standard_error(settings):
    u, noise = np.random.default_rng(0).standard_normal((2, 200), np.float32)
    x, f = np.stack([np.ones_like(u), u], -1), rls.RLS(**settings, forgetting=1)
    near, far = (rls.run(f, x, 2 * u + noise + np.float32(level)) for level in (0, 101_325))
    np.testing.assert_allclose(far.standard_errors, near.standard_errors, 5e-3)
    np.testing.assert_allclose(far.recursive_residuals[5:], near.recursive_residuals[5:], atol=0.1)


@pytest.mark.parametrize("backend", [NATIVE, slow("scan")])
def test_no_channel_of_lagged_white_noise_goes_wrong(backend):
    x, noise = np.random.default_rng(0).standard_normal((2, 300, 300), np.float32)
    padded = np.pad(x, ((0, 0), (31, 0)))
    rows = np.lib.stride_tricks.sliding_window_view(padded, 32, 1)[..., ::-1]
    out = rls.run(rls.RLS(inputs=32, forgetting=1), rows, x + noise / 100, backend=backend)
    np.testing.assert_allclose(np.asarray(out.weights) - np.eye(1, 32), 0, atol=0.005)
