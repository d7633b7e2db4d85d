"""Gradients in float32 with no δ, against those of the normal equations in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from .cases import NATIVE, needs_native
from .oracles import assert_close, inner, solved_directly

CHANNELS, SIZE = 24, 8


def harmonics(rng, samples, period):
    times = np.arange(samples) + rng.uniform(0, period, (CHANNELS, 1))
    angles = 2 * np.pi / period * times[..., None] * np.arange(1, SIZE // 2 + 1)
    return np.concatenate([np.sin(angles), np.cos(angles)], -1)


def problem(name, samples):
    """The series, and the first row that the loss counts."""
    rng = np.random.default_rng(0)
    x, query = rng.standard_normal((2, CHANNELS, samples, SIZE))
    factors, weights = (
        rng.uniform(0.985, 1, (CHANNELS, samples)),
        rng.uniform(0.5, 2, (CHANNELS, samples)),
    )
    first, offset = 24, 0
    if name == "harmonics":
        x, first = harmonics(rng, samples, 100), 100
    elif name == "slow harmonics":
        x, first = harmonics(rng, samples, 365), 450
    elif name == "local features":
        x, first = (
            np.exp(-((rng.uniform(0, SIZE - 1, (CHANNELS, samples, 1)) - np.arange(SIZE)) ** 2)),
            60,
        )
    elif name == "rows of weight 0":
        weights[:, [0, 3, 4, 6]] = 0
    elif name == "an offset":
        x, first, offset = harmonics(rng, samples, 100), 100, 100
        x[..., 0] = 1
    elif name == "a restart":
        x, first, factors[:, 200] = harmonics(rng, samples, 100), 420, 1e-30
    d = (
        (x * rng.standard_normal((CHANNELS, 1, SIZE))).sum(-1)
        + 0.1 * rng.standard_normal(factors.shape)
        + offset
    )
    return [a.astype(np.float32) for a in (x, d, query, factors, weights)], first


def assert_within_a_hundredth(ours, exact):
    """In each channel, as a vector and at its worst entry."""
    ours, exact = (np.asarray(a, float).reshape(len(a), -1) for a in (ours, exact))
    for order in 2, np.inf:
        errors, sizes = (np.linalg.norm(a, order, 1) for a in (ours - exact, exact))
        np.testing.assert_array_less(errors / sizes, 0.01)


def loss_of(prediction, answer, d, first):
    counts = jnp.arange(d.shape[-1])[None] >= first
    return (
        jnp.where(counts, d - prediction, 0) ** 2 + 1e-3 * jnp.sin(jnp.where(counts, answer, 0))
    ).sum()


@jax.jit
def exact_gradients(point, first):
    def loss(x, d, query, factors, weights):
        found = jax.vmap(solved_directly, (0, 0, 0, 0, 0, None, None))(
            x, d[..., None], query, factors, weights + 1e-30, 1e-10, False
        )
        return loss_of(found["prediction"][..., 0], found["query_prediction"][..., 0], d, first)

    return jax.grad(lambda point: loss(*point))([a.astype(np.float64) for a in point])


@jax.jit(static_argnums=2)
def our_gradients(point, first, backend):
    def loss(x, d, query, factors, weights):
        options = {"forgetting": factors, "sample_weight": weights, "backend": backend}
        out = rls.run(rls.RLS(inputs=SIZE), x, d, query=query, **options)
        return loss_of(out.prediction, out.query_prediction, d, first)

    return jax.grad(lambda point: loss(*point))(point)


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize(
    "name",
    ["harmonics", "slow harmonics", "local features", "rows of weight 0", "an offset", "a restart"],
)
def test_every_gradient_is_within_a_hundredth(name, backend):
    point, first = problem(name, 600)
    for ours, exact in zip(
        our_gradients(point, first, backend), exact_gradients(point, first), strict=True
    ):
        assert_within_a_hundredth(ours, exact)


MANY, ROWS = 200, 192


def tiny_at_first(name):
    """Columns that are all but zero in the first rows, each channel in its own way."""
    rng, times = np.random.default_rng(0), np.arange(ROWS)[:, None]
    white, one = (
        rng.standard_normal((MANY, ROWS, SIZE)),
        np.eye(SIZE)[rng.integers(SIZE, size=(MANY, 1))],
    )
    if name == "local features":
        return np.exp(-2 * (rng.uniform(0, SIZE - 1, (MANY, ROWS, 1)) - np.arange(SIZE)) ** 2)
    if name == "any sizes":
        return white * 10 ** (rng.uniform(-18, 0, white.shape) * (times < 16))
    if name == "one fades in":
        return white * 10 ** (one * np.minimum(times / rng.uniform(2, 8, (MANY, 1, 1)) - 10, 0))
    return white * (1 - one * (times < rng.integers(1, 60, (MANY, 1, 1))))


def late_errors(x, d, backend):
    if backend:
        return rls.run(rls.RLS(inputs=SIZE), x, d, backend=backend).error[:, 128:]
    ones, solve = jnp.ones_like(d), jax.vmap(solved_directly, (0, 0, 0, 0, 0, None, None))
    found = solve(x, d[..., None], x, 0.99 * ones, ones, 1e-9, False)
    return (d - found["prediction"][..., 0])[:, 128:]


@jax.jit(static_argnums=2)
def late_gradient(x, d, backend):
    return jax.grad(lambda x: (late_errors(x, d, backend) ** 2).sum())(x)


@jax.jit(static_argnums=3)
def late_tangent(x, d, direction, backend):
    return jax.jvp(lambda x: late_errors(x, d, backend), (x,), (direction,))[1]


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("name", ["local features", "any sizes", "one fades in", "one is zero"])
def test_no_channel_is_off_where_columns_are_tiny_at_first(name, backend):
    rng, x = np.random.default_rng(1), tiny_at_first(name)
    d, direction = rng.standard_normal((MANY, ROWS)), rng.standard_normal(x.shape)
    single = [np.float32(a) for a in (x, d, direction)]
    assert_within_a_hundredth(late_gradient(*single[:2], backend), late_gradient(x, d, None))
    if backend == "native":  # In plain JAX the gradient is the transpose of this.
        assert_within_a_hundredth(
            late_tangent(*single, backend), late_tangent(x, d, direction, None)
        )


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_a_silence_that_stops_the_forgetting_keeps_the_gradient_of_what_came_before(backend):
    rng = np.random.default_rng(0)
    x, d = rng.standard_normal((2, 3, 120))
    x[:, 30:100] = 0

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        return (
            rls.run(rls.RLS(taps=2, forgetting=0.7), x, d, backend=backend).error[:, 100:] ** 2
        ).sum()

    direction = rng.standard_normal(x.shape) * (np.arange(120) < 30)
    slope = (loss(x + 1e-6 * direction)[0] - loss(x - 1e-6 * direction)[0]) / 2e-6
    assert_close(inner(loss(x)[1], direction), slope, 1e-5)


@pytest.mark.parametrize("backend", [NATIVE, "scan", "parallel"])
@pytest.mark.parametrize("wanted", [0, 3], ids=["x", "factors"])
@pytest.mark.slow
def test_so_is_each_alone_without_a_query(wanted, backend):
    point, first = problem("harmonics", 600)

    def loss(series, solve):
        x, d, _, factors, weights = (
            series if i == wanted else a.astype(series.dtype) for i, a in enumerate(point)
        )
        return ((d - solve(x, d, factors, weights))[:, first:] ** 2).sum()

    def ours(x, d, factors, weights):
        options = {"forgetting": factors, "sample_weight": weights, "backend": backend}
        return rls.run(rls.RLS(inputs=SIZE), x, d, **options).prediction

    def direct(x, d, factors, weights):
        solve = jax.vmap(solved_directly, (0, 0, 0, 0, 0, None, None))
        return solve(x, d[..., None], x, factors, weights, 1e-10, False)["prediction"][..., 0]

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert_within_a_hundredth(
        gradient(point[wanted], ours), gradient(point[wanted].astype(float), direct)
    )


@needs_native
@pytest.mark.parametrize("channels", [1, 19])
def test_the_handover_changes_no_gradient_beyond_rounding(channels):
    """Against `step` under a plain scan, for a loss on all rows, with restarts and a silence."""
    rng = np.random.default_rng(0)
    x, d = rng.standard_normal((2, channels, 150, 3, 2)) @ [1, 1j]
    x[:, 40:90], factors = 0, np.where(np.arange(150) % 45 == 5, 1e-9, 0.8) * np.ones((channels, 1))
    f = rls.RLS(inputs=3, outputs=3, regularization=1e-8, initial_weights=np.ones((3, 3), complex))

    def by_steps(f, x, d, factors):
        state, output = jax.lax.scan(
            lambda s, row: f.step(s, *row), f.init(complex), (x, d, factors)
        )
        return output.error, state.core.residual_energy

    def by_kernel(f, x, d, factors):
        out = rls.run(f, x, d, forgetting=factors, backend="native")
        return out.error, out.state.core.residual_energy

    def gradient(solve):
        def loss(f, x, d, logs):
            return sum((abs(a) ** 2).sum() for a in solve(f, x, d, jnp.exp(logs)))

        return jax.jit(jax.grad(loss, (1, 2, 3)))(f, x, d, np.log(factors))

    assert_close(gradient(by_kernel), gradient(jax.vmap(by_steps, (None, 0, 0, 0))), 1e-6)


@pytest.mark.parametrize(
    "transition", [None, np.eye(4) + 0.01 * np.eye(4, k=1)], ids=["walk", "moved"]
)
def test_kalmans_evidence_has_the_gradient_of_a_wide_prior_in_float64(transition):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((32, 50, 4), np.float32)
    d = (x * rng.standard_normal((32, 1, 4))).sum(-1) + 0.1 * rng.standard_normal((32, 50))

    def gradient(x, **prior):
        f = rls.Kalman(
            inputs=4, process_noise=1e-4, observation_noise=0.01, transition=transition, **prior
        )
        return np.asarray(
            jax.jit(jax.grad(lambda x: rls.log_evidence(f, x, d.astype(x.dtype)).sum()))(x)
        )

    assert_within_a_hundredth(gradient(x), gradient(x.astype(float), initial_variance=1e4))
