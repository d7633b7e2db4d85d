"""A factor of zero begins a fresh run, and a long gap does not."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from .cases import NATIVE, needs_native
from .oracles import assert_close, draw, system

SIGNALS = "prediction", "posterior_error", "recursive_residuals", "query_prediction"
PRIOR = {"regularization": rls.PerWeight([0.5, 1, 2]), "initial_weights": [1.0, 0, -1]}


def natively(*case):
    return pytest.param(*case, "native", marks=needs_native)


def packed(f, channels, dtype=float):
    """Three sequences in each channel, cut in other places. The second starts on a missing row."""
    x, d = system(f, 150, dtype, (channels,))
    query = draw(np.random.default_rng(1), (channels, 150, f.size), dtype)
    starts, factors = [(40 + c, 97 + 2 * c) for c in range(channels)], np.full(d.shape[:2], 0.95)
    for c, (second, third) in enumerate(starts):
        d[c, :second] *= 100
        d[c, second], factors[c, [second, third]] = np.nan, 0
        for start in second, third:  # Zeros empty the delay line.
            x[c, start - (f.taps or 1) + 1 : start] = 0
    return x, d, query, factors, starts


@pytest.mark.parametrize(
    ("f", "channels", "backend"),
    [
        natively(rls.RLS(inputs=3, **PRIOR), 11),
        natively(rls.RLS(taps=3, horizon=4), 1),
        natively(rls.RLS(inputs=3, outputs=2, gaps="elapse", regularization=1), 1),
        natively(rls.RidgeRLS(inputs=3, horizon=4), 11),
        natively(rls.LatticeRLS(taps=3, regularization=1), 11),
        (rls.RLS(inputs=3, horizon=4, **PRIOR), 2, "reference"),
        (rls.RLS(taps=3, outputs=2, horizon=4), 2, "scan"),
        (rls.RLS(inputs=3, **PRIOR), 2, "parallel"),
        (rls.RidgeRLS(inputs=3, outputs=2), 2, "scan"),
        (rls.ConventionalRLS(inputs=3, regularization=1), 2, "auto"),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_packed_sequences_equal_fresh_runs(f, channels, backend):
    f = dataclasses.replace(f, forgetting=0.95)
    x, d, query, factors, starts = packed(f, channels)
    out = rls.run(f, x, d, query=query, forgetting=factors, backend=backend)
    for c in {0, channels - 1}:
        for start in starts[c]:
            part = c, slice(start, start + 150 - starts[-1][1])
            fresh = rls.run(f, x[part], d[part], query=query[part])
            for name in SIGNALS:
                assert_close(
                    vars(out).get(name, out.recursive_residuals)[part], getattr(fresh, name), 1e-6
                )
    last = jax.tree.map(lambda a: a[-1], out.state)
    more = (rls.run(f, x[0, :20], d[0, :20], state=state).error for state in (last, fresh.state))
    assert_close(*more)


@pytest.mark.parametrize(
    ("f", "channels", "backend"),
    [
        natively(rls.RLS(inputs=3, horizon=2, **PRIOR), 11),
        natively(rls.RLS(inputs=3), 1),
        natively(rls.RidgeRLS(inputs=3), 11),
        (rls.RLS(inputs=3, **PRIOR), 1, "scan"),
        (rls.RidgeRLS(inputs=3), 1, "scan"),
        pytest.param(rls.RLS(inputs=3), 1, "scan", marks=pytest.mark.slow),
        pytest.param(rls.RLS(inputs=3, **PRIOR), 1, "parallel", marks=pytest.mark.slow),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_derivatives_are_those_of_a_fresh_run_and_none_goes_across(f, channels, backend):
    f = jax.tree.map(jnp.asarray, dataclasses.replace(f, forgetting=0.95))
    x, d, _, factors, starts = packed(f, channels)
    start = starts[-1][1]

    def loss(f, x, d, factors):
        return (rls.run(f, x, d, forgetting=factors, backend=backend).error[-1, -25:] ** 2).sum()

    def fresh(f, x, d, factors):
        own = jnp.concatenate([f.forgetting[None], factors[-1, start + 1 :]])
        return (rls.run(f, x[-1, start:], d[-1, start:], forgetting=own).error[-25:] ** 2).sum()

    point = f, x, d, factors
    ours, expected = (jax.jit(jax.grad(g, (0, 1, 2, 3)))(*point) for g in (loss, fresh))
    assert_close(ours, expected, 1e-7, scale=1)
    assert not any(np.any(a[:, :start]) for a in ours[1:])
    ones = jax.tree.map(jnp.ones_like, f)
    slope = jax.jit(lambda f: jax.jvp(lambda f: loss(f, *point[1:]), (f,), (ones,))[1])(f)
    assert_close(slope, sum(a.sum() for a in jax.tree.leaves(expected[0])), 1e-7, scale=1)


def test_a_delay_line_keeps_its_input_and_step_restarts_too():
    f = rls.RLS(taps=3, regularization=1)
    x, d = system(f, 20)
    state = rls.run(f, x[:19], d[:19]).state
    after, output = f.step(state, x[19], d[19], 0.0)
    row = x[:-4:-1]
    assert output.prediction == 0
    assert_close(after.weights, row * d[19] / (0.99 + row @ row))


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel"])
@pytest.mark.parametrize(("unit", "dtype"), [(1, "f4"), (3e4, "f4"), (1e-9, "f4"), (1, "f8")])
def test_a_long_gap_keeps_the_weights_and_a_variance_that_never_falls(unit, dtype, backend):
    x = unit * np.c_[np.ones(9020), np.random.default_rng(0).standard_normal(9020)]
    d = np.r_[x[:1000] @ [2, 1], np.full(8000, np.nan), x[9000:] @ [-1, 3]]
    x[1000:9000] = unit
    f = rls.RLS(inputs=2, forgetting=0.9, gaps="elapse")
    out = rls.run(f, x.astype(dtype), d.astype(dtype), backend=backend)
    np.testing.assert_allclose(out.prediction[1000:9001], x[1000:9001] @ [2, 1], 1e-4)
    variance = np.asarray(out.variance[1000:9000], float)
    assert (variance[1:] >= 0.999 * variance[:-1]).all()
    assert variance[-1] > 1e12
    assert_close(variance[:200] - 1, (variance[0] - 1) / 0.9 ** np.arange(200), 1e-4)
    assert_close(out.weights, np.array([-1.0, 3]), 1e-4)
