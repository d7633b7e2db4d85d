from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls

from ..oracles import assert_close, draw, normal_equations, regressors, system

TAPS, SAMPLES, FORGETTING = 4, 60, 0.95
PRIOR = FORGETTING ** -np.arange(TAPS)
Readings = namedtuple("Readings", "reflection ladder residual_energies weights")
both = pytest.mark.parametrize("kind", [rls.PosterioriLatticeRLS, rls.NormalizedLatticeRLS])


def make(kind, regularization=None):
    return kind(taps=TAPS, forgetting=FORGETTING, regularization=regularization)


@jax.jit
def readings(out):
    return Readings(out.reflection, out.ladder, out.residual_energies, out.weights)


def published_lrls(x, d, start):
    """Stage by stage, with the order updates. Returns κᶠ, κᵇ, v and the a posteriori errors."""
    delta, delta_d, forward_k, backward_k, ladder = np.zeros((5, TAPS))
    b, gamma, xi_b = np.zeros(TAPS + 1), np.ones(TAPS + 1), np.full(TAPS + 1, start)
    errors = []
    for f, e in zip(x, d, strict=True):
        old_b, old_gamma, old_xi_b = b.copy(), gamma.copy(), xi_b.copy()
        b[0] = f
        xi_b[0] = xi_f = f**2 + FORGETTING * xi_b[0]
        for i in range(TAPS):
            delta[i] = FORGETTING * delta[i] + old_b[i] * f / old_gamma[i]
            gamma[i + 1] = gamma[i] - b[i] ** 2 / xi_b[i]
            backward_k[i], forward_k[i] = delta[i] / xi_f, delta[i] / old_xi_b[i]
            b[i + 1], f = old_b[i] - backward_k[i] * f, f - forward_k[i] * old_b[i]
            xi_b[i + 1] = old_xi_b[i] - delta[i] * backward_k[i]
            xi_f = xi_f - delta[i] * forward_k[i]
            delta_d[i] = FORGETTING * delta_d[i] + e * b[i] / gamma[i]
            ladder[i] = delta_d[i] / xi_b[i]
            e = e - ladder[i] * b[i]
        errors.append(e)
    return forward_k[:-1], backward_k[:-1], ladder, np.array(errors)


def published_nlrls(x, d, start):
    """Stage by stage. Returns the normalized correlations and backward errors."""

    def c(a):
        return np.sqrt(1 - a * a)

    delta, delta_d, b = np.zeros(TAPS), np.zeros(TAPS), np.zeros(TAPS + 1)
    input_energy, desired_energy = start, 1e-10
    for sample, target in zip(x, d, strict=True):
        input_energy = FORGETTING * input_energy + sample**2
        desired_energy = FORGETTING * desired_energy + target**2
        old, f, e = b.copy(), sample / input_energy**0.5, target / desired_energy**0.5
        b[0] = f
        for i in range(TAPS):
            delta[i] = delta[i] * c(old[i]) * c(f) + old[i] * f
            b[i + 1] = (old[i] - delta[i] * f) / (c(delta[i]) * c(f))
            f = (f - delta[i] * old[i]) / (c(delta[i]) * c(old[i]))
            delta_d[i] = delta_d[i] * c(b[i]) * c(e) + e * b[i]
            e = (e - delta_d[i] * b[i]) / (c(b[i]) * c(delta_d[i]))
    return delta, delta_d, b[:-1]


def test_lrls_equals_the_published_loops():
    f = make(rls.PosterioriLatticeRLS, 0.1)
    x, d = system(f, SAMPLES)
    out = rls.run(f, x, d)
    assert_close((*readings(out)[:2], out.posterior_error), published_lrls(x, d, 0.1))


def test_nlrls_equals_the_published_loops():
    f = make(rls.NormalizedLatticeRLS, 0.1)
    x, d = system(f, SAMPLES)
    own = rls.run(f, x, d).state.core.variables
    sines = own.correlation.sine, own.ladder_correlation.sine, own.backward.sine
    assert_close(sines, published_nlrls(x, d, 0.1))


