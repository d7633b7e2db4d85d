"""Fits in correlated noise: the warning, and the horizon that it names."""

import copy
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import rls_jax as rls
from rls_jax._learning.correlation import stale_prediction

from ..cases import slow
from ..oracles import assert_close, decibels, draw, regressors

pytestmark = pytest.mark.usefixtures("default_precision")

SAMPLES, TAPS, SEEDS = 3000, 4, range(12)


def coloured(rng, pole, shape=SAMPLES):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(shape))


def named_horizon(f, x, d, **options):
    """The fitted filter, and the horizon in the warning, if there is one."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        fitted = rls.fit(f, x, d, **options).filter
    found = re.findall(r"correlated.*`horizon=(\d+)`", " ".join(str(w.message) for w in told))
    return fitted, int(found[0]) if found else None


@pytest.mark.parametrize("pole", [0.8, slow(0.97), slow(-0.9)])
def test_a_coloured_wanted_signal_gets_a_warning_whose_horizon_works(pole):
    losses = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        x, wanted = coloured(rng, pole), coloured(rng, pole)
        d = regressors(x, TAPS) @ rng.standard_normal(TAPS) + wanted
        short, horizon = named_horizon(rls.RLS(taps=TAPS), x, d)
        if horizon is None:  # The evidence has two maxima, and the better one may be harmless.
            assert short.forgetting > 0.997
            continue
        mended = rls.fit(rls.RLS(taps=TAPS, horizon=horizon), x, d).filter
        errors = (rls.run(f, x, d).error - wanted for f in (short, mended))
        losses.append([decibels(error[1000:]) for error in errors])
    assert len(losses) > 0.8 * len(SEEDS)
    short, mended = np.mean(losses, 0)
    assert mended < short - 10


def random_walk(rng):
    return 10 ** rng.uniform(-3, -1) * rng.standard_normal((SAMPLES, TAPS)).cumsum(0)


def smooth_drift(rng):
    return np.sin(np.arange(SAMPLES)[:, None] * 2 * np.pi / rng.uniform(400, 3000, TAPS))


def switches(rng):
    regimes = (rng.random(SAMPLES) < 10 ** rng.uniform(-3, -2)).cumsum()
    return rng.standard_normal((SAMPLES, TAPS))[regimes]


def constant(rng):
    return rng.standard_normal(TAPS)


@pytest.mark.parametrize("weights", [switches, *map(slow, (random_walk, smooth_drift, constant))])
def test_drift_switches_and_heavy_tails_get_none(weights):
    for seed in range(3 * len(SEEDS)):
        rng = np.random.default_rng(seed)
        x = coloured(rng, (0, 0.7, 0.95)[seed % 3])
        noise = 10 ** rng.uniform(-3, 0) * rng.standard_t((30, 2)[seed % 2], SAMPLES)
        d = (regressors(x, TAPS) * weights(rng)).sum(1) + noise
        assert named_horizon(rls.RLS(taps=TAPS), x, d)[1] is None, seed


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (rls.LatticeRLS(taps=TAPS), {}),
        (rls.Kalman(taps=TAPS), {}),
        (rls.NLMS(taps=TAPS), {}),
        (rls.RLS(taps=TAPS, forgetting=np.full(2, 0.99)), {"sample_weight": np.ones((SAMPLES, 1))}),
        (rls.RLS(taps=TAPS, outputs=2), {"loss": lambda out: jnp.nanmean(out.error[50:] ** 2)}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_other_filters_layouts_and_losses_get_it_too(f, options):
    rng = np.random.default_rng(0)
    x = coloured(rng, 0.95)
    d = x[:, None] + coloured(rng, 0.95, (2, SAMPLES)).T
    d[700] = np.nan
    f = rls.Kalman(taps=TAPS, gaps="skip") if isinstance(f, rls.Kalman) else f
    x = x if getattr(f, "outputs", None) else x[:, None]
    assert 32 <= named_horizon(f, x, d, axis=0, **options)[1] <= 128


def test_a_fit_with_a_horizon_has_the_least_squared_error_in_each_channel():
    rng = np.random.default_rng(0)
    x = coloured(rng, 0.9, (2, SAMPLES))
    gain = 1 + np.array([[0.003], [0.03]]) * rng.standard_normal(x.shape).cumsum(1)
    d = 1e-6 * (gain * x + 0.3 * coloured(rng, 0.9, x.shape))
    weight, first = rng.uniform(0.5, 2, SAMPLES), 20 + 2 * TAPS - 1

    def squared_error(factors):
        f = rls.RLS(taps=TAPS, horizon=20, forgetting=factors)
        error = np.asarray(rls.run(f, x, d, sample_weight=weight).error, float)
        return (weight * error**2)[..., first:].mean(-1)

    f = rls.RLS(taps=TAPS, horizon=20, forgetting=np.full(2, 0.9))
    fit = rls.fit(f, x, d, sample_weight=weight)
    least = squared_error(1 - np.geomspace(1e-4, 0.5, 100)[:, None]).min(0)
    assert fit.converged
    assert (squared_error(fit.filter.forgetting) < 1.001 * least).all()
    assert_close(fit.trace[-1], least.mean(), 2e-3)


def test_kalman_with_a_horizon_gets_the_noise_of_its_residuals():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(SAMPLES)
    d = 1e3 * ((1 + 0.01 * rng.standard_normal(SAMPLES).cumsum()) * x + 0.1 * draw(rng, SAMPLES))
    fitted = rls.fit(rls.Kalman(taps=1, horizon=4), x, d).filter
    assert 0.9 < fitted.observation_noise / 1e4 < 1.1
    assert 0.5 < fitted.process_noise / 1e2 < 2


def test_the_stale_prediction_is_that_of_the_weights_before_the_last_block():
    rng = np.random.default_rng(0)
    x, history = draw(rng, (23, 2), complex), draw(rng, (4, 3, 2), complex)
    weights = np.concatenate([np.zeros((2, 6)), history.reshape(4, 6)])[np.arange(23) // 5]
    assert_close(stale_prediction(x, history, 5), (regressors(x, 3) * weights).sum(1))


def test_a_copy_fits_as_its_original_does(tmp_path):
    rng, f = np.random.default_rng(0), rls.Kalman(inputs=1)
    d = 1e3 * (1000 + 38 * rng.standard_normal(100).cumsum() + 120 * rng.standard_normal(100))
    rls.save(tmp_path / "filter.npz", f)
    copies = copy.deepcopy(f), pickle.loads(pickle.dumps(f)), rls.load(tmp_path / "filter.npz")
    original = rls.fit(f, np.ones((100, 1)), d).filter
    for other in *copies, jax.tree.map(jnp.asarray, f):
        assert_close(rls.fit(other, np.ones((100, 1)), d).filter, original, 1e-3)


def test_a_zero_beside_other_values_stays_zero():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 2))
    d = (x * (0.1 * rng.standard_normal(x.shape)).cumsum(0)).sum(1) + 0.1 * draw(rng, 400)
    fit = rls.fit(rls.Kalman(inputs=2, process_noise=rls.PerWeight([0, 1e-4])), x, d)
    assert fit.filter.process_noise.values[0] == 0 < fit.filter.process_noise.values[1]
    assert not fit.at_boundary
    free = rls.fit(rls.Kalman(inputs=2, process_noise=rls.PerWeight([0, 0])), x, d).filter
    assert (free.process_noise.values > 1e-3).all()
