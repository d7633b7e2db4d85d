"""What every filter does on every back end."""

import equinox as eqx
import jax
import numpy as np
import pytest

import rls_jax as rls

from .cases import CASES, every_case, every_driver
from .oracles import assert_close, regressors, system

SAMPLES = 40


def richest(case):
    """Complex data find the misplaced conjugates as well as all that real data find."""
    return np.float64 if case.real_only else np.complex128


def swept(case, values):
    return eqx.tree_at(lambda f: getattr(f, case.swept), case.filter, values)


def signals(out):
    return out.prediction, out.error, out.posterior_error, out.variance


@every_case
@pytest.mark.parametrize("wide", [False, True], ids=["float32", "wide, with a history"])
def test_equals_its_oracle_from_the_first_sample(case, backend, wide):
    dtype, every, tolerance = (richest(case), 3, 1e-8) if wide else (np.float32, None, 1e-4)
    x, d = system(case.filter, SAMPLES, dtype)
    out = rls.run(case.filter, x, d, history=every, backend=backend)
    expected = case.oracle(case.filter, x, d)
    assert out.error.dtype == dtype
    assert out.variance.dtype == np.finfo(dtype).dtype
    assert out.status == out.guarded == 0
    assert_close(signals(out), (expected[0], d - expected[0], *expected[1:3]), tolerance)
    if wide:
        assert out.history.shape == (SAMPLES // 3, *out.weights.shape)
    if expected.history is not None:
        assert_close(np.ravel(out.weights), expected.history[-1], tolerance)
    if expected.history is not None and wide:
        assert_close(np.reshape(out.history, (SAMPLES // 3, -1)), expected.history[2::3])


@pytest.mark.parametrize("f", [case.filter for case in CASES if case.real_only])
def test_complex_data_are_refused_where_they_cannot_be_filtered(f):
    with pytest.raises(TypeError, match="real"):
        rls.run(f, *system(f, SAMPLES, np.complex64))


@every_driver
def test_chunks_equal_the_whole(case, backend):
    x, d = system(case.filter, SAMPLES, richest(case))
    x[18], d[30] = np.nan, np.nan
    whole = rls.run(case.filter, x, d, history=3, backend=backend)
    state, errors = case.filter.init(d.dtype), []
    for start, stop in (0, 1), (1, 1), (1, 20), (20, 39), (39, 40):
        out = rls.run(case.filter, x[start:stop], d[start:stop], state=state, backend=backend)
        state, errors = out.state, [*errors, out.error]
    assert_close((np.concatenate(errors), out.weights), (whole.error, whole.weights), 1e-10)


@every_driver
def test_in_a_sweep_missing_rows_teach_nothing_and_touch_no_other_channel(case, backend):
    f = case.filter
    x, d = system(f, SAMPLES, channels=(3,))
    values = getattr(f, case.swept) * np.array([[1], [0.97]])
    clean = rls.run(swept(case, values), x, d, backend=backend)
    for i, j in np.ndindex(2, 3):
        expected = case.oracle(swept(case, values[i, 0]), x[j], d[j])
        assert_close(np.asarray(clean.prediction)[i, j], expected.prediction)
    x[1, 12], d[1, [5, 25, 26]] = np.nan, np.nan
    x[2, 30:], d[2, 30:] = np.nan, np.nan
    out = jax.tree.map(
        lambda a: np.asarray(a)[0], rls.run(swept(case, values), x, d, backend=backend)
    )
    np.testing.assert_array_equal(out.error[0], clean.error[0, 0])
    assert not out.status.any()

    whole = ~np.isnan(regressors(x[1], f.taps)).any(1)
    seen = whole & ~np.isnan(d[1])
    np.testing.assert_array_equal(np.isfinite(out.prediction[1]), whole)
    for signal in signals(out)[1:]:
        np.testing.assert_array_equal(np.isfinite(signal[1]), seen)

    unpadded = case.oracle(f, x[2, :30], d[2, :30])
    assert_close(out.prediction[2, :30], unpadded.prediction)
    if unpadded.history is not None:
        assert_close(out.weights[2].ravel(), unpadded.history[-1])
    if case.deletes_rows:
        as_rows = object.__new__(type(f))
        as_rows.__dict__.update(f.__dict__, taps=None, inputs=f.size)
        deleted = case.oracle(as_rows, regressors(x[1], f.taps)[seen], d[1, seen])
        assert_close(out.prediction[1][seen], deleted.prediction)


@every_driver
def test_unknown_bad_values_show_in_the_status(case, backend):
    x, d = system(case.filter, SAMPLES, channels=(4,))
    good = getattr(case.filter, case.swept)
    x[2, 20], d[3, 20] = np.inf, -np.inf
    run = jax.jit(lambda values, x, d: rls.run(swept(case, values), x, d, backend=backend))
    out = jax.device_get(run(good * np.array([1, -1, 1, 1]), x, d))
    assert out.status[0] == rls.Status.OK
    assert_close(out.prediction[0], case.oracle(case.filter, x[0], d[0]).prediction)
    assert int(out.status[1]) & rls.Status.BAD_HYPERPARAMETER
    assert np.isnan(out.prediction[1]).all()
    assert (np.asarray(out.status[2:]) & rls.Status.INFINITE_INPUT).all()
    assert not np.isfinite(out.error[2:, 20:23]).any()


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case.filter).__name__)
def test_predict_and_step_work_in_a_users_scan(case):
    f = case.filter
    x, d = system(f, SAMPLES, richest(case))

    def step(state, sample):
        return f.step(state, *sample)[0], f.predict(state, sample[0])

    _, predictions = jax.lax.scan(step, f.init(d.dtype), (x, d))
    assert_close(predictions, case.oracle(f, x, d).prediction)


def test_a_python_loop_compiles_step_and_predict_once(caplog):
    f = rls.RLS(taps=3, inputs=2)
    x, d = system(f, 6)
    state, predictions = f.init(), []
    for t in range(6):
        with jax.log_compiles(t > 0):
            predictions.append(f.predict(state, list(x[t])))
            state, _ = f.step(state, list(x[t]), float(d[t]), 0.9 + t / 100)
    assert not caplog.records
    assert_close(state, rls.run(f, x, d, forgetting=0.9 + np.arange(6) / 100).state)


@pytest.mark.usefixtures("default_precision")
def test_step_takes_integers_beyond_32_bits():
    f = rls.RLS(inputs=1)
    assert_close(f.step(f.init(), np.array([2**33]), 2**34)[0].weights, 2, 1e-4)


def test_a_users_update_may_branch_on_values_outside_jit():
    class Gated(rls.LMS):
        def update(self, core, row):
            return super().update(core, row._replace(weight=row.weight * float(row.d > 0)))

    f = Gated(taps=1, step_size=1.0)
    assert [f.step(f.init(), 1.0, d)[0].weights[0] for d in (-2.0, 2.0)] == [0, 2]


@pytest.mark.parametrize("f", [case.filter for case in CASES], ids=lambda f: type(f).__name__)
def test_a_first_state_can_be_donated(f):
    state = f.init()
    doubled = jax.jit(lambda state: jax.tree.map(lambda a: a + a, state), donate_argnums=0)(state)
    assert jax.tree.structure(doubled) == jax.tree.structure(f.init())


def test_divergence_warns():
    x = np.random.default_rng(0).standard_normal(2000)
    with pytest.warns(UserWarning, match="diverged in 1 of 2 channels.*step_size"):
        rls.run(rls.LMS(taps=4, step_size=[0.01, 5]), x, x)
