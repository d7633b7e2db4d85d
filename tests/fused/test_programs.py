"""Random steps as kernels, against `lax.scan`: values, and derivatives in both modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rls_jax._backends.fused import cpu, gpu

from ..cases import SCALE, needs_native
from ..oracles import assert_close, draw
from .kernels import fused_scan, launch_on_cpu

SIZE = 3
OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b * a,
    lambda a, b: a * b - b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.maximum(a, b + 0.1),
    lambda a, b: jnp.where(a > 0.3, b, 0),
    lambda a, b: jnp.concatenate([a[:1], b[:-1]]),
    lambda a, b: a[::-1],
    lambda a, b: a.at[1].set(0),
    lambda a, b: jnp.triu(jnp.outer(a, b)) @ a,
    lambda a, b: jnp.cumsum(a) * b.mean(),
    lambda a, b: a * b[jnp.argmax(a + 1e-3 * np.arange(SIZE))],
    lambda a, b: jax.nn.softmax(a) + jnp.log1p(b * b),
    lambda a, b: jax.lax.stop_gradient(a) * jnp.sqrt(1 + b * b),
    lambda a, b: (lambda z: abs(z * z.conj() / (2 + 1j * z**2)) + z.imag)(
        jax.lax.complex(a, b) / 4
    ),
    lambda a, b: jax.lax.cond(a.sum() > 0.01, jnp.exp, jnp.negative, jnp.tanh(b)),
]


def random_step(rng):
    """Its carry may be passed on, swapped or never read, which an update in place must survive."""
    plan = [(rng.integers(len(OPERATIONS)), *rng.integers(6 + i, size=2)) for i in range(12)]
    kept, shown = rng.integers(18, size=3), rng.integers(18, size=2)
    kept[0] = rng.integers(3)

    def step(fixed, carry, sample):
        (vectors, count, flag), (gain, bias) = carry, fixed
        values = [*vectors, gain, jnp.where(flag, bias, -bias), sample[0] + sample[1]]
        for operation, a, b in plan:
            values.append(OPERATIONS[operation](values[a], values[b]))
        vectors = [values[i] if i < 6 else jnp.tanh(values[i]) / 2 for i in kept]
        return (vectors, count + 1, flag ^ (count % 3 == 0)), [values[i] for i in shown]

    return step


def plain_scan(step, *arguments):
    channels = max(len(a) for a in jax.tree.leaves(arguments))
    arguments = jax.tree.map(lambda a: jnp.broadcast_to(a, (channels, *a.shape[1:])), arguments)
    return jax.vmap(lambda f, c, s: jax.lax.scan(lambda *a: step(f, *a), c, s))(*arguments)


def assert_equals_the_scan(seed, channels, samples):
    rng = np.random.default_rng(seed)
    step = random_step(rng)
    fixed = draw(rng, (1, SIZE)), draw(rng, (channels, SIZE))
    vectors = [draw(rng, (n, SIZE)) for n in (1, channels, channels)]
    series = draw(rng, (channels, samples, SIZE)), draw(rng, (1, samples))
    point, flags = (fixed, vectors, series), rng.random(channels) < 0.5
    direction = jax.tree.map(lambda a: draw(rng, a.shape), point)

    def everything(scan):
        def function(fixed, vectors, series):
            carry, outputs = scan(step, fixed, (vectors, np.zeros(1, np.int32), flags), series)
            return (carry[0][seed % 3], outputs), carry[1:]

        def at(point):
            values, pullback, counts = jax.vjp(function, *point, has_aux=True)
            return values, counts, pullback(values), jax.jvp(function, point, direction, True)[1]

        return jax.jit(at)(point)

    assert_close(everything(fused_scan), everything(plain_scan), 1e-9, scale=1)


# Lanes, warps and blocks of time that are full, and that are not.
SHAPES = [(1, 70), (2, 1), (5, 33), (16, 32), (37, 64), (70, 7)]


@pytest.mark.parametrize("seed", range(6 * SCALE))
def test_a_random_program(seed):
    assert_equals_the_scan(seed, *SHAPES[seed % len(SHAPES)])


@pytest.mark.slow
def test_more_random_programs():
    for seed in range(100, 130):
        assert_equals_the_scan(seed, *SHAPES[seed % len(SHAPES)])


@needs_native
@pytest.mark.parametrize("shape", [(1, 70), (37, 33)])
def test_a_random_program_in_the_code_for_a_gpu(shape, monkeypatch):
    monkeypatch.setattr(cpu, "call", gpu.call)
    monkeypatch.setattr(gpu, "launch", launch_on_cpu)
    assert_equals_the_scan(sum(shape), *shape)


def test_an_infinite_slope_that_no_result_needs_makes_no_nan():
    def step(_, carry, x):
        return (carry[0] + x, carry[1] + jnp.sqrt(x)), carry[0] * x

    def loss(scan, x):
        return scan(step, (), (jnp.zeros(1), jnp.zeros(1)), x)[1].sum()

    x = np.array([[1.0, 0, 2]])
    assert_close(jax.jit(jax.grad(lambda x: loss(fused_scan, x)))(x), np.array([[2.0, 3, 1]]))
