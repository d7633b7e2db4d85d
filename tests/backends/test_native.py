"""The kernels against the reference. CI runs this on each instruction set too, and sanitized."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import rls_jax as rls
from rls_jax._backends import select
from rls_jax._backends.native import calls, library, operands
from rls_jax._inputs.request import validate

from ..cases import needs_native
from ..oracles import assert_close, draw, each_leaf_alone, inner, system

pytestmark = needs_native

# Sizes on both sides of every register width, so that each layout of the lanes has a ragged edge.
AWKWARD = [
    (rls.RLS(taps=1), 3, np.float64),
    (rls.RLS(taps=7), 37, np.float32),
    (rls.RLS(taps=37, regularization=1.0), 1, np.float32),
    (rls.RLS(inputs=19, regularization=0.5), 1, np.complex128),
    (rls.RLS(inputs=3), 17, np.float64),
    (rls.RLS(taps=6, inputs=3, regularization_floor=2.0), 2, np.float64),
    (rls.RLS(taps=2, inputs=5, regularization=1.0), 33, np.complex64),
    (rls.LatticeRLS(taps=1), 2, np.float64),
    (rls.LatticeRLS(taps=67, forgetting=0.999, regularization=5.0), 1, np.float32),
    (rls.LatticeRLS(taps=21, regularization_floor=2.0), 1, np.complex128),
    (rls.LatticeRLS(taps=9, regularization=1.0), 35, np.complex64),
    (rls.Kalman(taps=9, inputs=2, initial_variance=1.0, gaps="skip"), 1, np.complex128),
    (rls.Kalman(inputs=5, initial_variance=1.0, gaps="skip"), 19, np.float32),
    (rls.LMS(taps=35), 1, np.complex64),
    (rls.NLMS(taps=6, inputs=3), 21, np.float64),
]


def rough_data(filter, channels, dtype, samples=300):
    """With a late start, a gap in x, gaps in d and a long silence."""
    x, d = system(filter, samples, dtype, (channels,))
    x[0, :3], x[0, 130], d[-1, [60, 127, 128]] = 0, np.nan, np.nan
    x[-1, 170:260] = 0
    return x, d


def described(value):
    return getattr(value, "name", None) or getattr(value, "__name__", None)


@pytest.mark.parametrize(("filter", "channels", "dtype"), AWKWARD, ids=described)
def test_equals_the_reference_at_awkward_sizes(filter, channels, dtype):
    x, d = rough_data(filter, channels, dtype)
    native, reference = (rls.run(filter, x, d, backend=name) for name in ("native", "reference"))
    assert_close(native, reference, 1e-9 if np.finfo(dtype).bits == 64 else 1e-4)


@pytest.mark.parametrize(
    ("filter", "channels", "dtype", "every"),
    [
        (rls.RLS(taps=5, outputs=3), 19, np.float64, 1),
        (rls.RLS(inputs=19, outputs=67, regularization=0.5), 1, np.float32, 7),
        (
            rls.RLS(inputs=3, outputs=5, forgetting=rls.PerWeight([0.9, 0.99, 1])),
            1,
            np.complex128,
            1,
        ),
        (rls.RLS(taps=2, inputs=2, outputs=2, gaps="elapse"), 9, np.complex128, 40),
        (rls.RidgeRLS(taps=7, inputs=3, outputs=19), 1, np.complex128, 3),
        (rls.RidgeRLS(inputs=11, outputs=5), 35, np.float32, 1),
        (rls.Kalman(taps=19, initial_variance=1.0, gaps="elapse"), 1, np.complex128, 1),
        (rls.Kalman(inputs=5, initial_variance=1.0, gaps="skip"), 19, np.float32, 33),
        (rls.NLMS(taps=19), 1, np.float64, 2),
    ],
    ids=described,
)
def test_readings_equal_the_references(filter, channels, dtype, every):
    x, d = rough_data(filter, channels, dtype)
    query = draw(np.random.default_rng(1), (channels, 300, filter.size), dtype)
    query[0, 20, 1] = np.nan
    native, reference = (
        rls.run(filter, x, d, query=query, history=every, backend=name)
        for name in ("native", "reference")
    )
    assert_close(native, reference, 1e-9 if np.finfo(dtype).bits == 64 else 1e-4)


@pytest.mark.parametrize(
    ("filter", "channels", "dtype"),
    [
        (
            rls.RLS(taps=2, outputs=9, forgetting=0.9, initial_weights=np.ones((9, 2))),
            1,
            np.complex128,
        ),
        (rls.RLS(inputs=3, outputs=5, forgetting=rls.PerWeight([0.8, 0.9, 1])), 1, np.float64),
        (rls.RidgeRLS(taps=2, inputs=2, outputs=2), 11, np.complex128),
        (rls.RLS(taps=3, inputs=2, forgetting=0.9, regularization_floor=0.3), 11, np.complex128),
        (rls.RLS(inputs=5, forgetting=0.9, regularization=0.1), 1, np.float64),
        (rls.RLS(taps=11, forgetting=0.9, initial_weights=np.ones(11)), 1, np.complex128),
        (rls.RLS(taps=2, inputs=5, forgetting=0.9), 1, np.float64),
        (rls.LatticeRLS(taps=5, forgetting=0.9, regularization_floor=0.3), 11, np.complex128),
        # With no δ so many taps start ill-conditioned, and the orders of the sums show at 1e-6.
        (rls.LatticeRLS(taps=19, forgetting=0.9, regularization=1e-6), 1, np.float64),
        (rls.LatticeRLS(taps=3, forgetting=0.9), 1, np.float64),
    ],
    ids=described,
)
def test_every_derivative_equals_the_references(filter, channels, dtype):
    rng = np.random.default_rng(0)
    x, d = rough_data(filter, channels, dtype)
    factors = rng.uniform(0.85, 0.95, d.shape[:2]) if channels > 1 else None
    x[0, 3:12] *= 0.01  # An onset follows.
    weights = rng.uniform(0.5, 2, d.shape[:2]) * (np.arange(300) % 50 != 40)
    point = jax.tree.map(
        np.asarray, (filter, x, d, factors, weights if filter.weighs_rows else None)
    )

    def outputs(point, backend):
        f, x, d, factors, weights = point
        problem = validate(f, x, d, forgetting=factors, sample_weight=weights).problem()
        # With no handover in plain JAX, these are `step` and the kernels alone.
        solve = select.solver(select.Setting(backend, on_cpu=True, kernels=backend == "native"))
        if backend == "native":  # So that the gradients pass through a state.
            first = solve(problem.during(0, 150))
            later = problem.during(150, None)._replace(state=first.state)
            solution = first.then(solve(later))
        else:
            solution = solve(problem)
        # A few variances are huge. As logarithms they do not drown the others.
        variance = solution.signals.variance
        signals = solution.signals._replace(
            variance=jnp.log(jnp.where(variance < np.inf, variance, 1))
        )
        leaves = jax.tree.leaves((signals, solution.state))
        return [
            jnp.where(jnp.isnan(a), 0, a) for a in leaves if jnp.issubdtype(a.dtype, jnp.inexact)
        ]

    @functools.partial(jax.jit, static_argnums=2)
    def pushed(point, tangent, backend):
        return jax.jvp(lambda p: outputs(p, backend), (point,), (tangent,))[1]

    @jax.jit
    def pulled(point, cotangent):
        return jax.vjp(lambda p: outputs(p, "native"), point)[1](cotangent)[0]

    def random_like(tree):
        return jax.tree.map(lambda a: draw(rng, a.shape, a.dtype), tree)

    tangent = random_like(point)
    expected = pushed(point, tangent, "reference")
    assert_close(pushed(point, tangent, "native"), expected, 1e-7)

    # Until a signal sets in, `step` drops its zeros, and the handover gives them the gradient of
    # least squares. tests/test_gradients.py has that.
    tangent[1][0, :3] = 0
    cotangent = random_like(expected)
    gradient = pulled(point, cotangent)
    for part in each_leaf_alone(tangent):
        expected = inner(cotangent, pushed(point, part, "reference"))
        np.testing.assert_allclose(inner(gradient, part), expected, 1e-7)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_gradient_equals_the_references_while_the_guard_acts(kind):
    x, d = system(kind(taps=3), 120)
    if kind is rls.RLS:  # While x is constant, the later taps fade until they are held.
        x[20:100] = 1
    else:  # At a step of 200 dB the floor binds, although nothing is rounding noise.
        x[:100] *= 1e-10

    def loss(forgetting, x, backend):
        # A floor that never binds keeps the kernel on its rotations. Its handover would give the
        # derivative of least squares, and not that of the guard's rules, which `step` has.
        f = kind(taps=3, forgetting=forgetting, regularization=1e-20, regularization_floor=1e-300)
        out = rls.run(f, x, d, backend=backend)
        return jnp.log(out.variance[-18:]).sum() + (out.error[-15:] ** 2).sum(), out.guarded

    native, reference = (
        jax.grad(loss, (0, 1), has_aux=True)(0.5, x, b) for b in ("native", "reference")
    )
    assert native[1] == reference[1] > 0
    assert_close(native[0], reference[0], 1e-6)


@pytest.mark.parametrize(
    ("kind", "dtype"), [(rls.RLS, np.complex128), (rls.LatticeRLS, np.float64)]
)
@pytest.mark.slow
def test_second_derivatives_in_both_modes(kind, dtype):
    x, d = system(kind(taps=2), 8, dtype)

    @jax.jit
    def errors(forgetting, x):
        return rls.run(
            kind(taps=2, forgetting=forgetting, regularization=1.0), x, d, backend="native"
        ).error

    check_grads(errors, (jnp.array(0.9), jnp.asarray(x)), order=2, eps=1e-6)


def test_jacobians_map_over_tangents_and_cotangents():
    x, d = system(rls.RLS(taps=2), 6)

    def errors(forgetting, x, backend):
        return rls.run(rls.RLS(taps=2, forgetting=forgetting), x, d, backend=backend).error

    expected = jax.jacfwd(errors, (0, 1))(0.9, x, "reference")
    assert_close(jax.jacfwd(errors, (0, 1))(0.9, x, "native"), expected)
    assert_close(jax.jacrev(errors, (0, 1))(0.9, x, "native"), expected)
    assert_close(jax.jacrev(errors)(0.9, x, "native"), expected[0])


def test_nested_vmap_and_gradients_are_single_kernel_calls():
    def evidence(forgetting, x):
        return rls.log_evidence(rls.RLS(taps=4, forgetting=forgetting), x, x)

    def calls_and_loops(function):
        text = jax.jit(function).lower(jnp.full(3, 0.9), jnp.ones((5, 100))).as_text()
        return text.count(f"@{library.SOLVE}"), text.count("stablehlo.while")

    def nested(function):
        return jax.vmap(jax.vmap(function, (None, 0)), (0, None))

    assert calls_and_loops(nested(evidence)) == (1, 0)
    assert calls_and_loops(nested(jax.grad(evidence))) == (2, 0)
    assert calls_and_loops(nested(jax.grad(evidence, (0, 1)))) == (2, 0)


def test_a_stream_changes_back_end_midway():
    f = rls.LatticeRLS(taps=6)
    x, d = system(f, 90)
    state, errors = None, []
    for start, backend in (0, "native"), (30, "reference"), (60, "native"):
        out = rls.run(f, x[start : start + 30], d[start : start + 30], state=state, backend=backend)
        state, errors = out.state, [*errors, out.error]
    assert_close(np.concatenate(errors), rls.run(f, x, d).error, 1e-10)


@pytest.mark.parametrize(
    ("filter", "dtype"),
    [(rls.RLS(taps=37), np.float32), (rls.RLS(taps=3, inputs=7), np.complex128)],
    ids=described,
)
def test_rls_gives_the_same_bits_alone_in_a_batch_shared_and_in_chunks(filter, dtype):
    x, d = rough_data(filter, 1, dtype)
    x[0, 20:60] *= 1e-4
    alone = rls.run(filter, x, d, backend="native")
    targets = np.repeat(d, 64, 0)
    for inputs in x, np.repeat(x, 64, 0):
        many = rls.run(filter, inputs, targets, backend="native")
        assert_close(jax.tree.map(lambda a: a[-1:], many), alone, 0)
    first = rls.run(filter, x[:, :101], d[:, :101], backend="native")
    rest = rls.run(filter, x[:, 101:], d[:, 101:], state=first.state, backend="native")
    assert_close(rest.state, alone.state, 0)


THREADS = """
import jax, numpy as np, rls_jax as rls
x, d = np.random.default_rng(0).standard_normal((2, 20, 500), np.float32)
for f in rls.RLS(taps=20), rls.LatticeRLS(taps=200), rls.Kalman(taps=20), rls.NLMS(taps=200):
    print(np.asarray(rls.run(f, x, d).error).view(np.uint32).sum())
