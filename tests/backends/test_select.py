import jax
import numpy as np
import pytest

import rls_jax as rls
from rls_jax import _machine
from rls_jax._backends import select
from rls_jax._backends.problem import Problem

from ..cases import needs_native

POLICY = rls.RLS(taps=16, forgetting=rls.GradientForgetting())


def plan(filter, channels, samples, backend, on_cpu):
    x, d = (jax.ShapeDtypeStruct((channels, samples, *end), np.float32) for end in ([1], []))
    # For an accelerator, the kernel's primitive has passed the choice on.
    options = select.Options(
        backend, on_cpu, kernel=on_cpu and backend not in ("scan", "reference")
    )
    problem = Problem(filter, None, x, d)
    return select.select(problem, options).name, select.chunk_count(problem, options)


@needs_native
@pytest.mark.parametrize(
    ("filter", "channels", "samples", "backend", "on_cpu", "expected"),
    [
        (rls.RLS(taps=16), 1, 10**6, "auto", True, ("kernel", 1)),
        (rls.RLS(taps=16), 1, 10**6, "auto", False, ("chunks", 1000)),
        (rls.RLS(taps=16), 1, 10**6, "scan", False, ("systolic array", 1)),
        (rls.RLS(taps=16), 1, 1000, "auto", False, ("systolic array", 1)),
        (rls.RLS(taps=16), 64, 10**6, "auto", False, ("chunks", 32)),
        (rls.RLS(taps=64), 64, 480_000, "auto", False, ("systolic array", 1)),
        (rls.RLS(taps=64), 64, 480_000, "parallel", False, ("chunks", 8)),
        (rls.RLS(inputs=16, outputs=256), 8, 8192, "auto", False, ("systolic array", 1)),
        (rls.LatticeRLS(taps=16), 1, 10**6, "auto", False, ("unrolled steps", 1)),
        (rls.RLS(taps=16), 1, 10**6, "reference", True, ("reference", 1)),
        (POLICY, 1, 10**6, "auto", True, ("policy around a kernel", 1)),
    ],
)
def test_the_table(filter, channels, samples, backend, on_cpu, expected):
    filter = jax.tree.map(lambda a: a[None], filter)
    assert plan(filter, channels, samples, backend, on_cpu) == expected


def test_chunks_take_a_share_of_the_devices_memory(monkeypatch):
    filter = jax.tree.map(lambda a: a[None], rls.RLS(taps=16))
    monkeypatch.setattr(_machine, "device_memory", lambda: 2**33)
    assert plan(filter, 4, 10**6, "auto", False) == ("chunks", 64)


@needs_native
def test_channels_that_vmap_adds_count_against_the_memory():
    def has_chunks(channels):
        errors = jax.jit(jax.vmap(lambda x: rls.run(rls.RLS(inputs=1), x[:, None], x).error))
        x = jax.ShapeDtypeStruct((channels, 4096), np.float32)
        return "geqrf" in jax.export.export(errors, platforms=["cuda"])(x).mlir_module()

    assert has_chunks(2)
    assert not has_chunks(100_000)
