"""Programs for accelerators, as far as they can be read without one."""

import re

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from jax.extend.core import jaxprs_in_params

import rls_jax as rls
from rls_jax._learning import descent
from rls_jax._learning.objective import Batch, Objective, differentiate
from rls_jax._learning.parameters import coordinates_of

from ..cases import CASES
from ..oracles import system

FILTER = rls.RLS(taps=3, forgetting=0.95)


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
        memory, batch = optimizer.init(free), Batch(x, d)
        step = descent.update(objective, optimizer, free, None, memory, batch, found.values, slope)
        return rls.run(filter, x, d).error, gradient, step[0]

    assert_portable(everything, free, x, d)


# The loop of `RidgeRLS` is its guard, and turns only where a factorization has failed.
@pytest.mark.parametrize(
    "filter",
    [case.filter for case in CASES if type(case.filter) is not rls.RidgeRLS],
    ids=lambda f: f.name,
)
def test_no_step_holds_a_loop(filter):
    x, d = system(filter, 1)
    exported = jax.export.export(jax.jit(lambda *a: filter.step(*a)), platforms=["cuda"])
    assert "stablehlo.while" not in exported(filter.init(), x[0], d[0]).mlir_module()


def rounded_products(jaxpr):
    """Where those were written that a GPU would round to TF32, in any branch."""
    for equation in jaxpr.eqns:
        multiplies = equation.primitive.name in ("dot_general", "conv_general_dilated")
        if multiplies and equation.params["precision"] != (jax.lax.Precision.HIGHEST,) * 2:
            yield str(equation)
        for inner in jaxprs_in_params(equation.params):
            yield from rounded_products(inner)


def by_run(f, backend="scan", samples=64, **options):
    def readings(x, d):
        out = rls.run(f, x, d, backend=backend, **options)
        evidence = rls.log_evidence(f, x, d, backend=backend)
        return out.error, out.weights, evidence, out.standard_errors if type(f) is rls.RLS else 0.0

    return pytest.param(readings, system(f, samples, channels=(2,)), id=f"{f.name}-{backend}")


def by_policy(policy):
    return by_run(rls.RLS(taps=3, forgetting=policy, regularization=1.0))


def by_smoothing(f):
    def readings(x, d):
        out = rls.smooth(f, x, d, backend="scan")
        return out.weights, out.standard_errors

    return pytest.param(readings, system(f, 40), id=f"smooth {f.name}")


def estimators(x, d):
    column = x[:3].at[0].set(9)
    descent = rls.steepest_descent(column, d[:3], step_size=0.1, steps=3)
    return rls.least_squares(x, d, taps=3)[:4], rls.wiener(column, d[:3], 1.0), descent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "data"),
    [
        *(by_run(case.filter, history=8) for case in CASES),
        by_run(FILTER, "parallel"),
        by_run(rls.RLS(inputs=2, outputs=2, horizon=3, regularization=1.0)),
        by_run(rls.Kalman(taps=2, transition=np.eye(2), horizon=2)),
        by_policy(rls.PerWeight([0.9, 1, 1])),
        by_policy(rls.FortescueForgetting(information=1.0)),
        by_policy(rls.GradientForgetting()),
        by_policy(POLICY.forgetting),
        by_policy(rls.RecurrentForgetting(jax.random.key(0), axis_names="bins")),
        by_smoothing(FILTER),
        by_smoothing(rls.Kalman(taps=2)),
        (estimators, system(FILTER, 20)),
    ],
)
def test_every_product_is_in_full_precision(function, data):
    def with_gradient(*data):
        results, pullback = jax.vjp(function, *data)
        return pullback(results)

    assert not list(rounded_products(jax.make_jaxpr(with_gradient)(*data).jaxpr))


def test_a_windows_gradient_makes_no_call_for_each_channel():
    f = rls.SlidingWindowRLS(taps=2, window=200)
    x, d = system(f, 1)
    step = jax.jit(jax.grad(lambda x: f.step(f.init(), x, d[0])[1].posterior_error))
    text = jax.export.export(step, platforms=["cuda"])(x[0]).mlir_module()
    rows = re.findall(r"geqrf.*?\(tensor<(\d+)x", text)
    assert rows
    assert max(map(int, rows)) <= 128


def test_native_takes_data_on_the_cpu_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    x, d = jax.device_put(system(FILTER, 11), jax.devices("cpu")[0])
    errors = jax.jit(lambda x, d: rls.run(FILTER, x, d, backend="native").error)
    assert "rls_jax_solve" in errors.lower(x, d).as_text()


@pytest.mark.parametrize("f", [FILTER, POLICY, rls.SlidingWindowRLS(taps=2, window=9)])
def test_native_refuses_other_devices(f):
    errors = jax.jit(lambda x: rls.run(f, x, x, backend="native").error)
    with pytest.raises(ValueError, match="only on a CPU"):
        jax.export.export(errors, platforms=["cuda"])(np.ones(50))
