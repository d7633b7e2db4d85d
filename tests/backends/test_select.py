import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import rls_jax as rls
from rls_jax import _machine
from rls_jax._backends import horizon, policy_loop, ridge, select, serving
from rls_jax._backends.native import operands
from rls_jax._backends.problem import Problem
from rls_jax._backends.rls import chunked, handover, shared_input, systolic
from rls_jax._backends.window import two_stacks

from ..cases import needs_native

POLICY = rls.RLS(taps=16, forgetting=rls.NeuralForgetting(jax.random.key(0), every=16))


def plan(filter, channels, samples, backend, on_cpu, fuses=False):
    x, d = (jax.ShapeDtypeStruct((channels, samples, *end), np.float32) for end in ([1], []))
    # For an accelerator, the kernel's primitive has passed the choice on.
    setting = select.Setting(backend, on_cpu, kernels=on_cpu and backend == "auto", fuses=fuses)
    problem = Problem(filter, None, x, d)
    method = next(select.methods_for(problem, setting))
    return method.name, chunked.count_for(problem, backend, on_cpu)


@needs_native
@pytest.mark.parametrize(
    ("filter", "channels", "samples", "backend", "on_cpu", "expected"),
    [
        (rls.RLS(taps=16), 1, 10**6, "auto", True, ("C++ kernel", 1)),
        (rls.RLS(taps=16), 1, 10**6, "auto", False, ("systolic array", 1000)),
        (rls.RLS(taps=16), 1, 10**6, "scan", False, ("systolic array", 1)),
        (rls.RLS(taps=16), 1, 1000, "auto", False, ("systolic array", 1)),
        (rls.RLS(taps=16), 64, 10**6, "auto", False, ("systolic array", 32)),
        (rls.RLS(taps=64), 64, 480_000, "auto", False, ("systolic array", 1)),
        (rls.RLS(taps=64), 64, 480_000, "parallel", False, ("systolic array", 8)),
        (rls.RLS(inputs=16, outputs=256), 8, 8192, "auto", False, ("systolic array", 1)),
        (rls.LatticeRLS(taps=16), 1, 10**6, "auto", False, ("unrolled steps", 1)),
        (rls.RLS(taps=16), 1, 10**6, "reference", True, ("reference", 1)),
        (POLICY, 1, 10**6, "auto", True, ("policy around a kernel", 1)),
    ],
)
def test_the_table(filter, channels, samples, backend, on_cpu, expected):
    filter = jax.tree.map(lambda a: a[None], filter)
    assert plan(filter, channels, samples, backend, on_cpu) == expected


@needs_native
@pytest.mark.parametrize(("taps", "expected"), [(16, "fused"), (32, "policy around a kernel")])
def test_a_policy_is_fused_unless_much_work_lies_between_its_answers(taps, expected):
    filter = jax.tree.map(lambda a: a[None], rls.RLS(taps=taps, forgetting=POLICY.forgetting))
    assert plan(filter, 1, 4096, "auto", True, fuses=True) == (expected, 1)


def test_chunks_take_a_share_of_the_devices_memory(monkeypatch):
    filter = jax.tree.map(lambda a: a[None], rls.RLS(taps=16))
    monkeypatch.setattr(_machine, "device_memory", lambda: 2**33)
    assert plan(filter, 4, 10**6, "auto", False) == ("systolic array", 64)


@needs_native
def test_channels_that_vmap_adds_count_against_the_memory():
    def has_chunks(channels):
        errors = jax.jit(jax.vmap(lambda x: rls.run(rls.RLS(inputs=1), x[:, None], x).error))
        x = jax.ShapeDtypeStruct((channels, 4096), np.float32)
        return "geqrf" in jax.export.export(errors, platforms=["cuda"])(x).mlir_module()

    assert has_chunks(2)
    assert not has_chunks(100_000)


FORMS = [
    chunked,
    handover,
    horizon,
    operands,
    policy_loop,
    ridge,
    shared_input,
    systolic,
    two_stacks,
]


class Leaky(rls.RLS):
    leak: jax.Array = rls.hyperparameter("factor", None)
    order: int = eqx.field(default=1, static=True)


def test_a_form_declines_an_option_that_it_was_not_written_for():
    x = np.ones((50, 1))
    for form in (form for form in FORMS if form is not policy_loop and rls.RLS in form.SERVES):
        table = {Leaky: form.SERVES[rls.RLS]}  # As if `RLS` itself had gained these fields.
        assert serving.serves(table, Problem(Leaky(taps=2), None, x, x[:, 0]))
        for option in {"leak": 0.9}, {"order": 2}:
            assert not serving.serves(table, Problem(Leaky(taps=2, **option), None, x, x[:, 0]))


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__.split(".")[-1])
def test_a_form_lists_only_options_that_exist(form):
    fields = {field.name for kind in form.SERVES for field in dataclasses.fields(kind)}
    known = (
        fields | {f"{name} per weight" for name in fields} | {serving.POLICY, serving.PER_SAMPLE}
    )
    known |= {"sample_weight", "context", "query", "history", "padding"}
    assert set().union(*form.SERVES.values()) <= known
