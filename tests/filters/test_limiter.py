"""When the prediction is not wᵀx, and that nothing else changes."""

import dataclasses

import jax
import numpy as np
import pytest

import rls_jax as rls

from ..cases import NATIVE
from ..oracles import assert_close, regressors, system

BACKENDS = pytest.mark.parametrize("backend", [NATIVE, "scan"])
KINDS = pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS])


def after_dither(filter, dtype=np.float64, channels=()):
    """The input is dither from sample 30 to 100, where the weights are fitted to noise."""
    x, d = system(filter, 130, dtype, channels, noise=0)
    quiet = (np.arange(130) >= 30) & (np.arange(130) < 100)
    x = x * np.where(quiet, 1e-4, 1).reshape((1,) * len(channels) + (130,))
    return x.astype(dtype), (x + 0.1 * np.roll(d, 60, -1)).astype(dtype)


@KINDS
@BACKENDS
def test_only_the_prediction_and_the_error_change(kind, backend):
    f = kind(taps=4, forgetting=0.85)
    x, d = after_dither(f, np.complex128, (20,))
    limited, exact = (
        rls.run(dataclasses.replace(f, regularization=delta), x, d, backend=backend)
        for delta in (None, 0.0)
    )
    withheld = np.asarray(limited.prediction == 0)
    assert withheld[:, :4].all()
    assert withheld[:, 100].mean() > 0.8
    assert not withheld[:, 115:].any()
    assert abs(limited.error).max() <= abs(d).max() < abs(exact.error).max() / 10
    assert_close(limited.prediction, np.where(withheld, 0, exact.prediction))
    assert_close(limited.error, d - limited.prediction)
    for name in "weights", "posterior_error", "recursive_residuals":
        assert_close(getattr(limited, name), getattr(exact, name))


@KINDS
def test_predict_step_and_a_missing_target_agree_with_run(kind):
    f = kind(taps=4, forgetting=0.85)
    x, d = after_dither(f)

    def step(state, sample):
        after, output = f.step(state, *sample)
        unseen = f.step(state, sample[0], np.nan)[1]
        return after, (f.predict(state, sample[0]), output.prediction, unseen.prediction)

    expected = rls.run(f, x, d).prediction
    for prediction in jax.lax.scan(step, f.init(), (x, d))[1]:
        assert_close(prediction, expected, 1e-7)


@pytest.mark.parametrize(
    ("backend", "shared", "channels"),
    [("auto", False, 1), ("auto", False, 40), ("auto", True, 40), ("scan", True, 40)],
)
def test_rows_that_teach_nothing_and_initial_weights(backend, shared, channels):
    settings = {"taps": 19, "forgetting": 0.85, "initial_weights": np.linspace(1, 0, 19)}
    x, d = after_dither(rls.RLS(**settings), channels=(channels,))
    x, weight = x[:1] if shared else x, np.where(np.isin(np.arange(130), [3, 101, 120]), 0, 2.0)
    d[:, [5, 102]] = np.nan
    out = rls.run(rls.RLS(**settings), x, d, sample_weight=weight, backend=backend)
    expected = rls.run(rls.RLS(**settings), x, d, sample_weight=weight, backend="reference")
    assert_close(out.prediction, expected.prediction, 1e-6)
    initial = regressors(x[0], 19) @ settings["initial_weights"]
    assert_close(out.prediction[0, [3, 5, 101, 102]], initial[[3, 5, 101, 102]])


@BACKENDS
def test_residuals_stay_exact_with_row_weights_and_under_a_policy(backend):
    f = rls.RLS(taps=4, forgetting=rls.FortescueForgetting(information=0.1))
    x, d = after_dither(f)
    weight = np.random.default_rng(0).uniform(0.1, 10, 130)
    for filter in f, rls.RLS(taps=4, forgetting=0.85):
        out = rls.run(filter, x, d, sample_weight=weight, history=1, backend=backend)
        weights = np.asarray(jax.jit(lambda out: out.history)(out))
        errors = d[1:] - (weights[:-1] * regressors(x, 4)[1:]).sum(1)
        assert (out.prediction[1:5] == 0).all()
        assert_close(out.recursive_residuals[1:], errors / np.sqrt(out.variance[1:]), 1e-6)


@KINDS
@BACKENDS
def test_no_burst_after_digital_silence_on_both_signals(kind, backend):
    x, d = system(kind(taps=16), 100, np.float32, (50,), noise=0.01)
    x, d = (np.pad(a, ((0, 0), (300, 0))) for a in (x, d))
    error = rls.run(kind(taps=16), x, d, backend=backend).error
    assert (abs(error).max(1) <= abs(d).max(1)).all()