"""


def test_the_size_of_the_thread_pool_changes_no_bit(capsys):
    # XLA's pool has at least a thread for each device.
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "128"}
    many = subprocess.check_output([sys.executable, "-c", THREADS], env=environment, text=True)
    exec(THREADS, {})
    assert capsys.readouterr().out == many


def test_no_channels():
    out = rls.run(rls.RLS(taps=3), np.ones((0, 5)), np.ones((0, 5)), backend="native")
    assert out.error.shape == (0, 5)
    assert out.weights.shape == (0, 3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda call: call["attributes"].update(taps=5), "wrong size"),
        (lambda call: call["attributes"].update(taps=-1), "out of range"),
        (lambda call: call["attributes"].update(kind=9), "unknown filter"),
        (lambda call: call["attributes"].update(outputs=0), "outputs are out of range"),
        (lambda call: call["attributes"].update(every=2), "wrong size"),
        (lambda call: call["buffers"].pop(), "too few"),
        (lambda call: call["buffers"].append(jnp.zeros((2, 1))), "too many"),
        (lambda call: call["buffers"].__setitem__(0, jnp.zeros((3, 10))), "do not broadcast"),
        (lambda call: call["buffers"].__setitem__(0, jnp.zeros(10)), "number of axes"),
        (lambda call: call["buffers"].__setitem__(0, jnp.zeros((2, 10), "f4")), "wrong type"),
        (lambda call: call["buffers"].__setitem__(-1, jnp.full((1, 1), 11, "i4")), "length"),
    ],
)
def test_kernels_check_every_shape_themselves(damage, message):
    assert rls.native_instruction_set()
    problem = validate(rls.RLS(taps=4), np.ones((2, 10)), np.ones((2, 10))).problem()
    layout, buffers = operands.layout_of(problem), operands.inputs(problem)
    shapes = map(calls._output_shapes(problem, (2,))[1].get, layout.outputs)
    results = [jax.ShapeDtypeStruct((2, s.size // 2), s.dtype) for s in shapes]
    results.append(jax.ShapeDtypeStruct((2, 2), jnp.int32))
    call = {
        "buffers": [*map(buffers.get, layout.inputs), jnp.full((1, 1), 10, jnp.int32)],
        "attributes": {"kind": 0, "mode": 0, "taps": 4, "inputs": 1, "outputs": 1}
        | {"every": 0, "horizon": 1, "elapse": 0, "exact_error": 1},
    }
    damage(call)
    attributes = {name: np.int64(value) for name, value in call["attributes"].items()}
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(
            jax.ffi.ffi_call(library.SOLVE, results)(*call["buffers"], **attributes)
        )


@pytest.mark.parametrize(
    ("filter", "reason"),
    [
        (rls.ConventionalRLS(taps=2), "no kernel for ConventionalRLS"),
        (rls.Kalman(taps=2, transition=np.eye(2)), "transition"),
    ],
)
def test_native_says_why_not(filter, reason):
    with pytest.raises(ValueError, match=reason):
        rls.run(filter, np.ones(5), np.ones(5), backend="native")
