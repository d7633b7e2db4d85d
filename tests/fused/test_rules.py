"""Each rule against JAX's own primitive."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from rls_jax._backends.fused import rules, unroll
from rls_jax._backends.fused.graph import UnsupportedError
from rls_jax._batching import batched_like
from rls_jax._linalg import one_at_a_time
from rls_jax._prefix import running_sum

from ..oracles import assert_close, draw
from .kernels import as_kernel

FLOATS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def extremes(dtype):
    """None is subnormal, since those count as zero on a CPU."""
    if np.dtype(dtype).kind in "iu":
        info = np.iinfo(dtype)
        return np.array([0, 1, -1, 2, -2, 7, -7, 40, 100]).astype(dtype), [info.min, info.max]
    info = np.finfo(dtype)
    sizes = [0, 1e-20, 0.49999997, 0.5, 1, 1.5, 2, 2.5, 3, 88.5, 700, 1e20, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype), [info.tiny, info.max, -info.max]


def pairs(dtype):
    values = np.append(*(np.array(a, dtype) for a in extremes(dtype)))
    return np.array(list(itertools.product(values, repeat=2))).T


def assert_same(found, expected, ulps=0):
    """NaN for NaN. What is subnormal may be zero."""
    for name in expected:
        a, b = np.asarray(found[name]), np.asarray(expected[name])
        assert (a.shape, a.dtype) == (b.shape, b.dtype), name
        if b.dtype.kind not in "fc":
            np.testing.assert_array_equal(a, b, name)
            continue
        info = np.finfo(b.dtype)
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(a, b, ulps * info.eps, 4 * info.tiny, err_msg=name)


def compare(function, *arrays, ulps=0):
    with jax.default_device(jax.devices("cpu")[0]):  # On a GPU, `argmax` may take any of two NaN.
        expected = jax.jit(jax.vmap(function))(*arrays)
    assert_same(as_kernel(function)(*arrays), expected, ulps)


def named(names, *operands):
    return {name: getattr(lax, name)(*operands) for name in names.split()}


def exact(a, b):
    unary = named("neg abs sign square", a) | {"clamp": lax.clamp(-abs(b), a, abs(b))}
    casts = {str(t): a.astype(t) for t in (bool, "i1", "u1", "i4", "u4", "i8", "f4", "f8")}
    zero = {"times 0": a * 0, "plus 0": a + 0, "times 1": a * 1, "max 1": jnp.maximum(1, a)}
    return named("add sub mul max min lt le gt ge eq ne", a, b) | unary | casts | zero


def on_floats(a, b):
    rounded = {"away": lax.round(a), "even": jnp.round(a), "bits": jnp.copysign(a, b)}
    return exact(a, b) | named("floor ceil is_finite", a) | rounded


def on_integers(a, b):
    bits = named("bitwise_and bitwise_or bitwise_xor shift_right_arithmetic div rem", a, b)
    flags = {"flags": ~(a < b) ^ ((a > 0) | (b > 0) & (a != 1)), "either": lax.max(a > 0, b > 0)}
    return exact(a, b) | bits | flags | {"not": ~a, "cube": a**3}


@FLOATS
def test_arithmetic_on_floats_is_exact(dtype):
    compare(on_floats, *pairs(dtype))


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
def test_arithmetic_on_integers_is_exact(dtype):
    compare(on_integers, *pairs(dtype))


def test_unsigned_integers():
    def function(a, b):
        return named("add div rem lt ge max", a, b) | {"f": a.astype("f4"), "i": a.astype("i8")}

    compare(function, *pairs(np.uint32))


ELEMENTARY = {
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "tanh": np.tanh,
    "logistic": scipy.special.expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
}


def elementary(a):
    return named(" ".join(ELEMENTARY), a)


@FLOATS
def test_elementary_functions_are_right_to_a_few_ulps_over_the_whole_range(dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = np.exp(rng.uniform(np.log(info.tiny), np.log(info.max), 4000))
    near = rng.standard_normal((4, 2000)) * np.array([[1], [10], [100], [1e-4]])
    a = np.concatenate([pairs(dtype)[1, :30], sizes, -sizes, *near, 1 + near[3], near[3] - 1])
    a = a.astype(dtype)
    found = as_kernel(elementary)(a)
    with np.errstate(all="ignore"):
        expected = {name: f(a.astype(float)).astype(dtype) for name, f in ELEMENTARY.items()}
    # These two round an exponent, which is up to 700 times the error of its result.
    tails = {name: expected.pop(name) for name in ("erfc", "exp2")}
    assert_same(found, tails, 1000 if dtype is np.float64 else 100)
    assert_same(found, expected, 4)
    assert_same(*({"erfc": np.asarray(b["erfc"])[abs(a) < 2]} for b in (found, tails)), 16)


@FLOATS
def test_quotients_and_powers(dtype):
    def function(a, b):
        return {"div": a / b, "pow": a**b, "whole": lax.pow(a, jnp.int32(3)), "inverse": a**-2}

    a, b = pairs(dtype)
    found = as_kernel(function)(a, b)
    with np.errstate(all="ignore"):
        powers, others = {"pow": a**b, "whole": a**3}, {"div": a / b, "inverse": 1 / (a * a)}
    assert_same(found, powers, 1000 if dtype is np.float64 else 1)
    assert_same(found, others, 2)


def on_complex(a, b):
    parts = {"made": lax.complex(a.imag, b.real), "cast": a.real.astype(a.dtype), "cube": a**-3}
    both = jnp.stack([a, b, a - b])
    sums = {"sum": both.sum(), "dot": both @ both, "prod": both.prod(), "cum": both.cumprod()}
    unary = named("neg abs sign square real imag conj", a) | {"flag": a.astype(bool)}
    return named("add sub mul div eq ne", a, b) | unary | parts | sums


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_numbers(dtype):
    a, b = draw(np.random.default_rng(0), (2, 50), dtype)
    compare(on_complex, a, b, ulps=50)
    # Squares of these would leave the range. Where JAX gives no finite number, nor does a kernel.
    big = np.finfo(dtype).max ** 0.75
    parts = 0, 1, big, -1 / big, np.inf, np.nan
    values = np.array(list(itertools.starmap(complex, itertools.product(parts, repeat=2))), dtype)
    a, b = np.array(list(itertools.product(values, values[np.isfinite(values)]))).T

    def function(a, b):
        results = {"div": a / b, "abs": abs(a), "mul": a * b}
        return jax.tree.map(lambda c: jnp.where(jnp.isfinite(c), c, jnp.nan), results)

    compare(function, a, b, ulps=8)


def moves(a):
    cube, flat = a.reshape(2, 3, 2), a.ravel()
    return {
        "permuted": lax.reshape(cube, (4, 3), (2, 0, 1)),
        "transposed": cube.transpose(1, 2, 0)[::-1, :, 1:2].squeeze(2),
        "strided": lax.slice(a, (0, 1), (3, 4), (2, 2)),
        "padded": lax.pad(a, a[0, 0], [(1, -1, 2), (-2, 3, 1)]),
        "joined": jnp.stack([jnp.concatenate([a, a[:0], -a], 0), jnp.tile(a, (2, 1))], 1),
        "split": jnp.split(flat, [0, 5, 7])[2] + jnp.unstack(cube, axis=1)[1][0],
        "broadcast": lax.broadcast_in_dim(a[:, :1], (2, 3, 5), (1, 2)),
        "triangle": jnp.triu(a, 1) + jnp.eye(3, 4),
        "unchanged": lax.optimization_barrier(
            batched_like(lax.stop_gradient(lax.copy_p.bind(a)), a)
        ),
        "named": checkpoint_name(a, "a"),
    }


def reductions(a):
    found = {f: getattr(a, f)(1) for f in ("sum", "prod", "max", "min", "argmax", "argmin")}
    found |= {f: getattr(lax, f)(a, 1, True) for f in ("cumsum", "cumprod", "cummax", "cummin")}
    cube, constant = a.reshape(2, 3, 2), np.tri(4)
    return found | {
        "flags": jnp.stack([(a > 0).any(0), (a > 0).all(0), (a[:0] > 0).all(0)]),
        "nothing": a[:, :0].sum(1) + a[:, :0] @ a[0, :0],
        "running": running_sum(abs(jnp.nan_to_num(a, posinf=0, neginf=0)).ravel()),
        "batched": jnp.einsum("ijk,kli->kjl", cube, cube),
        "with zeros": a @ constant,
    }


def indexed(a, index):
    """Some of these indices are out of range."""
    found, rows = {}, a[:2] + 1
    for name, i in ("known", np.array([2, -7], np.int32)), ("data", index):
        found[name, "slice"] = lax.dynamic_slice(a, (i[0], i[1]), (2, 2))
        found[name, "update"] = lax.dynamic_update_slice(a, rows[:, :3], (i[1], i[0]))
        found[name, "along"] = jnp.take_along_axis(a[:2], i[:, None], 1)
        for mode in "fill", "clip":
            found[name, mode] = a.at[:, i].get(mode=mode), a.at[i, i[::-1]].get(mode=mode)
            changes = [
                getattr(a.at[i], f)(rows, mode=mode) for f in ("add", "subtract", "multiply")
            ]
            found[name, mode, "scatter"] = *changes, a.at[i[:1], 1:].set(5.0, mode=mode)
    return {str(path): leaf for path, leaf in jax.tree.leaves_with_path(found)}


def control(a, index):
    def backwards(total, row):
        return total * a[0, 0] + row, total.sum()

    branches = jnp.negative, jnp.square, lambda b: b + a[1, 1]
    total, sums = lax.scan(backwards, a[0], a, reverse=True)
    return {
        "scan": jnp.append(total, sums),
        "switch": lax.switch(index[0], branches, a),
        "select": lax.select_n(abs(index[0]) % 3, a, -a, a * a),
        "while": lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * a), (0, a))[1],
        "calls": jax.checkpoint(jax.nn.relu)(one_at_a_time(jnp.negative)(a)),
        "slope": jax.grad(lambda b: (b * b).sum() + b.max())(a),
    }


def matrices(holes=False):
    rng = np.random.default_rng(0)
    a = rng.integers(-4, 5, (40, 3, 4)).astype(float)  # Every order of summing is exact.
    a[rng.random(a.shape) < 0.1 * holes] = np.nan
    a[rng.random(a.shape) < 0.1 * holes] = np.inf
    return a, rng.integers(-5, 6, (40, 2), np.int32)


@pytest.mark.parametrize("function", [moves, reductions])
def test_arrays(function):
    compare(function, matrices(holes=True)[0])


@pytest.mark.parametrize("function", [indexed, control])
def test_what_depends_on_an_index(function):
    compare(function, *matrices())


# The primitives that only newer versions of JAX have.
NEWER = {
    "one_minus_square": lambda a: jax.grad(jnp.tanh)(a),
    "polynomial": lambda a: jnp.polyval(jnp.stack([a, 2 * a, 3 - a]), a),
    "fmuladd": lambda a: getattr(lax, "fmuladd", lambda a, b, c: a * b + c)(a, a, 1 + a),
    "log2": jnp.log2,
}


def test_newer_primitives():
    compare(lambda a: {name: f(a) for name, f in NEWER.items()}, np.arange(5) / 4, ulps=4)


def test_no_rule_is_left_out(monkeypatch):
    seen, apply = set(), unroll._apply

    def spy(graph, equation, operands):
        seen.add(equation.primitive.name)
        return apply(graph, equation, operands)

    monkeypatch.setattr(unroll, "_apply", spy)
    real, whole, (a, index) = np.ones(1), np.ones(1, int), matrices()
    for function, *arguments in [
        (on_floats, real, real),
        (on_integers, whole, whole),
        (on_complex, 1j * real, 1j * real),
        (lambda a: (elementary(a), a**a), real),
        (lambda a, i: (moves(a), reductions(a), indexed(a, i), control(a, i)), a, index),
    ]:
        jax.eval_shape(as_kernel(function), *arguments)
    # The first three leave their operand as it is, on a mesh. Older JAX slices to unstack.
    assert set(rules.RULES) - seen <= {"pvary", "reshard", "sharding_constraint", "unstack", *NEWER}


ACTIVATIONS = """relu relu6 sigmoid softplus sparse_plus soft_sign silu log_sigmoid leaky_relu elu
hard_sigmoid hard_silu hard_tanh celu selu gelu glu squareplus mish softmax log_softmax standardize
logsumexp"""


def test_the_usual_activations_and_their_gradients():
    functions = [getattr(jax.nn, name) for name in ACTIVATIONS.split()]
    functions.append(functools.partial(jax.nn.gelu, approximate=False))

    def both(a):
        pullbacks = [jax.vjp(f, a) for f in functions]
        return [(value, pullback(value)) for value, pullback in pullbacks]

    a = 3 * draw(np.random.default_rng(0), (50, 4))
    assert_close(as_kernel(both)(a), jax.jit(jax.vmap(both))(a), 1e-12, scale=1)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.sort, "`sort`"),
        (lambda a: jnp.exp(1j * a.astype(complex)), "`exp` of complex"),
        (lambda a: a % 2, "`rem` of floats"),
        (lambda a: a.astype(jnp.bfloat16), "bfloat16"),
        (lambda a: lax.while_loop(lambda b: b[0] < 9, jnp.square, a), "`while`"),
        (lambda a: jnp.ones((2000, 2000)) * a[0], "too large"),
    ],
)
def test_what_cannot_be_unrolled_is_named(function, cause):
    with pytest.raises(UnsupportedError, match=cause):
        as_kernel(function)(np.ones((1, 3)))