@both
@pytest.mark.parametrize("regularization", [None, 0.1])
def test_exact_in_any_units_and_after_leading_zeros(kind, regularization):
    x, d = system(make(kind), SAMPLES, np.complex128)
    x[:2], d[:9], x[30:40] = 0, 0, 0
    delta = regularization or 0.1 * abs(x[2]) ** 2 / FORGETTING**2
    expected = normal_equations(regressors(x, TAPS), d, FORGETTING, delta * PRIOR)
    for x_unit, d_unit in (1, 1), (1e6, 1e-6), (1e-6, 1e6):
        f = make(kind, regularization and regularization * x_unit**2)
        out = rls.run(f, x * x_unit, d * d_unit)
        assert_close(
            (out.prediction / d_unit, out.variance, readings(out).weights * x_unit / d_unit),
            (expected.prediction, expected.variance, expected.history[-1]),
        )


@both
def test_readings_agree_with_the_feedback_lattice_and_with_every_order(kind):
    x, d = system(make(kind), SAMPLES, np.complex128)
    own, other = (readings(rls.run(make(k, 0.1), x, d)) for k in (kind, rls.LatticeRLS))
    assert_close(own, other)

    roots = np.sqrt(FORGETTING ** np.arange(SAMPLES)[::-1])
    prior = np.diag(np.sqrt(0.1 * PRIOR * FORGETTING**SAMPLES))
    rows = np.vstack([regressors(x, TAPS) * roots[:, None], prior])
    targets = np.append(d * roots, np.zeros(TAPS))
    energies = [np.linalg.lstsq(rows[:, :order], targets)[1][0] for order in range(1, TAPS + 1)]
    assert_close(own.residual_energies[1:], np.array(energies))


@both
def test_prediction_does_not_depend_on_its_target(kind):
    x, d = system(make(kind), SAMPLES, np.complex128)
    before = rls.run(make(kind), x, d).prediction
    d[-1] = 1e12
    np.testing.assert_array_equal(rls.run(make(kind), x, d).prediction, before)


@both
def test_long_padding_leaves_the_weights(kind):
    x, d = system(make(kind), SAMPLES)
    padded = (np.pad(a, (0, 20_000), constant_values=np.nan) for a in (x, d))
    expected = normal_equations(regressors(x, TAPS), d, FORGETTING, 0.1 * PRIOR)
    assert_close(readings(rls.run(make(kind, 0.1), *padded)).weights, expected.history[-1])


def hard_signals(samples):
    """A tone, a constant, a gap in x, a gap in d, a perfect fit, and a very quiet start."""
    rng, t = np.random.default_rng(0), np.arange(samples)
    white, gap = draw(rng, samples), (t < 20) | (t > 0.85 * samples)
    x = np.array([np.sin(t / 3), t * 0 + 1, white * gap, white, white, white * 1e-6 ** (t < 5)])
    d = 0.5 * x - np.roll(x, 1, 1) + 0.01 * draw(rng, x.shape)
    d[3], d[4] = d[3] * gap, white
    return x.astype(np.float32), d.astype(np.float32)


@both
def test_hard_signals_are_survived_in_float32(kind):
    error = [rls.run(make(kind), x, d).error for x, d in zip(*hard_signals(3000), strict=True)]
    assert (np.std(np.array(error)[:, -200:], 1) < 0.015).all()


def test_nlrls_gradients_are_finite_on_hard_signals_in_float32():
    # The fast forgetting takes the energies down to their floors within a short signal.
    def loss(forgetting, x, d):
        return jnp.mean(
            rls.run(rls.NormalizedLatticeRLS(3, forgetting=forgetting), x, d).error ** 2
        )

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    for x, d in zip(*hard_signals(256), strict=True):
        assert all(np.isfinite(a).all() for a in gradient(np.float32(0.6), x, d))


def test_normalized_variables_stay_within_one():
    f = make(rls.NormalizedLatticeRLS)
    x, d = hard_signals(3000)

    def step(state, sample):
        state, _ = f.step(state, *sample)
        own = state.core.variables
        return state, abs(jnp.array([own.correlation, own.ladder_correlation, own.backward])).max()

    largest = jax.vmap(lambda *signals: jax.lax.scan(step, f.init(np.float32), signals)[1])(x, d)
    assert largest.max() <= 1


def test_nlrls_derivative_is_right_where_d_has_not_started():
    f = make(rls.NormalizedLatticeRLS, 0.1)
    x, d = system(f, 12)
    d[:5] = 0
    # The predictions are linear in d.
    direction = draw(np.random.default_rng(1), 12)
    _, slope = jax.jvp(lambda d: rls.run(f, x, d).prediction, (d,), (direction,))
    expected = normal_equations(regressors(x, TAPS), direction, FORGETTING, 0.1 * PRIOR)
    assert_close(slope, expected.prediction)
