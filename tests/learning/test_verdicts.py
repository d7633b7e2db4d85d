"""What `fit` says of its result, against dense grids."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rls_jax as rls
from experiments.tasks import drifting

from ..oracles import decibels

pytestmark = pytest.mark.usefixtures("default_precision")

GRID = rls.RLS(inputs=4, forgetting=np.exp(-np.r_[0, np.geomspace(1e-5, 9, 400)]))
ADAM, SGD = optax.adam(0.05), optax.sgd(0.01)


def squared_error(out):
    return jnp.mean(out.error[..., 50:] ** 2)


@pytest.mark.filterwarnings("ignore:The fitted λ leaves a memory")
@pytest.mark.parametrize("loss", [None, squared_error])
@pytest.mark.parametrize(
    "options",
    [{}, {"optimizer": ADAM}, {"optimizer": SGD, "steps": 40}, {"truncation": 600}],
    ids=["default", "adam", "sgd", "truncated"],
)
def test_converged_means_as_good_as_a_dense_grid(options, loss):
    verdicts = []
    for seed, (drift, scale, start) in enumerate(
        [(1e-3, 1, 0.01), (1e-2, 3e-9, 0.9), (3e-3, 1e10, 1.0), (0.0, 1, 0.5), (0.3, 1e-3, 0.999)]
    ):
        x, d = drifting(drift, samples=600, seed=seed)
        d = scale * d
        fit = rls.fit(rls.RLS(inputs=4, forgetting=start), x, d, loss=loss, **options)
        if loss is None:
            gap = (rls.log_evidence(GRID, x, d).max() - rls.log_evidence(fit.filter, x, d)) / 600
        else:
            least = np.min(np.mean(np.float64(rls.run(GRID, x, d).error[:, 50:]) ** 2, 1))
            gap = float(loss(rls.run(fit.filter, x, d))) / least - 1
        assert not (fit.converged and gap > 5e-4), (seed, gap)
        verdicts.append(fit.converged)
    if options.get("optimizer") is not SGD:
        assert all(verdicts[1:3])  # Whatever the units.
    assert all(verdicts) or options


@pytest.mark.parametrize("settings", [{"inputs": 4}, {"taps": 4}])
def test_padding_and_digital_silence_carry_no_evidence(settings):
    x, d = drifting(3e-3, samples=600)
    if "taps" in settings:
        x = x[:, 0]
        d = np.convolve(x, [1, 0.5, -0.3])[:600] * np.linspace(1, 2, 600) + 0.01 * d
    f, padded = rls.RLS(**settings), [np.concatenate([0 * a, a, 0 * a]) for a in (x, d)]
    np.testing.assert_allclose(rls.log_evidence(f, *padded), rls.log_evidence(f, x, d), 1e-4)
    rates = [1 - rls.fit(f, *data).filter.forgetting for data in (padded, (x, d))]
    np.testing.assert_allclose(*rates, 0.01)


def test_a_quiet_channel_gets_its_own_factor_under_a_users_loss():
    x, d = drifting([1e-3, 0.3, 1e-2], samples=1000)
    d *= np.array([1e-4, 100, 1])[:, None]
    fit = rls.fit(rls.RLS(inputs=4, forgetting=np.full(3, 0.99)), x, d, loss=squared_error)
    alone = [
        rls.fit(rls.RLS(inputs=4), *pair, loss=squared_error) for pair in zip(x, d, strict=True)
    ]
    assert fit.converged
    np.testing.assert_allclose(
        1 - fit.filter.forgetting, [1 - a.filter.forgetting for a in alone], 0.01
    )


def test_the_default_adam_is_compiled_once():
    traces = []

    def loss(out):
        traces.append(out)
        return squared_error(out)

    x, d = drifting(1e-2, samples=200)
    counts = []
    for _ in range(2):
        rls.fit(rls.RLS(inputs=4), x, d, loss=loss, truncation=100, steps=4)
        counts.append(len(traces))
    assert counts[0] == counts[1] > 0


def test_kalmans_noises_are_learned_in_any_units():
    rng = np.random.default_rng(5)
    d = 1000 + 38 * rng.standard_normal(100).cumsum() + 120 * rng.standard_normal(100)
    found = []
    for unit in 1e-3, 1e-9, 1e3:
        fit = rls.fit(rls.Kalman(inputs=1), np.ones((100, 1)), unit * d)
        assert fit.converged
        found.append(np.array([fit.filter.process_noise, fit.filter.observation_noise]) / unit**2)
    np.testing.assert_allclose(found[1:], found[:1] * 2, rtol=0.01)
    np.testing.assert_allclose(found[0], [38**2, 120**2], rtol=0.5)
    given = rls.Kalman(inputs=1, initial_variance=5e5)
    assert rls.fit(given, np.ones((100, 1)), d).filter.initial_variance == 5e5


def test_names_an_optimum_at_a_bound():
    walk = np.random.default_rng(0).standard_normal(300).cumsum().cumsum()
    fit = rls.fit(rls.RLS(inputs=1), np.ones((300, 1)), walk, loss=squared_error)
    assert fit.at_boundary
    assert "λ is at the bound of the search, 0.0001" in fit.message
    fit = rls.fit(rls.Kalman(inputs=1), np.ones((300, 1)), np.tile([1.0, 3.0], 150))
    assert fit.at_boundary
    assert "`process_noise` is at the bound of the search, as good as zero" in fit.message


def test_finds_which_weight_drifts():
    rng = np.random.default_rng(0)
    x, steps = rng.standard_normal((2, 1600, 3))
    d = (x * (1 + [0.05, 0, 0] * steps.cumsum(0))).sum(1) + 0.05 * rng.standard_normal(1600)
    single = rls.fit(rls.RLS(inputs=3), x[:800], d[:800], loss=squared_error).filter
    start = dataclasses.replace(single, forgetting=rls.PerWeight(np.full(3, 0.99)))
    fit = rls.fit(start, x[:800], d[:800], loss=squared_error)
    assert fit.converged
    assert fit.filter.forgetting.values[0] < 0.7 < 0.95 < fit.filter.forgetting.values[1:].min()
    errors = [decibels(rls.run(f, x, d).error[800:]) for f in (fit.filter, single)]
    assert errors[0] < errors[1] - 1


@pytest.mark.slow
def test_fits_a_policy_that_reads_a_context():
    rng = np.random.default_rng(0)
    x, d = drifting(np.full(4, 1e-3), samples=300)
    noisy = rng.random(d.shape) < 0.2
    d, flags = d + 3 * noisy * rng.standard_normal(d.shape), np.stack([noisy, ~noisy], -1)

    def loss(out):
        return jnp.mean(abs(out.error[..., 20:]))

    f = rls.RLS(inputs=4, forgetting=rls.RecurrentForgetting(jax.random.key(0), 4, context=2))
    fit = rls.fit(f, x, d, context=flags, loss=loss, batch_size=2, steps=150)
    weights = np.asarray(rls.run(fit.filter, x, d, context=flags).row_weight)
    assert np.median(weights[noisy]) < 0.1 * np.median(weights[~noisy])


def test_residuals_have_a_gradient_over_a_gap():
    x, d = drifting(1e-2, samples=200)
    d[100] = np.nan

    def loss(factor):
        out = rls.run(rls.RLS(inputs=4, forgetting=factor), x, d)
        return jnp.nanmean(out.standardized_residuals[20:] ** 2)

    np.testing.assert_allclose(jax.grad(loss)(0.9), (loss(0.902) - loss(0.898)) / 0.004, 0.01)


@pytest.mark.usefixtures("default_precision")
def test_columns_that_are_rarely_or_never_nonzero_do_not_pass_for_drift():
    rng = np.random.default_rng(0)
    x = np.c_[rng.poisson(np.geomspace(3e-4, 3, 100), (300, 100)), np.ones(300)]
    d = x @ rng.standard_normal(101) + rng.standard_normal(300)
    fit = rls.fit(rls.RLS(inputs=101), x, d)
    assert fit.converged
    assert fit.filter.forgetting > 0.98
    # A column of zeros makes room for no other row to be left out.
    short, used = {"forgetting": 0.9}, x[:, x.any(0)]
    both = (rls.log_evidence(rls.RLS(inputs=a.shape[1], **short), a, d) for a in (x, used))
    np.testing.assert_allclose(*both, 1e-3)


def test_with_nothing_to_tell_by_the_given_value_stays():
    x, d = np.random.default_rng(0).standard_normal((2, 3, 40, 4))
    d[0, 4:], x[1] = np.nan, 0
    with pytest.warns(UserWarning, match="too few rows"):
        fit = rls.fit(rls.RLS(inputs=4, forgetting=np.full(3, 0.9)), x, d[..., 0])
    assert not fit.converged
    assert "in 2 of 3 channels" in fit.message
    np.testing.assert_allclose(fit.filter.forgetting[:2], 0.9)
    assert fit.filter.forgetting[2] > 0.92


def test_the_step_size_of_a_filter_of_ones_own_is_found():
    class Own(rls.Filter):
        step_size: float = 1e-4

        def init(self, dtype=float):
            return jnp.zeros(self.inputs, dtype)

        def predict(self, state, x):
            return state @ x

        def step(self, state, x, d):
            error = d - state @ x
            after = state + self.step_size * error * x
            return after, rls.Output(state @ x, error, d - after @ x, jnp.ones_like(d))

    x, noise = np.random.default_rng(0).standard_normal((2, 500, 2))
    d = x @ [1, -1] + 0.3 * noise[:, 0]
    own, shipped = (rls.fit(f, x, d).filter.step_size for f in (Own(inputs=2), rls.LMS(inputs=2)))
    np.testing.assert_allclose(own, shipped, 0.02)
