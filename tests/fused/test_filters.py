"""`backend="fused"` as users meet it. The contract suites try each filter on it too."""

import os
import pickle
import subprocess
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import rls_jax as rls
from rls_jax._backends.fused import cpu, gpu

from ..cases import needs_native, slow
from ..oracles import assert_close, draw, system
from .kernels import launch_on_cpu

KEY = jax.random.key(0)
FORTESCUE = rls.FortescueForgetting(information=30.0)


def with_policy(policy, **settings):
    return rls.RLS(**{"taps": 3, "regularization": 1.0} | settings, forgetting=policy)


class Network(rls.ForgettingPolicy):
    """Of equinox's layers, some of whose leaves are functions."""

    layers: Any

    def __init__(self):
        mlp = eqx.nn.MLP(2, 3, 4, 1, jax.nn.gelu, key=KEY)
        self.layers = mlp, eqx.nn.LayerNorm(3), eqx.nn.LSTMCell(3, 2, key=KEY)

    def init(self, dtype):
        return (jnp.zeros(2, dtype),) * 2, 0.9

    def step(self, state, seen):
        mlp, norm, cell = self.layers
        state = cell(norm(mlp(jnp.stack([abs(seen.error), seen.context]))), state)
        return state, jax.nn.sigmoid(3 + state[0].sum())


class Applying(rls.ForgettingPolicy):
    function: Any = eqx.field(static=True)

    def init(self, dtype):
        return (), 0.9

    def step(self, state, seen):
        return state, 0.9 + 0.05 * jnp.tanh(self.function(seen.error))


def is_fused(f, *shape, backend="auto", platform="cpu"):
    x = jax.ShapeDtypeStruct(shape, np.float32)
    traced = jax.jit(lambda x: rls.run(f, x, x, backend=backend).error).trace(x)
    target = {"cpu": "rls_jax_fused", "cuda": "xla.gpu.ptx"}[platform]
    return target in traced.lower(lowering_platforms=(platform,)).as_text()


def everything(f, backend, x, d, **options):
    """All results, and the gradient for the filter, the data and the state."""
    state = rls.initial_state(f, d.shape[:1], d.dtype)

    def loss(arguments):
        out = rls.run(*arguments[:3], state=arguments[3], backend=backend, **options)
        parts = out.error, out.posterior_error, out.history, out.query_prediction, out.weights
        return sum((abs(jnp.nan_to_num(a)) ** 2).sum() for a in jax.tree.leaves(parts)), out

    return eqx.filter_jit(eqx.filter_grad(loss, has_aux=True))((f, x, d, state))


def assert_equals_the_reference(f, dtype=float, channels=5, history=None, context=False):
    rng, (x, d) = np.random.default_rng(1), system(f, 40, dtype, (channels,))
    x[0, 9], d[-1, 20] = np.nan, np.nan
    options = {"history": history, "query": draw(rng, (channels, 40, f.size), dtype)}
    options["sample_weight"] = rng.uniform(0.5, 2, (channels, 40)) * (np.arange(40) != 30)
    if context:
        options["context"] = draw(rng, (channels, 40))
    found, expected = (everything(f, b, x, d, **options) for b in ("fused", "reference"))
    # The slope for a policy's first level is zero, as a difference of terms near 1.
    assert_close(found, expected, 1e-9, scale=1)


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (Network(), {"context": True, "history": 3}),
        slow(FORTESCUE, {"dtype": complex, "history": 16}),
        slow(rls.GradientForgetting(), {}),
        slow(rls.NeuralForgetting(KEY, every=3), {"history": 1}),
        slow(rls.RecurrentForgetting(KEY, 4, context=1), {"context": True}),
        slow(rls.PerWeight([0.9, 0.95, 1]), {"channels": 1}),
    ],
    ids=lambda a: type(a).__name__,
)
def test_a_policy_with_every_option(policy, options):
    assert_equals_the_reference(with_policy(policy, gaps="elapse"), **options)


@needs_native
@pytest.mark.parametrize(
    ("f", "options"),
    [
        (with_policy(0.9), {"dtype": complex, "channels": 37, "history": 2}),
        slow(with_policy(rls.RecurrentForgetting(KEY, 4)), {"channels": 33}),
        slow(rls.RidgeRLS(inputs=2, outputs=2), {"channels": 1}),
    ],
    ids=["RLS", "policy", "ridge"],
)
def test_the_code_for_a_gpu_one_thread_at_a_time(f, options, monkeypatch):
    monkeypatch.setattr(cpu, "call", gpu.call)
    monkeypatch.setattr(gpu, "launch", launch_on_cpu)
    assert_equals_the_reference(f, **options)


@pytest.mark.usefixtures("default_precision")
def test_a_stream_equals_the_whole_run_bit_for_bit():
    f = with_policy(rls.NeuralForgetting(KEY), regularization=None)
    x, d = system(f, 100, np.float32, (3,))
    d[1, 39] = np.nan
    whole = rls.run(f, x, d, backend="fused")
    blocks = list(rls.stream(f, *jax.device_put((x, d)), block=40, backend="fused"))
    np.testing.assert_array_equal(np.concatenate([a.error for a in blocks], 1), whole.error)
    assert eqx.tree_equal(blocks[-1].state, whole.state)


