import dataclasses
import importlib.resources

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import soundfile
from scipy.optimize import minimize, minimize_scalar

import rls_jax as rls
from experiments.tasks import drifting

from ..oracles import assert_close, decibels, system

FILTER = rls.RLS(inputs=4)


def squared_error(out):
    return jnp.mean(out.error[..., 20:] ** 2)


def best_rate(x, d, score=None):
    """1 − λ by a search that uses no gradients."""

    def misfit(log_rate):
        f = rls.RLS(inputs=4, forgetting=1 - np.exp(log_rate))
        return float(score(rls.run(f, x, d)) if score else -rls.log_evidence(f, x, d).sum())

    return np.exp(minimize_scalar(misfit, bounds=(-12, -0.5), options={"xatol": 1e-6}).x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_converges_from_any_start(dtype):
    x, d = drifting(1e-3)
    expected = best_rate(x, d)
    assert expected == pytest.approx(1e-3 / 0.1, rel=0.25)  # As tracking theory has it.
    for start in 0.5, 0.8, 0.999, 1.0:
        fit = rls.fit(rls.RLS(inputs=4, forgetting=start), x.astype(dtype), d.astype(dtype))
        assert fit.converged
        assert not fit.at_boundary
        assert fit.trace[-1] < fit.trace[0]
        assert 1 - fit.filter.forgetting == pytest.approx(expected, rel=2e-3)


@pytest.mark.usefixtures("default_precision")
def test_speech_by_evidence_and_by_error():
    speech, _ = soundfile.read(importlib.resources.files("rls_jax") / "data/arctic_a0007.wav")
    x, d, f = speech[:-1], speech[1:], rls.LatticeRLS(taps=16, forgetting=1, regularization=0.01)
    for loss, forgetting, gain in (None, 0.9895, -17.26), (squared_error, 0.996, -18.35):
        fitted = rls.fit(f, x, d, loss=loss).filter
        assert fitted.forgetting == pytest.approx(forgetting, abs=1e-4)
        assert decibels(rls.run(fitted, x, d).error) - decibels(d) == pytest.approx(gain, abs=0.01)


def test_says_when_the_optimum_is_no_forgetting():
    fit = rls.fit(FILTER, *drifting(0.0, seed=3))
    assert fit.converged
    assert fit.at_boundary
    assert fit.filter.forgetting == 1
    assert "λ = 1" in fit.message


@pytest.mark.parametrize("options", [{"steps": 1}, {"optimizer": optax.sgd(1e-9), "steps": 30}])
def test_says_when_it_has_not_converged(options):
    fit = rls.fit(rls.RLS(inputs=4, forgetting=0.8), *drifting(1e-3), **options)
    assert not fit.converged
    assert "not converged" in fit.message


@pytest.mark.parametrize("loss", [None, squared_error])
def test_one_factor_for_all_channels_or_one_each(loss):
    x, d = drifting([1e-3, 3e-3, 1e-2])
    shared = rls.fit(FILTER, x, d, loss=loss).filter.forgetting
    own = rls.fit(rls.RLS(inputs=4, forgetting=np.ones(3)), x, d, loss=loss)
    assert shared.shape == ()
    assert 1 - shared == pytest.approx(best_rate(x, d, loss), rel=1e-3)
    assert own.converged
    expected = [best_rate(x[i], d[i], loss) for i in range(3)]
    np.testing.assert_allclose(1 - own.filter.forgetting, expected, rtol=1e-3)


def test_dead_and_empty_channels_do_not_disturb_the_others():
    x, d = drifting([1e-3, 1e-3, 1e-3])
    x[1], d[1], d[2] = 0, 0, np.nan
    fit = rls.fit(rls.RLS(inputs=4, forgetting=np.full(3, 0.9)), x, d)
    assert fit.converged
    assert 1 - fit.filter.forgetting[0] == pytest.approx(best_rate(x[0], d[0]), rel=1e-3)


@pytest.mark.parametrize(
    ("start", "learn", "truth"),
    [
        (FILTER, ("forgetting", "regularization"), (0.99, 0.01)),
        (
            rls.Kalman(inputs=4, process_noise=1),
            ("process_noise", "observation_noise"),
            (1e-6, 0.01),
        ),
        (rls.NLMS(inputs=4), ("step_size",), (0.2,)),
        (rls.LMS(inputs=4, step_size=10), ("step_size",), (0.05,)),
    ],
)
def test_any_hyperparameter_reaches_the_optimum(start, learn, truth):
    x, d = drifting(1e-3)

    def misfit(logarithms):
        values = dict(zip(learn, np.minimum(np.exp(logarithms), 1), strict=True))
        return -float(rls.log_evidence(dataclasses.replace(start, **values), x, d))

    expected = minimize(misfit, np.log(truth), method="Nelder-Mead").fun
    fit = rls.fit(start, x, d, learn=learn)
    assert fit.converged
    assert -rls.log_evidence(fit.filter, x, d) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.1), optax.lbfgs(), optax.lookahead(optax.adam(0.2), 5, 0.5)],
    ids=["adam", "lbfgs", "lookahead"],
)
def test_any_optimizer(optimizer):
    x, d = drifting(3e-3)
    fit = rls.fit(rls.RLS(inputs=4, forgetting=1), x, d, optimizer=optimizer)
    assert fit.converged
    assert 1 - fit.filter.forgetting == pytest.approx(best_rate(x, d), rel=0.02)


