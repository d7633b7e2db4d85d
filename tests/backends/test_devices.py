"""Channels on several devices and in several processes, and programs for devices we do not have."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import rls_jax as rls
from rls_jax._learning import descent
from rls_jax._learning.objective import Batch, Objective, differentiate
from rls_jax._learning.parameters import coordinates_of

from ..cases import CASES, NATIVE
from ..oracles import assert_close, system

FILTER = rls.RLS(taps=3, forgetting=0.95)
COLLECTIVES = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"


def mesh_of(kind, shape=(4,), names=("channels",)):
    return jax.make_mesh(shape, names, (kind,) * len(shape), devices=jax.devices("cpu"))


def collectives(function, *arguments):
    """The name and the result's type of each exchange between devices."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    return [found[::-1] for found in re.findall(rf"= (.*?) ({COLLECTIVES})(?:-start)?\(", text)]


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_channels_stay_sharded(kind, backend):
    x, d = system(FILTER, 50, channels=(8,))
    sharding = NamedSharding(mesh_of(kind), P("channels"))
    sharded = jax.device_put((x, d), sharding)

    def twice(x, d):
        first = rls.run(FILTER, x, d, backend=backend)
        return rls.run(FILTER, x, d, state=first.state, backend=backend)

    out = twice(*sharded)
    assert_close(out, twice(x, d), 1e-10)
    for leaf in out.error, out.weights, out.state.core.triangle:
        assert leaf.sharding.is_equivalent_to(sharding, leaf.ndim)
    assert collectives(twice, *sharded) == []


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_shared_factor_exchanges_only_numbers(kind, backend):
    x, d = system(FILTER, 50, channels=(8,))
    sharded = jax.device_put((x, d), NamedSharding(mesh_of(kind), P("channels")))
    step = jax.value_and_grad(lambda f, x, d: rls.log_evidence(f, x, d, backend=backend).sum())
    exchanged = collectives(step, FILTER, *sharded)
    assert 1 <= len(exchanged) <= 2
    for name, result in exchanged:
        assert name == "all-reduce"
        assert set(re.findall(r"\[(.*?)\]", result)) <= {"", "1", "1,1"}
    assert_close(jax.jit(step)(FILTER, *sharded), step(FILTER, x, d), 1e-10)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.filterwarnings("ignore:The fitted λ leaves a memory")
def test_fit_and_readings_on_sharded_channels(kind):
    f = rls.LatticeRLS(taps=3, forgetting=np.full(8, 0.9))
    x, d = system(f, 200, channels=(8,))
    d[:, 100:] *= -1
    sharded = jax.device_put((x, d), NamedSharding(mesh_of(kind), P("channels")))
    fitted = rls.fit(f, *sharded).filter
    assert_close(fitted, rls.fit(f, x, d).filter, 1e-6)
    assert_close(rls.run(fitted, *sharded).weights, rls.run(fitted, x, d).weights)
    assert_close(rls.run(FILTER, *sharded).standard_errors, rls.run(FILTER, x, d).standard_errors)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sweep_and_its_targets_on_two_mesh_axes(kind):
    x, d = system(FILTER, 50, channels=(4,))
    mesh, factors = mesh_of(kind, (2, 2), ("sweep", "targets")), np.linspace(0.9, 1, 6)[:, None]

    def errors(factors, d):
        return rls.run(rls.RLS(taps=3, forgetting=factors), x[0], d.T, axis=0).error

    sharded = jax.device_put(
        (factors, d), (NamedSharding(mesh, P("sweep")), NamedSharding(mesh, P("targets")))
    )
    assert_close(errors(*sharded), errors(factors, d), 1e-10)
    assert collectives(errors, *sharded) == []


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel"])
def test_run_and_its_gradient_inside_shard_map(backend):
    x, d = system(FILTER, 50, channels=(8,))
    mesh = mesh_of(AxisType.Auto)

    def loss(f, x, d, backend):
        return (rls.run(f, x, d, history=25, backend=backend).history ** 2).sum()

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("channels"), P("channels")), out_specs=P())
    def total(f, x, d):
        return jax.lax.psum(loss(f, x, d, backend), "channels")

    expected = jax.value_and_grad(loss, (0, 1))(FILTER, x, d, "auto")
    assert_close(jax.jit(jax.value_and_grad(total, (0, 1)))(FILTER, x, d), expected, 1e-7)


@pytest.mark.parametrize(
    "f",
    [FILTER, rls.Kalman(taps=2, transition=np.eye(2)), rls.SlidingWindowRLS(taps=2, window=12)],
    ids=lambda f: f.name,
)
def test_vmap_over_an_explicit_mesh_gathers_nothing(f):
    x, d = system(f, 50, channels=(8,))
    mesh, errors = mesh_of(AxisType.Explicit), jax.vmap(lambda x, d: rls.run(f, x, d).error)
    sharded, expected = jax.device_put((x, d), NamedSharding(mesh, P("channels"))), errors(x, d)
    with jax.set_mesh(mesh):
        assert "all-gather" not in dict(collectives(errors, *sharded))
        assert_close(jax.jit(errors)(*sharded), expected)


