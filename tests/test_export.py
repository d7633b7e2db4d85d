"""Programs that are made in one process and run in another."""

import functools
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import rls_jax as rls

from .cases import CASES, NATIVE, needs_native
from .oracles import assert_close, system

FILTER = rls.RLS(taps=3)


def advance(state, x, d, backend="auto"):
    return rls.run(FILTER, x, d, state=state, backend=backend)


IN_A_NEW_PROCESS = """
import pathlib, pickle, jax, numpy as np, rls_jax as rls
from jax.experimental.serialize_executable import deserialize_and_load
jax.config.update("jax_enable_x64", True)
x, d = np.load("signals.npy")
for path in sorted(pathlib.Path().glob("*.program")):
    saved = path.read_bytes()
    if path.stem == "compiled":
        advance = deserialize_and_load(*pickle.loads(saved))
    else:
        advance = jax.export.deserialize(bytearray(saved)).call
    first = advance(rls.RLS(taps=3).init(), x[:20], d[:20])
    np.save(path.stem, np.r_[first.error, advance(first.state, x[20:], d[20:]).error])
"""


def exported_program(backend):
    check = jax.export.DisabledSafetyCheck.custom_call("rls_jax_solve")
    function = jax.jit(functools.partial(advance, backend=backend))
    export = jax.export.export(function, disabled_checks=[check] * (backend == "native"))
    return export(FILTER.init(), *system(FILTER, 20))


@needs_native
def test_programs_run_in_a_new_process_and_hold_the_kernel_on_request(tmp_path):
    x, d = system(FILTER, 40)
    np.save(tmp_path / "signals.npy", [x, d])
    for backend in "auto", "native":
        exported = exported_program(backend)
        assert ("rls_jax_solve" in exported.mlir_module()) == (backend == "native")
        (tmp_path / f"{backend}.program").write_bytes(exported.serialize())
    compiled = jax.jit(advance).lower(FILTER.init(), *system(FILTER, 20)).compile()
    (tmp_path / "compiled.program").write_bytes(
        pickle.dumps(serialize_executable.serialize(compiled))
    )

    subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], cwd=tmp_path, check=True, timeout=200)
    for name in "auto", "native", "compiled":
        assert_close(np.load(tmp_path / f"{name}.npy"), rls.run(FILTER, x, d).error)


@pytest.mark.parametrize("backend", ["auto", NATIVE])
def test_a_program_that_an_earlier_release_exported_runs(backend):
    # Release d2d4e24 wrote these files, as `exported_program` does.
    saved = (Path(__file__).parent / "fixtures" / f"exported_{backend}.bin").read_bytes()
    x, d = system(FILTER, 20)
    with jax.default_device(jax.devices("cpu")[0]):  # They are for that platform.
        out = jax.export.deserialize(bytearray(saved)).call(FILTER.init(), x, d)
        now = rls.run(FILTER, x, d)
        for name in "weights", "posterior_error", "recursive_residuals", "covariance":
            assert_close(getattr(out, name), getattr(now, name), 1e-7)
        # Its limiter was another one.
        assert_close(out.prediction[8:], now.prediction[8:], 1e-7)
        assert_close(*(rls.run(FILTER, x, d, state=a.state).error for a in (out, now)), 1e-7)


@needs_native
def test_an_earlier_program_whose_kernel_looks_ahead_for_a_policy_runs():
    # Release d2d4e24 exported this error with "native". No later program looks ahead.
    f = rls.RLS(taps=3, forgetting=rls.FortescueForgetting(information=2.0), regularization=1.0)
    saved = (Path(__file__).parent / "fixtures" / "exported_policy.bin").read_bytes()
    x, d = system(f, 20)
    with jax.default_device(jax.devices("cpu")[0]):
        error = jax.export.deserialize(bytearray(saved)).call(x, d)
    assert_close(error, rls.run(f, x, d).error, 1e-7)


@pytest.mark.parametrize(
    "f",
    [
        FILTER,
        rls.RLS(inputs=2, horizon=3),
        rls.RidgeRLS(taps=2),
        rls.SlidingWindowRLS(taps=2, window=12),
        rls.LatticeRLS(taps=2),
        rls.Kalman(taps=2),
    ],
    ids=lambda f: f.name,
)
def test_the_number_of_channels_may_be_symbolic(f):
    x, d = system(f, 20, channels=(3,))
    (channels,) = jax.export.symbolic_shape("channels")
    shapes = [jax.ShapeDtypeStruct((channels, *a.shape[1:]), a.dtype) for a in (x, d)]

    def outputs(x, d):
        out = rls.run(f, x, d)
        return out.error, out.weights

    assert_close(jax.export.export(jax.jit(outputs))(*shapes).call(x, d), outputs(x, d), 1e-7)


@pytest.mark.slow
def test_symbolic_channels_may_share_an_input_have_a_state_and_a_gradient():
    x, d = system(FILTER, 20, channels=(3,))
    state = rls.run(FILTER, x[0], d).state

    def slope(state, d):
        return jax.grad(lambda f: rls.log_evidence(f, x[0], d, state=state).sum())(FILTER)

    shapes = jax.export.symbolic_args_specs((state, d), "channels, ...")
    assert_close(jax.export.export(jax.jit(slope))(*shapes).call(state, d), slope(state, d), 1e-7)


@pytest.mark.slow
def test_a_compiled_program_that_calls_lapack_loads_in_a_new_process(tmp_path):
    f, x = rls.SlidingWindowRLS(taps=3, window=20), np.sin(np.arange(99, dtype="f") ** 2)
    weights = jax.jit(lambda x: rls.run(f, x, x).weights + rls.least_squares(x, x, taps=3).weights)
    (tmp_path / "p").write_bytes(
        pickle.dumps(serialize_executable.serialize(weights.lower(x).compile()))
    )
    script = """
import pickle, numpy as np, rls_jax
from jax.experimental.serialize_executable import deserialize_and_load
weights = deserialize_and_load(*pickle.load(open("p", "rb")))
assert np.allclose(weights(np.sin(np.arange(99, dtype="f") ** 2)), [2, 0, 0], atol=1e-4)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=200)


def test_an_exported_program_has_its_gradient():
    x, d = system(FILTER, 20)
    loss = jax.jit(lambda f: (rls.run(f, x, d).error ** 2).sum())
    loaded = jax.export.deserialize(jax.export.export(loss)(FILTER).serialize(vjp_order=1))
    assert_close(jax.grad(loaded.call)(FILTER), jax.grad(loss)(FILTER), 1e-8)


def test_every_state_and_output_can_be_serialized():
    policies = [
        rls.FortescueForgetting(information=1.0),
        rls.GradientForgetting(),
        rls.NeuralForgetting(jax.random.key(0)),
    ]
    filters = [case.filter for case in CASES] + [rls.RLS(taps=2, forgetting=p) for p in policies]
    things = filters, [f.init() for f in filters], rls.Output(*np.ones(4))
    exported = jax.export.export(jax.jit(lambda things: things))(things)
    loaded = jax.export.deserialize(exported.serialize())
    assert loaded.out_tree == jax.tree.structure(things)


def test_a_state_of_another_layout_is_refused():
    saved = jax.export.export(jax.jit(lambda state: state))(FILTER.init()).serialize()
    with pytest.raises(ValueError, match="Export it again"):
        jax.export.deserialize(saved.replace(b'"triangle"', b'"tetragon"'))
