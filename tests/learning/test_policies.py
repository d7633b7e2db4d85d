import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rls_jax as rls
from experiments.tasks import drifting, switching

from ..oracles import assert_close, decibels, normal_equations, system

NEURAL = rls.NeuralForgetting(jax.random.key(0))
RECURRENT = rls.RecurrentForgetting(jax.random.key(0), axis_names="bins")
SHIPPED = [rls.FortescueForgetting(information=1.0), rls.GradientForgetting(), NEURAL]


class Startle(rls.ForgettingPolicy):
    threshold: float
    low: float = 0.5

    def init(self, dtype):
        return (), 0.99

    def step(self, state, seen):
        return state, jnp.where(abs(seen.error) > self.threshold, self.low, 0.99)


def name(value):
    return type(value).__name__


@pytest.mark.parametrize("policy", [*SHIPPED, Startle(0.2)], ids=name)
def test_is_exact_for_the_factors_it_chose_and_blind_to_d(policy):
    f = rls.RLS(inputs=3, forgetting=policy, regularization=0.1)
    x, d = system(f, 80, np.complex128)
    d[10], x[20] = np.nan, np.nan
    seen = np.delete(np.arange(80), [10, 20])
    out = rls.run(f, x, d)
    assert np.ptp(out.forgetting) > 1e-3
    expected = normal_equations(x[seen], d[seen], np.asarray(out.forgetting)[seen], 0.1)
    assert_close((out.prediction[seen], out.posterior_error[seen]), expected[:2])

    changed = rls.run(f, x, np.where(np.arange(80) < 40, d, 100))
    np.testing.assert_array_equal(changed.prediction[:41], out.prediction[:41])
    np.testing.assert_array_equal(changed.variance[:41], out.variance[:41])
    first = rls.run(f, x[:40], d[:40])
    assert_close(rls.run(f, x[40:], d[40:], state=first.state).error, out.error[40:])


def test_a_lattice_gives_a_policy_the_slope_that_rls_gives():
    x, d = system(rls.RLS(taps=2), 80)
    factors = [
        rls.run(kind(taps=2, forgetting=rls.GradientForgetting(), regularization=1e-9), x, d)
        for kind in (rls.RLS, rls.LatticeRLS)
    ]
    assert np.ptp(factors[0].forgetting) > 1e-3
    assert_close(factors[1].forgetting, factors[0].forgetting, 1e-6)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS, rls.KernelRLS])
def test_a_constant_policy_is_a_fixed_factor(kind):
    x, d = system(kind(taps=3), 50)
    fixed, ruled = (
        rls.run(kind(taps=3, forgetting=factor), x, d) for factor in (0.99, Startle(1e9))
    )
    assert_close((ruled.error, ruled.variance), (fixed.error, fixed.variance))


def test_a_factor_out_of_range_gives_no_plausible_numbers():
    x, d = system(rls.RLS(taps=3), 50)
    with pytest.warns(UserWarning, match="policy whose answers stay in range"):
        out = rls.run(rls.RLS(taps=3, forgetting=Startle(0.0, low=1.5)), x, d)
    assert out.status != 0
    assert np.isnan(out.prediction[1:]).all()


@pytest.mark.parametrize("policy", [*SHIPPED[1:], RECURRENT], ids=name)
def test_does_not_depend_on_scale(policy):
    x, d = switching(2, 600, seed=0)[:2]
    x[1, :50], d[1, :50] = 0, 0
    f = rls.RLS(inputs=8, forgetting=policy)
    scaled = rls.run(f, 2.0**-20 * x.astype(float), 2.0**20 * d.astype(float))
    assert_close(scaled.forgetting, rls.run(f, x.astype(float), d.astype(float)).forgetting)


@pytest.mark.slow
def test_online_adaptation_finds_the_best_factor():
    x, d = drifting([3e-4, 1e-2], samples=20_000)
    out = rls.run(rls.RLS(inputs=4, forgetting=rls.GradientForgetting()), x, d)
    sweep = rls.run(rls.RLS(inputs=4, forgetting=1 - np.geomspace(1e-4, 0.5, 30)[:, None]), x, d)
    for channel in range(2):
        best = min(decibels(error[channel, 5000:]) for error in sweep.error)
        assert decibels(out.error[channel, 5000:]) < best + 0.1


@pytest.mark.usefixtures("default_precision")
@pytest.mark.slow
def test_a_trained_policy_beats_the_best_fixed_factor():
    def loss(out):
        return jnp.mean(out.error[:, 50:] ** 2)

    f = rls.RLS(inputs=8, forgetting=NEURAL)
    trained = rls.fit(
        f, *switching(4, 2000, seed=0)[:2], loss=loss, truncation=250, steps=60
    ).filter
    x, d = switching(32, 2000, seed=1)[:2]
    sweep = rls.run(rls.RLS(inputs=8, forgetting=np.linspace(0.7, 0.99, 30)[:, None]), x, d)
    best = min(decibels(error[:, 50:]) for error in sweep.error)
    assert decibels(rls.run(trained, x, d).error[:, 50:]) < best - 1.5


def test_a_users_policy_is_fitted_through_silence():
    class Gentle(rls.ForgettingPolicy):
        sensitivity: float

        def init(self, dtype):
            return (), 1.0

        def step(self, state, seen):
            return state, 1 / (1 + self.sensitivity**2 * seen.error**2)

    x, d = switching(2, 600, seed=0)[:2]
    x[0, 100:300], d[0, 100:300] = 0, 0
    fit = rls.fit(rls.RLS(inputs=8, forgetting=Gentle(0.01)), x, d, steps=10)
    assert fit.filter.forgetting.sensitivity > 0.1
    assert fit.trace[-1] < fit.trace[0]
