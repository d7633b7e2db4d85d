"""One contract for all that has derivatives: they equal central differences, however it is mapped.

There are as many channels as samples, so that axes which change places raise no error. The
directions and the loss are random, so that they give wrong numbers.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from .cases import DRIVERS, SCALE, marks_of
from .oracles import assert_close, draw, each_leaf_alone, inner, system

pytestmark = pytest.mark.usefixtures("any_shared_input")

CHANNELS = SAMPLES = 16
SIGNALS = "prediction", "error", "posterior_error", "variance", "query_prediction", "query_variance"


class Subject(NamedTuple):
    function: Callable  # Of the two below.
    shared: Any
    own: dict  # These arrays start with the channels.
    takes_channels: bool = True


def rows(f, dtype, weighted=True):
    """With a gap in x and one in d."""
    x, d = system(f, SAMPLES, dtype, (CHANNELS,))
    x[1, 9], d[2, 12] = np.nan, np.nan
    weights = np.random.default_rng(1).uniform(0.5, 2, (CHANNELS, SAMPLES))
    return {"x": x, "d": d} | ({"sample_weight": weights} if weighted and f.weighs_rows else {})


def running(f, backend, dtype=complex, history=None, query=False, targets=None, first=0):
    """With no δ the first rows depend on the guard. So those before `first` are left out."""
    own, rng = rows(f, dtype), np.random.default_rng(2)
    if query:
        own["query"] = draw(rng, (CHANNELS, SAMPLES, f.size), dtype)
    if targets:
        own = {name: a[:, None] for name, a in own.items()}
        own["d"] = own["d"] + draw(rng, (CHANNELS, targets, SAMPLES), dtype)

    def function(f, own):
        out = rls.run(f, **own, history=history, backend=backend)
        signals = jax.tree.map(lambda a: a[..., first:], [getattr(out, name) for name in SIGNALS])
        return signals, out.weights, out.history

    return Subject(function, f, own)


def resumed(f, backend):
    """Targets of one input go on from states that are equal, but whose derivatives are not."""
    own = running(f, backend, float, targets=4).own
    state = rls.run(f, np.nan_to_num(own["x"]), np.nan_to_num(own["d"]), backend=backend).state

    def function(f, own):
        def of_channel(leaf):  # All channels have the same counts.
            return leaf if own["d"].ndim == 3 else leaf[0]

        start = jax.tree.map(of_channel, state)
        core = dataclasses.replace(start.core, energies=own["energies"], rhs=own["rhs"])
        start = dataclasses.replace(start, core=core)
        return rls.run(f, own["x"], own["d"], state=start, backend=backend).error

    state = jax.tree.map(lambda a: np.repeat(a[:1], CHANNELS, 0), state)
    return Subject(function, f, own | {"energies": state.core.energies, "rhs": state.core.rhs})


def smoothing(f, backend, dtype=float):
    def function(f, own):
        out = rls.smooth(f, **own, backend=backend)
        # Kalman's are slow to compile and have no custom derivative. See test_smooth.py for them.
        errors = out.standard_errors if isinstance(f, rls.RLS) or SCALE > 1 else None
        return out.weights, errors, out.error

    return Subject(function, f, rows(f, dtype))


def evidence(f, backend, dtype=float):
    return Subject(lambda f, own: rls.log_evidence(f, **own, backend=backend), f, rows(f, dtype))


def batch_least_squares():
    def function(settings, own):
        return rls.least_squares(**own, **settings, taps=3)[:4]

    settings = {"forgetting": np.array(0.9), "regularization": np.array(0.3)}
    return Subject(function, settings, rows(rls.RLS(taps=3), complex))


def from_statistics():
    def function(step_size, own):
        power = (abs(own["cross"]) ** 2).sum()
        column = jnp.append(2 + 0j, own["lags"])
        descent = rls.steepest_descent(column, own["cross"], step_size=step_size, steps=5)
        return rls.wiener(column, own["cross"], power), descent

    lags, cross = draw(np.random.default_rng(0), (2, CHANNELS, SAMPLES), complex)
    return Subject(function, np.array(0.3), {"lags": lags[:, 1:] / 20, "cross": cross}, False)


def of_case(case, backend):
    f = case.filter
    # Complex data find the misplaced conjugates in derivatives that were written by hand.
    dtype = complex if backend == "native" or (SCALE > 1 and not case.real_only) else float
    if "native" not in case.backends and SCALE == 1:  # These read their weights as the others do.
        return running(f, backend, dtype)
    # A query takes the window off its two stacks, and `KernelRLS` has no linear weights for one.
    query = not isinstance(f, rls.SlidingWindowRLS | rls.KernelRLS)
    return running(f, backend, dtype, history=4, query=query)


PLAIN, PRIOR = rls.RLS(taps=2, forgetting=0.9), {"forgetting": 0.9, "regularization": 0.5}
KALMAN = {"process_noise": 0.01, "observation_noise": 0.1, "gaps": "elapse"}
SUBJECTS = [
    *((type(case.filter).__name__, backend, of_case, case) for case, backend in DRIVERS),
    ("RLS", "parallel", running, rls.RLS(taps=2, **PRIOR)),
    ("no δ", "native", functools.partial(running, dtype=float, first=7), PLAIN),
    ("no δ", "scan", functools.partial(running, dtype=float, first=7), PLAIN),
    ("no δ", "fused", functools.partial(running, dtype=float, first=7), PLAIN),
    ("a state", "fused", resumed, rls.RLS(inputs=2, **PRIOR)),
    ("outputs", "fused", running, rls.RLS(inputs=2, outputs=3, horizon=2, **PRIOR)),
    ("shared x", "native", functools.partial(running, targets=4), rls.RLS(taps=2, **PRIOR)),
    ("shared x and a state", "native", resumed, rls.RLS(inputs=2, **PRIOR)),
    ("outputs", "native", running, rls.RLS(inputs=2, outputs=3, horizon=2, **PRIOR)),
    (
        "a start",
        "native",
        running,
        rls.Kalman(taps=2, initial_weights=[1j, 2], initial_variance=2.0, **KALMAN),
    ),
    (
        "policy",
        "native",
        functools.partial(running, dtype=float),
        rls.RLS(taps=2, forgetting=rls.FortescueForgetting(information=30.0), regularization=1.0),
    ),
    ("smooth RLS", "native", smoothing, rls.RLS(taps=3, **PRIOR)),
    ("smooth Kalman", "native", smoothing, rls.Kalman(taps=2, initial_variance=2.0, **KALMAN)),
    (
        "evidence of RLS",
        "native",
        functools.partial(evidence, dtype=complex),
        rls.RLS(taps=2, **PRIOR),
    ),
    ("evidence of a lattice", "native", evidence, rls.LatticeRLS(taps=2, **PRIOR)),
    (
        "evidence with a transition",
        "scan",
        evidence,
        rls.Kalman(inputs=2, transition=[[1, 0.1], [0, 0.9]], initial_variance=2.0, **KALMAN),
    ),
]


def without_nan(function):
    return lambda *point: jax.tree.map(lambda a: jnp.where(jnp.isnan(a), 0, a), function(*point))


def vmapped(function):
    """Over all but the first argument, and along the last axis, which JAX then has to move."""

    def mapped(shared, *own):
        own = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), own)
        return jax.vmap(functools.partial(function, shared), -1)(*own)

    return mapped


def forward(function, shared, own):
    """Each argument comes with its direction. The second also has the loss's coefficients."""
    return jax.jvp(function, (shared[0], own[0]), (shared[1], own[1]))


