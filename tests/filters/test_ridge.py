"""What `RidgeRLS` has beyond the contract and tests/test_layer.py."""

import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, system

BACKENDS = pytest.mark.parametrize("backend", [NATIVE, "scan", "reference"])


@BACKENDS
def test_after_a_restart_one_row_meets_the_whole_ridge(backend):
    x, d = system(rls.RidgeRLS(inputs=3), 80)
    factors = np.where(np.arange(80) == 70, 0, 0.9)
    out = rls.run(rls.RidgeRLS(inputs=3), x, d, forgetting=factors, history=1, backend=backend)
    assert_close(out.history[70], x[70] * d[70] / (1 + x[70] @ x[70]))


@BACKENDS
def test_the_filters_ridge_holds_and_not_that_of_the_state(backend):
    x, d = system(rls.RidgeRLS(inputs=3), 40)
    weak, strong = (rls.RidgeRLS(inputs=3, regularization=delta) for delta in (0.1, 10.0))
    state = rls.run(weak, x[:20], d[:20]).state
    rest, whole = (
        rls.run(strong, x[20:], d[20:], state=state, backend=backend),
        rls.run(strong, x, d),
    )
    assert_close((rest.error, rest.weights), (whole.error[20:], whole.weights))


@BACKENDS
def test_a_ridge_that_float32_loses_stays_finite_and_is_told(backend):
    rng = np.random.default_rng(0)
    x = (1e4 * rng.standard_normal((300, 2)) @ rng.standard_normal((2, 24))).astype(np.float32)
    out = rls.run(rls.RidgeRLS(inputs=24), x, x[:, 0], query=x, backend=backend)
    assert abs(out.error[10:]).max() < 1e-3 * abs(x).max()
    assert out.guarded > 290
    for name in "weights", "query_prediction":
        with pytest.warns(UserWarning, match="larger `regularization`"):
            getattr(out, name)


def test_the_evidence_finds_the_ridge_of_the_prior():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((256, 12, 6))
    d = (x * 0.5 * rng.standard_normal((256, 1, 6))).sum(-1) + rng.standard_normal((256, 12))
    fitted = rls.fit(rls.RidgeRLS(inputs=6, forgetting=1), x, d, learn="regularization").filter
    assert_close(fitted.regularization, 1 / 0.5**2, 0.1)
