"""The signals on which unguarded RLS ends in NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

import rls_jax as rls

from ..cases import NATIVE, slow
from ..oracles import assert_close, normal_equations, regressors, system

NOISE = 0.01
NAMES = "tone", "constant", "low-pass", "silence", "late start"


def hard_signals(samples):
    rng = np.random.default_rng(0)
    white = rng.standard_normal(samples)
    low = sosfilt(butter(6, 0.1, output="sos"), white)
    times = np.arange(samples)
    paused = np.where((times > samples // 4) & (times < 3 * samples // 4), 0, white)
    x = np.stack(
        [
            np.sin(0.3 * times),
            np.ones(samples),
            low / low.std(),
            paused,
            white * (times > samples // 2),
        ]
    )
    d = lfilter(rng.standard_normal(16) / 4, 1, x) + NOISE * rng.standard_normal(x.shape)
    return x.astype(np.float32), d.astype(np.float32)


def rms(error):
    return np.sqrt(np.mean(np.asarray(error, float) ** 2, -1))


@pytest.mark.parametrize(
    ("kind", "backend", "samples"),
    [
        (rls.RLS, "auto", 2_000_000),
        (rls.LatticeRLS, "auto", 2_000_000),
        slow(rls.RLS, "parallel", 1_000_000),
        slow(rls.RLS, "scan", 60_000),
        slow(rls.LatticeRLS, "scan", 60_000),
    ],
)
def test_float32_stays_at_the_noise_floor(kind, backend, samples):
    x, d = hard_signals(samples)
    out = rls.run(kind(taps=16), x, d, backend=backend)
    assert not out.status.any()
    with pytest.warns(UserWarning, match="undetermined"):
        weights = np.asarray(out.weights)
    # Under the low-pass, least squares itself has weights in the thousands.
    assert np.isfinite(weights).all()
    assert np.abs(np.delete(weights, 2, 0)).max() < 10
    # λ = 0.99 with 16 taps adds 4% to the noise.
    np.testing.assert_array_less(rms(out.error[:, -5000:]), 1.1 * NOISE)
    np.testing.assert_array_less(np.abs(out.error[:3, 5000:]).max(-1), 10 * NOISE)
    assert np.abs(out.error[3, samples // 2 :]).max() < rms(d[3, : samples // 4])
    guarded = dict(zip(NAMES, out.guarded.tolist(), strict=True))
    assert guarded["tone"] > samples / 2
    assert guarded["silence"] == guarded["late start"] == 0


@pytest.mark.parametrize("backend", [NATIVE, slow("parallel")])
def test_duplicated_and_dead_columns(backend):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 1_000_000)).astype(np.float32)
    x = np.stack([a, a, b, 0 * a, a + b, b * (np.arange(len(a)) < 1000)], -1)
    d = a - 2 * b + NOISE * rng.standard_normal(len(a)).astype(np.float32)
    out = rls.run(rls.RLS(inputs=6), x, d, backend=backend)
    assert rms(out.error[-5000:]) < 1.1 * NOISE
    assert np.abs(out.error[5000:]).max() < 10 * NOISE
    with pytest.warns(UserWarning, match="undetermined"):
        assert out.weights[3] == 0


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_no_burst_when_one_of_two_signals_returns(backend):
    f = rls.RLS(taps=16, inputs=2)
    x, _ = system(f, 9000)
    x[2000:8000, 1] = 0
    rng = np.random.default_rng(1)
    d = regressors(x, 16) @ rng.standard_normal(32) / 6 + NOISE * rng.standard_normal(9000)
    assert np.abs(rls.run(f, x, d, backend=backend).error[8000:]).max() < rms(d)


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_short_silences_give_the_textbooks_numbers(kind, backend):
    f = kind(taps=4, forgetting=0.95, regularization=0.1)
    x, d = system(f, 400)
    x[:20], x[100:200], x[250:350] = 0, 0, 0
    prior = 0.1 * (0.95 ** -np.arange(4) if kind is rls.LatticeRLS else 1)
    expected = normal_equations(regressors(x, 4), d, 0.95, prior)
    assert_close(rls.run(f, x, d, backend=backend).prediction, expected.prediction)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_a_floor_on_regularization_prevents_the_burst_after_quiet_input(kind):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(9000)
    x[2000:8000] *= 1e-5
    d = lfilter(rng.standard_normal(8) / 3, 1, x) + NOISE * rng.standard_normal(9000)
    exact, floored = (
        rls.run(kind(taps=8, regularization=0.1, regularization_floor=floor), x, d)
        for floor in (0.0, 1.0)
    )
    assert np.abs(exact.error[8000:]).max() > 10
    assert np.abs(floored.error[8000:]).max() < 10 * NOISE
    assert_close(floored.error[1500:2000], exact.error[1500:2000], 1e-5)


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])
def test_gradients_stay_finite(kind, backend):
    x, d = hard_signals(4000)
    x, d = (np.concatenate([a, 1e-6 * a, 0 * a[:1]]) for a in (x, d))

    def loss(f, x, d):
        return jnp.sum(rls.log_evidence(f, x, d, backend=backend))

    gradients = jax.grad(loss, (0, 1, 2))(kind(taps=8, forgetting=0.95), x, d)
    assert all(np.isfinite(g).all() and np.any(g != 0) for g in jax.tree.leaves(gradients))


@pytest.mark.parametrize("backend", [NATIVE, "scan"])
def test_a_long_lattice_with_a_short_memory_starts_without_overflow(backend):
    x, d = system(rls.LatticeRLS(taps=1), 3000, np.float32)
    out = rls.run(rls.LatticeRLS(taps=1000, forgetting=0.9), x, d, backend=backend)
    assert out.status == 0
    assert np.isfinite(out.error).all()


@pytest.mark.parametrize(
    "filter",
    [rls.RLS(taps=4), rls.RLS(inputs=4), rls.LatticeRLS(taps=4), rls.NLMS(taps=4)],
    ids=lambda f: f.name,
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_other_units_change_only_the_units(filter, dtype):
    x, d = system(filter, 200, dtype)
    x[:5] = 0
    # Powers of two near 1e±6 scale without rounding.
    for of_x, of_d in (2.0**20, 2.0**-20), (2.0**-20, 1.0):
        scaled = rls.run(filter, x * dtype(of_x), d * dtype(of_d))
        np.testing.assert_array_equal(scaled.error / of_d, rls.run(filter, x, d).error)


def test_input_too_weak_for_float32_is_counted():
    x, d = system(rls.RLS(taps=2), 100, np.float32)
    assert rls.run(rls.RLS(taps=2), x * np.float32(1e-18), d).guarded == 100


def test_nlms_survives_silence():
    x, d = hard_signals(20_000)
    for regularization in None, 0.0:
        out = rls.run(rls.NLMS(taps=16, regularization=regularization), x[3:], d[3:])
        np.testing.assert_array_less(rms(out.error[:, -2000:]), 1.3 * NOISE)
