"""Programs for devices that we do not have."""

import re

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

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
