"""Channels on several devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import rls_jax as rls
from rls_jax._backends.fused import cpu, gpu

from ..cases import NATIVE
from ..fused.kernels import launch_on_cpu
from ..learning.test_steering import Pooled
from ..oracles import assert_close, system

pytestmark = pytest.mark.sharding

FILTER = rls.RLS(taps=3, forgetting=0.95)
COLLECTIVES = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
# On explicit axes each device runs alone, whatever the back end.
KINDS_AND_BACKENDS = pytest.mark.parametrize(
    ("kind", "backend"),
    [
        *((AxisType.Auto, b) for b in ("auto", "scan", "fused")),
        (AxisType.Explicit, "auto"),
        (AxisType.Explicit, "fused"),
    ],
)


def mesh_of(kind, shape=(4,), names=("channels",)):
    return jax.make_mesh(shape, names, (kind,) * len(shape), devices=jax.devices("cpu"))


def collectives(function, *arguments):
    """The name and the result's type of each exchange between devices."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    return [found[::-1] for found in re.findall(rf"= (.*?) ({COLLECTIVES})(?:-start)?\(", text)]


@KINDS_AND_BACKENDS
def test_sharded_channels_stay_sharded(kind, backend):
    x, d = system(FILTER, 50, channels=(8,))
    sharding = NamedSharding(mesh_of(kind), P("channels"))
    sharded = jax.device_put((x, d), sharding)

    def twice(x, d, backend=backend):
        first = rls.run(FILTER, x, d, backend=backend)
        return rls.run(FILTER, x, d, state=first.state, backend=backend)

    out = twice(*sharded)
    assert_close(out, twice(x, d, "auto"), 1e-10)
    for leaf in out.error, out.weights, out.state.core.triangle:
        assert leaf.sharding.is_equivalent_to(sharding, leaf.ndim)
    assert collectives(twice, *sharded) == []


@KINDS_AND_BACKENDS
def test_a_shared_factor_exchanges_only_numbers(kind, backend):
    x, d = system(FILTER, 50, channels=(8,))
    sharded = jax.device_put((x, d), NamedSharding(mesh_of(kind), P("channels")))
    step = jax.value_and_grad(lambda f, x, d: rls.log_evidence(f, x, d, backend=backend).sum())
    exchanged = collectives(step, FILTER, *sharded)
    assert 1 <= len(exchanged) <= 2
    for name, result in exchanged:
        assert name == "all-reduce"
        assert set(re.findall(r"\[(.*?)\]", result)) <= {"", "1", "1,1"}
    expected = jax.value_and_grad(lambda f: rls.log_evidence(f, x, d).sum())(FILTER)
    assert_close(jax.jit(step)(FILTER, *sharded), expected, 1e-10)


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
@pytest.mark.usefixtures("any_shared_input")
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


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel", "fused"])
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


@pytest.mark.usefixtures("any_shared_input")
def test_devices_differ_in_whether_their_targets_share_a_factorization():
    x, d = system(FILTER, 50, channels=(8,))
    d[5, 20] = np.nan

    def loss(f, x, d):
        return jnp.nansum(jnp.nan_to_num(rls.run(f, x, d).error) ** 2)

    slopes = jax.jit(jax.value_and_grad(loss, (0, 1)))
    value, (of_filter, of_x) = slopes(FILTER, np.repeat(x[:1], 8, 0), d)
    sharded = jax.device_put(d, NamedSharding(mesh_of(AxisType.Explicit), P("channels")))
    assert_close(slopes(FILTER, x[0], sharded), (value, of_filter, of_x.sum(0)), 1e-7)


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


def test_a_policys_fused_gradient_under_vmap_over_an_explicit_mesh():
    f = rls.RLS(taps=2, forgetting=rls.NeuralForgetting(jax.random.key(0), 2), regularization=1.0)
    x, d = system(f, 20, channels=(8,))
    mesh = mesh_of(AxisType.Explicit)
    slope = jax.grad(lambda x, d: rls.log_evidence(f, x, d, backend="fused"))
    sharded = jax.device_put((x, d), NamedSharding(mesh, P("channels")))
    expected = jax.jit(jax.vmap(slope))(x, d)
    with jax.set_mesh(mesh):
        assert collectives(jax.vmap(slope), *sharded) == []
        assert_close(jax.jit(jax.vmap(slope))(*sharded), expected)


def test_the_code_for_a_gpu_inside_shard_map(monkeypatch):
    monkeypatch.setattr(cpu, "call", gpu.call)
    monkeypatch.setattr(gpu, "launch", launch_on_cpu)
    x, d = system(FILTER, 20, channels=(12,))
    sharded = jax.device_put((x, d), NamedSharding(mesh_of(AxisType.Explicit), P("channels")))
    errors = jax.jit(lambda x, d: rls.run(FILTER, x, d, backend="fused").error)
    assert_close(errors(*sharded), rls.run(FILTER, x, d).error)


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


def test_a_sharded_axis_is_pooled_as_a_whole():
    f = rls.RLS(taps=3, forgetting=Pooled())
    x, d = system(f, 20, channels=(2, 4))
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(jax.sharding.AxisType.Explicit,) * 2)
    expected = rls.run(f, x, d).error
    with jax.set_mesh(mesh):
        assert_close(rls.run(f, *jax.device_put((x, d), jax.P("a", "b"))).error, expected)