def test_a_gradient_under_vmap_over_an_explicit_mesh():
    x, d = system(FILTER, 50, channels=(8,))
    mesh = mesh_of(AxisType.Explicit)
    slopes = jax.vmap(jax.grad(rls.log_evidence, 1), (None, 0, 0))
    sharded, expected = (
        jax.device_put((x, d), NamedSharding(mesh, P("channels"))),
        slopes(FILTER, x, d),
    )
    with jax.set_mesh(mesh):
        assert collectives(slopes, FILTER, *sharded) == []
        assert_close(jax.jit(slopes)(FILTER, *sharded), expected)


def test_shard_map_over_one_of_two_axes_gathers_nothing():
    x, d = system(FILTER, 50, channels=(8,))
    mesh = mesh_of(AxisType.Auto, (2, 2), ("a", "b"))
    errors = jax.shard_map(
        lambda x, d: rls.run(FILTER, x, d).error,
        mesh=mesh,
        in_specs=P("a"),
        out_specs=P("a"),
        axis_names={"a"},
    )
    sharded = jax.device_put((x, d), NamedSharding(mesh, P(("a", "b"))))
    assert collectives(errors, *sharded) == []
    assert_close(jax.jit(errors)(*sharded), rls.run(FILTER, x, d).error)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_smooth_least_squares_and_windows_take_sharded_channels(kind):
    x, d = system(FILTER, 50, channels=(8,))
    sharded = jax.device_put((x, d), NamedSharding(mesh_of(kind), P("channels")))

    def results(x, d):
        out, kalman = rls.smooth(FILTER, x, d), rls.smooth(rls.Kalman(taps=2), x, d)
        window = rls.run(rls.SlidingWindowRLS(taps=2, window=4), x, d).standard_errors
        return (
            out.weights,
            out.error,
            kalman.weights,
            rls.least_squares(x, d, taps=3).weights,
            window,
        )

    assert_close(results(*sharded), results(x, d))


# JAX binds its collectives to the host's name. This runs a script with them on loopback instead.
ON_LOOPBACK = """
import functools, os, runpy, sys
from jaxlib import _jax
make = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
sys.argv.pop(0)
sys.path.insert(0, os.path.dirname(sys.argv[0]))
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("no_grpc_proxy", "127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).parents[2] / "experiments" / "cluster.py"

    def start(name, *options):
        command = [
            sys.executable,
            "-c",
            ON_LOOPBACK,
            script,
            "--channels=8",
            "--samples=400",
            f"--save={tmp_path / name}",
            *options,
        ]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    jobs = [
        start(f"{i}.npy", f"--coordinator={coordinator}", "--processes=2", f"--process={i}")
        for i in (0, 1)
    ]
    jobs.append(start("alone.npy"))
    try:
        for job in jobs:
            output = job.communicate(timeout=200)[0]
            assert job.returncode == 0, output
    finally:
        for job in jobs:
            job.kill()
    assert_close(np.load(tmp_path / "0.npy"), np.load(tmp_path / "alone.npy"), 1e-5)


def assert_portable(function, *arguments):
    """It lowers for CUDA and TPU, free of the host and the CPU, with every product in full."""
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert not [name for name in targets if re.search("lapack|blas_|callback|rls_jax|cpu", name)]
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product
    return text


POLICY = rls.RLS(taps=3, forgetting=rls.NeuralForgetting(jax.random.key(0)))
PORTABLE = [(case.filter, case.swept, 64) for case in CASES]
PORTABLE += [(POLICY, "forgetting", 64), (FILTER, "forgetting", 8192)]  # Long enough for parallel.


@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize(
    ("filter", "learn", "samples"), PORTABLE, ids=lambda a: getattr(a, "name", a)
)
@pytest.mark.slow
def test_lowers_for_accelerators(filter, learn, samples):
    filter = jax.tree.map(lambda a: np.asarray(a, np.float32) if eqx.is_array(a) else a, filter)
    x, d = system(filter, samples, np.float32, (2,))
    coordinates = coordinates_of(filter, [learn], samples, np.float32)
    objective = Objective(filter, None, coordinates, (2,), -1, "auto", scale=np.float32(1))
    optimizer, free = optax.adam(0.1), coordinates.free(filter)

    def everything(free, x, d):
        """The filter, its gradient for the data, and a step of `fit`."""
        gradient = jax.grad(lambda x: rls.run(filter, x, d).weights.sum())(x)
        slope, found = differentiate(objective, free, Batch(x, d))
        memory = descent.first_memory(optimizer, free)
        step = descent.update(objective, optimizer, free, memory, Batch(x, d), found.values, slope)
        return rls.run(filter, x, d).error, gradient, step[0]

    assert_portable(everything, free, x, d)


@pytest.mark.parametrize("filter", [case.filter for case in CASES], ids=lambda f: f.name)
def test_no_step_holds_a_loop(filter):
    x, d = system(filter, 1)
    exported = jax.export.export(jax.jit(lambda *a: filter.step(*a)), platforms=["cuda"])
    assert "stablehlo.while" not in exported(filter.init(), x[0], d[0]).mlir_module()


def test_native_refuses_other_devices():
    errors = jax.jit(lambda x: rls.run(FILTER, x, x, backend="native").error)
    with pytest.raises(ValueError, match="only on a CPU"):
        jax.export.export(errors, platforms=["cuda"])(np.ones(5))
