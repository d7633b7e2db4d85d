"""`RLS` at its defaults against `lstsq`, on designs such as people build.

RLS_JAX_TEST_SCALE=100 makes this a hundred times as thorough.
"""

import os

import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE, Stepwise
from ..designs import COLUMNS, FAMILIES, draw_problem, misfit

SCALE = int(os.environ.get("RLS_JAX_TEST_SCALE", "1"))
SEEDS = 12
# The noise moves the weights by 1e-3, and one row of the 600 by 4e-5. A column that leaps out of
# rounding noise can cost a part of a row; nothing else is above rounding.
ONE_ROW = 4e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("kind", "backend"),
    [
        pytest.param(rls.RLS, "native", marks=NATIVE.marks),
        (rls.RLS, "scan"),
        (rls.RLS, "parallel"),
        (Stepwise, "scan"),
    ],
)
def test_equals_lstsq_without_a_warning(kind, backend, dtype):
    factors = np.array([1, 0.99])
    f, eps = kind(inputs=COLUMNS, forgetting=factors[:, None]), np.finfo(dtype).eps
    for batch in range(SCALE):
        cases = [(family, batch * SEEDS + seed) for family in FAMILIES for seed in range(SEEDS)]
        problems = [draw_problem(*case, dtype) for case in cases]
        out = rls.run(f, *map(np.stack, zip(*problems, strict=True)), backend=backend)
        assert not out.status.any()
        assert (out.variance > 0.99).all()  # After a leap of 1e18 it is rightly infinite.
        misfits = []
        for forgetting, all_weights in zip(factors, np.asarray(out.weights), strict=True):
            for case, problem, weights in zip(cases, problems, all_weights, strict=True):
                error, condition = misfit(weights, *problem, forgetting)
                assert error < ONE_ROW + 100 * eps * condition, (case, forgetting)
                misfits.append(error / condition)
        assert np.median(misfits) < 10 * eps


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_no_channel_of_lagged_white_noise_goes_wrong(backend):
    x, noise = np.random.default_rng(0).standard_normal((2, 300, 300), np.float32)
    padded = np.pad(x, ((0, 0), (31, 0)))
    rows = np.lib.stride_tricks.sliding_window_view(padded, 32, 1)[..., ::-1]
    out = rls.run(rls.RLS(inputs=32, forgetting=1), rows, x + noise / 100, backend=backend)
    np.testing.assert_allclose(np.asarray(out.weights) - np.eye(1, 32), 0, atol=0.005)
