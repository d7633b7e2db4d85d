"""Targets that share their input by broadcasting, against a copy of it for each."""

import jax
import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE, needs_native
from ..oracles import assert_close, draw, system

FILTER = rls.RLS(taps=8, inputs=2, regularization=1.0)


@pytest.mark.parametrize(
    ("backend", "dtype"),
    [pytest.param("native", np.complex128, marks=needs_native), ("scan", float)],
)
def test_they_equal_separate_runs_whether_or_not_they_miss_the_same_rows(backend, dtype):
    rng, x = np.random.default_rng(1), system(FILTER, 150, dtype, (2, 1))[0]
    d, query = draw(rng, (2, 19, 150), dtype), draw(rng, (50, 16), dtype)
    x[0, 0, 20], d[..., 30], d[1, 5, 70] = np.nan, np.nan, np.nan
    options = {"query": query, "history": 25} if backend == "native" else {}
    states = [rls.initial_state(FILTER, (2, 19), dtype)] * 2
    # The gaps are common in the first part. In the second, one target has a gap of its own, and so
    # in the third the factorizations differ.
    for part in slice(50), slice(50, 100), slice(100, None):
        shared = rls.run(
            FILTER, x[:, :, part], d[..., part], state=states[0], backend=backend, **options
        )
        apart = rls.run(
            FILTER, np.repeat(x[:, :, part], 19, 1), d[..., part], state=states[1], **options
        )
        assert_close(shared, apart, 1e-10)
        states = shared.state, apart.state


def test_an_infinite_target_touches_no_other():
    x, d = system(FILTER, 30)[0], draw(np.random.default_rng(1), (32, 30))
    d[3, 10] = np.inf
    status = jax.jit(lambda x, d: rls.run(FILTER, x, d).status)(x, d)
    np.testing.assert_array_equal(np.flatnonzero(status), [3])


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_they_have_one_factorization_also_under_vmap(backend):
    def errors(x, d):
        return rls.run(FILTER, x, d, backend=backend).error

    text = jax.jit(jax.vmap(errors)).lower(np.ones((3, 20, 2)), np.ones((3, 37, 20))).as_text()
    assert "3x1x16x37xf64" in text  # The right-hand sides, as outputs.
    assert "stablehlo.case" in text  # Only one of the two ways runs.