def test_minibatches_of_a_memory_map_with_time_first(tmp_path, capsys):
    x, d = drifting(np.full(6, 3e-3), samples=1000)
    np.save(tmp_path / "x.npy", x.swapaxes(0, 1))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    fit = rls.fit(
        FILTER, mapped, d.T, axis=0, batch_size=3, truncation=500, steps=200, progress=True
    )
    assert len(fit.trace) == 200
    assert 1 - fit.filter.forgetting == pytest.approx(best_rate(x, d), rel=0.1)
    assert "200/200" in capsys.readouterr().err


def test_minibatches_keep_each_channels_own_factor():
    x, d = drifting([1e-3, 1e-2, 1e-3, 1e-2], samples=1000)
    fit = rls.fit(rls.RLS(inputs=4, forgetting=np.full(4, 0.97)), x, d, batch_size=2)
    expected = [best_rate(x[i], d[i]) for i in range(4)]
    np.testing.assert_allclose(1 - fit.filter.forgetting, expected, rtol=0.05)


def test_truncation_carries_the_state():
    x, d = drifting(3e-3, samples=1000)
    fit = rls.fit(
        FILTER, x, d, loss=squared_error, optimizer=optax.sgd(0.0), truncation=500, steps=2
    )
    assert fit.trace[1] == pytest.approx(np.mean(rls.run(FILTER, x, d).error[520:] ** 2))


def test_validation_stops_early_and_returns_the_best():
    # The training data pull λ down, past the value that suits the validation data.
    validation = drifting(1e-3, seed=1)
    start = rls.RLS(inputs=4, forgetting=0.999)
    fit = rls.fit(start, *drifting(3e-2), validation=validation, patience=3)
    assert "stopped early" in fit.message
    assert np.argmin(fit.validation_trace) == len(fit.validation_trace) - 4
    assert 1 - fit.filter.forgetting == pytest.approx(best_rate(*validation), rel=0.1)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.3)])
def test_a_nan_loss_stops_with_the_cause_and_the_best_filter(optimizer):
    x, d = drifting(3e-2)
    start = rls.RLS(inputs=4, forgetting=0.999)

    def loss(out):
        return jnp.where(jnp.mean(out.variance[100:]) > 1.1, jnp.nan, squared_error(out))

    with pytest.warns(UserWarning, match="the loss is NaN"):
        fit = rls.fit(start, x, d, loss=loss, optimizer=optimizer)
    assert not fit.converged
    assert loss(rls.run(fit.filter, x, d)) == pytest.approx(fit.trace.min())
    assert fit.trace.min() < fit.trace[0]


def test_names_divergence_as_the_cause():
    with pytest.warns(UserWarning, match="the filter diverged"):
        rls.fit(
            rls.LMS(inputs=4, step_size=5),
            *drifting(0.0),
            learn="step_size",
            optimizer=optax.adam(0.1),
        )


def test_refusals():
    x, d = drifting(1e-3)
    with pytest.raises(ValueError, match=r"no hyperparameter 'forgetting'.*step_size"):
        rls.fit(rls.LMS(inputs=4), x, d, learn="forgetting")
    with pytest.raises(ValueError, match="no samples"):
        rls.fit(FILTER, x[:0], d[:0])
    with pytest.raises(ValueError, match="only one"):
        rls.fit(FILTER, x, d, batch_size=2)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda d: rls.fit(FILTER, x, d))(d)
    with pytest.raises(ValueError, match="every row is missing"):
        rls.fit(FILTER, x, d * np.nan)
    d[17] = np.inf
    with pytest.raises(ValueError, match="sample 17"):
        rls.fit(FILTER, x, d)


class Holder(rls.Filter):
    """It passes everything on to the first of its filters."""

    inner: tuple = eqx.field(kw_only=True)

    def init(self, dtype=float):
        return self.inner[0].init(dtype)

    def predict(self, state, x):
        return self.inner[0].predict(state, x)

    def step(self, state, x, d):
        return self.inner[0].step(state, x, d)


def test_fit_reaches_the_factor_of_a_nested_filter():
    inner = rls.RLS(taps=2, regularization=1.0)
    x, d = system(inner, 300)
    d += np.sin(np.arange(300) / 100) * x
    fit = rls.fit(Holder(taps=2, inner=(inner,)), x, d)
    assert fit.converged
    assert_close(fit.filter.inner[0], rls.fit(inner, x, d).filter, 1e-4)
    with pytest.raises(ValueError, match="inner filter a `regularization_floor`"):
        rls.fit(Holder(taps=2, inner=(inner,)), x, d, learn="regularization_floor")
