import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls
from rls_jax._backends import select
from rls_jax._backends.rls import systolic
from rls_jax._inputs.request import validate

from ..oracles import assert_close, system


@pytest.mark.parametrize("settings", [{"inputs": 1}, {"taps": 7, "inputs": 2}])
def test_the_systolic_array_equals_step(settings, monkeypatch):
    monkeypatch.setattr(systolic, "_LEAST_BAND", 1)
    x, d = system(rls.RLS(**settings), 300, np.complex128, (3,))
    x[0, :9], x[0, 50], d[1, [20, 299]], x[2, 100:200] = 0, np.nan, np.nan, 1e-5 * x[2, 100:200]
    factors, weights = np.random.default_rng(0).uniform(0.9, 1, (2, 3, 300))
    options = {"forgetting": factors, "sample_weight": weights * (weights > 0.91), "history": 70}
    ours, plain = (
        rls.run(rls.RLS(**settings), x, d, backend=name, **options)
        for name in ("scan", "reference")
    )
    assert_close(ours, plain)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_the_loops_for_an_accelerator_give_the_same(kind):
    x, d = system(kind(taps=8), 63, channels=(2,))
    x[0, 30] = np.nan
    problem = validate(kind(taps=8), x, d).problem()
    ways = select.Setting("scan", on_cpu=False), select.Setting("reference", on_cpu=True)
    assert_close(*(jax.jit(select.solver(way))(problem) for way in ways))


@pytest.mark.parametrize("filter", [rls.RLS(taps=3), rls.SlidingWindowRLS(taps=2, window=20)])
def test_the_reference_is_step_under_a_scan(filter):
    x, d = system(filter, 40)
    out = rls.run(filter, x, d, backend="reference")
    state, by_hand = jax.lax.scan(lambda s, row: filter.step(s, *row), filter.init(), (x, d))
    assert_close(
        (out.state, out.error, out.variance), (state, by_hand.error, by_hand.variance), 1e-12
    )


def test_the_references_gradient_is_that_of_the_scan_with_no_handover():
    f, (x, d) = rls.RLS(inputs=4), system(rls.RLS(inputs=4), 40)

    def loss(x, backend):
        if backend:
            return (rls.run(f, x, d, backend=backend).error[20:] ** 2).sum()
        return (
            jax.lax.scan(lambda s, row: f.step(s, *row), f.init(), (x, d))[1].error[20:] ** 2
        ).sum()

    def loops(backend):
        return jax.jit(jax.grad(loss), static_argnums=1).lower(x, backend).as_text().count("while(")

    assert loops("reference") == loops(None) < loops("scan")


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
