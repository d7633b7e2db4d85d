import numpy as np
import pytest

import rls_jax as rls

from ..oracles import assert_close, decibels, normal_equations, regressors, system


def test_default_regularization_follows_each_signals_first_sample():
    f = rls.ConventionalRLS(taps=2, inputs=2, forgetting=0.95)
    x, d = system(f, 60, np.complex128)
    x[:3, 0], x[:7, 1] = 0, 0
    x *= [1e6, 1e-6]
    prior = 0.1 * abs(x[[3, 7], [0, 1]]) ** 2 / 0.95 ** np.array([3, 7])
    expected = normal_equations(regressors(x, 2), d, 0.95, np.tile(prior, 2))
    assert_close(rls.run(f, x, d).prediction, expected.prediction)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_default_regularization_leaves_a_regression_unbiased(dtype, tolerance):
    f = rls.ConventionalRLS(inputs=4, forgetting=1.0)
    x, d = system(f, 100, dtype, channels=(20,))
    expected = [np.linalg.lstsq(rows, target)[0] for rows, target in zip(x, d, strict=True)]
    assert_close(rls.run(f, x, d).weights, np.array(expected), tolerance)


def test_lasts_on_white_input_but_not_on_silence():
    f = rls.ConventionalRLS(taps=4, forgetting=0.95)
    x, d = system(f, 5000, np.complex64, channels=(2,))
    x[1, 100:] = 0
    with pytest.warns(UserWarning, match="diverged in 1 of 2 channels"):
        out = rls.run(f, x, d)
    assert decibels(out.error[0, -1000:]) < -19
    assert out.status.tolist() == [rls.Status.OK, rls.Status.DIVERGED]