def reverse(function, shared, own):
    values, pullback = jax.vjp(function, shared[0], own[0])
    return values, pullback(own[2])


def assert_contract(subject, modes):
    """`modes` has those to try over channels, outside a `vmap`, and inside one."""
    function, rng = without_nan(subject.function), np.random.default_rng(3)
    point = jax.tree.map(np.asarray, (subject.shared, subject.own))
    batched = function if subject.takes_channels else vmapped(function)
    evaluate = jax.jit(batched)

    def slopes_along(direction):
        ahead, behind = (
            jax.device_get(evaluate(*jax.tree.map(lambda a, b, h=h: a + h * b, point, direction)))
            for h in (1e-6, -1e-6)
        )
        return jax.tree.map(lambda a, b: (a - b) / 2e-6, ahead, behind)

    values = jax.device_get(evaluate(*point))
    assert {len(a) for a in jax.tree.leaves(values)} == {CHANNELS}
    direction = jax.tree.map(lambda a: np.nan_to_num(a) * draw(rng, a.shape, a.dtype), point)
    coefficients = jax.tree.map(lambda a: draw(rng, a.shape, a.dtype), values)
    given = (point[0], direction[0]), (point[1], direction[1], coefficients)

    mappings = {
        "over channels": lambda mode: functools.partial(mode, batched),
        "outside vmap": lambda mode: functools.partial(mode, vmapped(function)),
        "inside vmap": lambda mode: vmapped(functools.partial(mode, function)),
    }
    for (name, mapping), chosen in zip(mappings.items(), modes, strict=True):
        for mode in chosen:
            print(mode.__name__, name)  # It shows if the test fails.
            found, derivative = jax.jit(mapping(mode))(*given)
            assert_close(found, values)
            if mode is forward:
                assert_close(derivative, slopes_along(direction), 1e-5)
                continue
            for part in each_leaf_alone(direction):
                expected = inner(coefficients, slopes_along(part))
                np.testing.assert_allclose(inner(derivative, part), expected, 1e-5, 1e-6)


EVERY_MODE = [[forward, reverse]] * 3


@pytest.mark.parametrize(
    ("number", "backend", "make", "argument"),
    [
        pytest.param(
            i,
            backend,
            *rest,
            id=f"{name}-{backend}",
            marks=marks_of(getattr(rest[1], "filter", rest[1]), backend),
        )
        for i, (name, backend, *rest) in enumerate(SUBJECTS)
    ],
)
def test_run_smooth_and_the_evidence(number, backend, make, argument):
    # The subjects take turns in which mode goes with which mapping; RLS_JAX_TEST_SCALE=2 tries all.
    # Without a kernel, the reverse mode transposes the forward one, and channels are a `vmap`.
    if backend in ("native", "fused"):
        modes = [[reverse if number % 3 == mapping else forward] for mapping in range(3)]
    else:
        modes = [[], [reverse], []]
    assert_contract(make(argument, backend), EVERY_MODE if SCALE > 1 else modes)


@pytest.mark.parametrize("make", [batch_least_squares, from_statistics])
def test_the_estimators(make):
    assert_contract(make(), EVERY_MODE if SCALE > 1 else [[forward], [reverse], [forward]])
