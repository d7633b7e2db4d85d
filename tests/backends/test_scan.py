import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from ..oracles import assert_close, system


class Stepwise(rls.RLS):
    """A subclass runs on `step` alone."""


@pytest.mark.parametrize("settings", [{"taps": 1}, {"inputs": 5}, {"taps": 3, "inputs": 2}])
def test_the_systolic_array_equals_step(settings):
    x, d = system(rls.RLS(**settings), 300, np.complex128, (3,))
    x[0, :9], x[0, 50], d[1, [20, 299]], x[2, 100:200] = 0, np.nan, np.nan, 1e-5 * x[2, 100:200]
    factors, weights = np.random.default_rng(0).uniform(0.9, 1, (2, 3, 300))
    options = {"forgetting": factors, "sample_weight": weights * (weights > 0.91), "history": 70}
    ours, plain = (
        rls.run(kind(**settings), x, d, backend="scan", **options) for kind in (rls.RLS, Stepwise)
    )
    assert_close(ours, plain)


def test_checkpoints_leave_the_gradient_unchanged():
    x, d = system(rls.RLS(taps=2), 331)  # A prime, so that a remainder is left over.

    def by_run(f):
        return jnp.sum(rls.run(f, x, d, backend="scan").error ** 2)

    def by_plain_scan(f):
        return jnp.sum(jax.lax.scan(lambda s, row: f.step(s, *row), f.init(), (x, d))[1].error ** 2)

    assert_close(*(jax.grad(loss)(rls.RLS(taps=2)) for loss in (by_run, by_plain_scan)))


@pytest.mark.usefixtures("default_precision")
def test_a_gradient_does_not_store_every_state():
    def loss(x):
        return jnp.sum(rls.run(rls.RLS(taps=32), x, x, backend="scan").error ** 2)

    samples = 1_000_000
    compiled = jax.jit(jax.grad(loss)).lower(jax.ShapeDtypeStruct((samples,), np.float32)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < samples * 32 * 32 * 4 / 20
