"""Each rule for a derivative on its own. tests/test_transformations.py has them in use."""

import functools
import inspect
import itertools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls
from rls_jax import _estimators, _linalg, _math, _minimum_norm
from rls_jax._backends import derivatives
from rls_jax._backends.rls import moments
from rls_jax._filters import ridge
from rls_jax._smoothing import kalman

from .oracles import assert_close, draw

SIZE = 3


def gram(a):
    return a.conj().T @ a


# Each takes matrices, from which it makes the arguments that the rule is for.
RULES = {
    "reciprocal": lambda a: _math.reciprocal(a.real),
    "qr": _linalg.qr,
    "invert_upper": _linalg.invert_upper,
    "_eigh": lambda a: _estimators._eigh(gram(a))[0],
    "_compress": lambda a: gram(kalman._compress(jnp.vstack([a, a * a]))[1]),
    "_factor_at_once": lambda a, b: ridge._factor_at_once(gram(a), abs(b[0])),
    "solve_minimum_norm": lambda a, b: _minimum_norm.solve_minimum_norm(a, b[0], abs(b[1, 0]))[:2],
}
# These swap whole methods, or need a filter's state.
IN_THE_CONTRACT = {"solve", "as_function_of", "_backwards_in_place"}


def test_no_rule_is_left_out():
    source = "".join(path.read_text("utf-8") for path in Path(rls.__file__).parent.rglob("*.py"))
    assert sorted(re.findall(r"(\w+)\.def[jv][vj]p", source)) == sorted({*RULES, *IN_THE_CONTRACT})


@pytest.mark.parametrize("name", RULES)
def test_two_derivatives_of_a_compiled_vmap_equal_central_differences(name):
    rng, count = np.random.default_rng(0), len(inspect.signature(RULES[name]).parameters)
    for mapped in range(count):  # Along the last axis, beside an argument that is shared.
        axes = [2 if i == mapped else None for i in range(count)]
        point, direction = (
            [draw(rng, (SIZE,) * (3 if axis else 2), complex) for axis in axes] for _ in range(2)
        )
        function = jax.jit(jax.vmap(RULES[name], axes))

        def along(h, function=function, point=point, direction=direction):
            return function(*(a + _math.scale(b, h) for a, b in zip(point, direction, strict=True)))

        def first(h, along=along):
            return jax.jvp(along, (h,), (1.0,))

        both = jax.jit(lambda h, first=first: jax.jvp(first, (h,), (1.0,)))
        ahead, behind = (jax.device_get(both(h)[0]) for h in (1e-6, -1e-6))
        assert_close(both(0.0)[1], jax.tree.map(lambda a, b: (a - b) / 2e-6, ahead, behind), 1e-5)


@pytest.mark.parametrize(
    "axes", [a for a in itertools.product([None, 0, 1], repeat=2) if a != (None,) * 2]
)
@pytest.mark.parametrize("swapped", [False, True])
def test_two_methods_may_leave_a_mapped_axis_in_different_places(axes, swapped):
    def by_entries(pair):
        return 2 * pair[0]

    def by_a_matrix(pair):
        return (2 * jnp.eye(SIZE) + 0 * pair[1].sum()) @ pair[0]

    def double(*pair):
        methods = (by_a_matrix, by_entries) if swapped else (by_entries, by_a_matrix)
        return derivatives.solve(pair, *methods, lambda pair: pair)

    rng = np.random.default_rng(0)
    point = tuple(draw(rng, SIZE if axis is None else (SIZE, SIZE)) for axis in axes)
    expected = jax.vmap(lambda a, _: 2 * a, axes)(*point)
    assert_close(jax.jvp(jax.jit(jax.vmap(double, axes)), point, point), (expected, expected))


def test_the_sums_give_a_state_the_derivative_that_its_rotations_do():
    f, rng = rls.RLS(inputs=SIZE, forgetting=1, regularization=0.5), np.random.default_rng(0)
    earlier, point, direction = ([draw(rng, s, complex) for s in ((5, SIZE), 5)] for _ in range(3))
    start = rls.run(f, *earlier).state

    def fields(core):
        return jnp.triu(core.triangle, 1), core.energies, core.rhs, core.residual_energy

    def rotated(x, d):
        return rls.run(f, x, d, state=start).state.core

    def summed(core, x, d):
        sums = moments.with_rows(moments.of_core(start.core), 1, x, d[:, None], jnp.ones(5))
        return fields(moments.as_function_of(core, sums, jnp.array(True)))

    ahead, behind = (
        fields(rotated(*(a + h * b for a, b in zip(point, direction, strict=True))))
        for h in (1e-6, -1e-6)
    )
    slopes = jax.tree.map(lambda a, b: np.stack([(a - b) / 2e-6] * SIZE), ahead, behind)
    # The sums are mapped, and the state is not.
    mapped = jax.jit(jax.vmap(functools.partial(summed, rotated(*point)), -1))
    copies = jax.tree.map(lambda a: np.stack([a] * SIZE, -1), (point, direction))
    assert_close(jax.jvp(mapped, *copies)[1], slopes, 1e-6)