def test_an_answer_out_of_range_reaches_the_status():
    f = with_policy(Applying(lambda e: jnp.where(abs(e) > 50, 0 * (e / 0), e)))
    x, d = system(f, 30, channels=(2,))
    d[1, 10] = 100
    with pytest.warns(UserWarning, match="diverged in 1 of 2"):
        out = rls.run(f, x, d, backend="fused")
    np.testing.assert_array_equal(np.isnan(out.error[:, 11:]).all(1), [False, True])


def test_a_second_derivative():
    x, d = system(with_policy(0.9), 20)

    def curvature(backend):
        def loss(factor):
            return (
                rls.run(rls.NLMS(taps=3, step_size=factor), x, d, backend=backend).error ** 2
            ).sum()

        return jax.jit(lambda a: (jax.hessian(loss)(a), jax.grad(jax.grad(loss))(a)))(0.5)

    assert_close(curvature("fused"), curvature("reference"))


def test_a_state_of_python_numbers_takes_the_type_of_the_data():
    class Mean(rls.Filter):
        def init(self, dtype=float):
            return jnp.asarray(0.0), jnp.asarray(0)

        def predict(self, state, x):
            return state[0]

        def step(self, state, x, d):
            return (0.5 * (state[0] + d), 1), rls.Output(state[0], d - state[0], 0 * d, 1.0)

    d = np.arange(4, dtype=np.float32)
    out = rls.run(Mean(taps=1), d, d, backend="fused")
    assert out.error.dtype == np.float32
    assert_close(out.error, np.array([0, 1, 1.5, 1.75]))


@needs_native
@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (with_policy(Applying(jnp.sin)), "no rule for `sin`"),
        (with_policy(FORTESCUE, taps=800), "too large"),
        (with_policy(rls.RecurrentForgetting(KEY, 2, axis_names="bins")), "pools"),
    ],
)
def test_auto_passes_over_what_fused_refuses(f, cause):
    with pytest.raises(ValueError, match=f'backend="fused" cannot be used: .*{cause}'):
        is_fused(f, 2, 300, backend="fused")
    assert not is_fused(f, 2, 300)


@needs_native
def test_a_derivative_that_cannot_be_fused_is_plain_jax():
    odd = jax.custom_jvp(jnp.tanh)
    odd.defjvps(lambda tangent, _, a: tangent * jnp.cos(a))
    f = rls.ConventionalRLS(taps=2, forgetting=Applying(odd), regularization=1.0)
    x, d = system(f, 256)

    def slope(backend):
        return jax.jit(jax.grad(lambda d: rls.run(f, x, d, backend=backend).error[-1]))(d)

    assert_close(slope("auto"), slope("reference"))
    with pytest.raises(ValueError, match=r"for a derivative.*`cos`"):
        slope("fused")


@needs_native
def test_auto_fuses_what_has_no_kernel_unless_the_run_is_short():
    f = rls.ConventionalRLS(taps=2)
    assert is_fused(f, 1000)
    assert is_fused(f, 256, 64)
    assert not is_fused(f, 4, 100)
    assert not is_fused(rls.RLS(taps=2), 256, 1000)


def test_on_a_gpu_auto_fuses_only_a_state_that_a_thread_can_hold():
    assert is_fused(rls.RLS(taps=16), 256, 1000, platform="cuda")
    assert not is_fused(rls.LatticeRLS(taps=64), 256, 1000, platform="cuda")
    assert is_fused(rls.LatticeRLS(taps=64), 256, 1000, platform="cuda", backend="fused")


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_program_is_plain_jax(platform):
    f = rls.ConventionalRLS(taps=2)
    x, d = system(f, 40)
    slope = jax.jit(jax.grad(lambda d: rls.run(f, x, d, backend="fused").error[-1]))
    exported = jax.export.export(slope, platforms=[platform])(d)
    assert "custom_call" not in exported.mlir_module()
    if platform == {"gpu": "cuda"}.get(jax.default_backend(), "cpu"):
        assert_close(exported.call(d), slope(d))


@needs_native
@pytest.mark.slow
def test_cached_and_serialized_programs_work_in_a_new_process(tmp_path):
    start = """
import pickle, sys, jax, numpy as np, rls_jax as rls
from jax.experimental.serialize_executable import deserialize_and_load
assert "llvmlite" not in sys.modules
x = np.sin(np.arange(99, dtype="f") ** 2)
"""
    cached = """
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append("cache_hits" in name))
assert abs(rls.run(rls.NLMS(taps=1), x, x, backend="fused").weights[0] - 1) < 1e-3
print(any(hits))
"""
    loaded = 'assert abs(deserialize_and_load(*pickle.load(open("p", "rb")))(x)[0] - 1) < 1e-3'
    weights = jax.jit(lambda x: rls.run(rls.NLMS(taps=1), x, x, backend="fused").weights)
    program = weights.lower(np.ones(99, "f")).compile()
    assert "callback" not in program.as_text()
    (tmp_path / "p").write_bytes(pickle.dumps(serialize_executable.serialize(program)))
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", start + script], cwd=tmp_path, env=environment, timeout=200
        )
        for script in (cached, cached, loaded)
    ]
    assert printed == [b"False\n", b"True\n", b""]
