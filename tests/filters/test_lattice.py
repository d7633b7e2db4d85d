import numpy as np
import pytest
from scipy.signal import lfilter

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, draw, normal_equations, regressors, system


def test_residual_energies_are_those_of_every_order():
    f = rls.LatticeRLS(taps=5, forgetting=0.97, regularization=0.2)
    x, d = system(f, 80, np.complex128)
    weights = 0.97 ** np.arange(80)[::-1]
    expected = [weights @ np.abs(d) ** 2]
    for order in range(1, 6):
        rows, prior = regressors(x, order), 0.2 * 0.97 ** -np.arange(order)
        w = normal_equations(rows, d, 0.97, prior).history[-1]
        expected.append(weights @ np.abs(d - rows @ w) ** 2 + 0.97**80 * prior @ np.abs(w) ** 2)
    assert_close(rls.run(f, x, d).residual_energies, np.array(expected))


def test_reflection_coefficients_are_the_partial_correlations():
    x = lfilter([1], [1, -0.9, 0.4], draw(np.random.default_rng(0), 200_000))
    for reflection in rls.run(rls.LatticeRLS(taps=4, forgetting=1), x, x).reflection:
        np.testing.assert_allclose(reflection, [0.9 / 1.4, -0.4, 0], atol=0.01)


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_a_gap_counts_as_rows_that_confirm_the_weights(backend):
    f = rls.LatticeRLS(taps=3, forgetting=0.95, regularization=0.1)
    x, d = system(f, 60)
    d[20:30] = np.nan
    out = rls.run(f, x, d, history=1, backend=backend)
    filled = np.where(np.isnan(d), out.prediction, d)
    expected = normal_equations(regressors(x, 3), filled, 0.95, 0.1 * 0.95 ** -np.arange(3))
    assert_close(out.history, expected.history)
    assert_close(out.history[29], out.history[19], 1e-12)


def test_changing_factors_are_near_the_weighted_solution():
    x, d = system(rls.LatticeRLS(taps=4), 3000)
    d[1500:] *= -1
    factors = np.where(abs(np.arange(3000) - 1520) < 20, 0.8, 0.999)
    exact, lattice = (
        rls.run(kind(taps=4), x, d, forgetting=factors) for kind in (rls.RLS, rls.LatticeRLS)
    )
    assert np.std(lattice.error[1600:]) < 1.05 * np.std(exact.error[1600:])


def test_refuses_inputs():
    with pytest.raises(ValueError, match="takes `taps` alone"):
        rls.LatticeRLS(taps=2, inputs=2)
