"""Data as people have it."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import rls_jax as rls

from ..oracles import assert_close, normal_equations, regressors, system

TAPS = rls.RLS(taps=3, regularization=0.1)
ROWS = rls.RLS(inputs=2, regularization=0.1)


def expected_errors(filter, x, d):
    rows, d = regressors(x, filter.taps), np.asarray(d, np.result_type(d, float))
    seen = ~np.isnan(rows).any(1) & ~np.isnan(d)
    errors = np.full(len(d), np.nan, d.dtype)
    errors[seen] = d[seen] - normal_equations(rows[seen], d[seen], 0.99, 0.1).prediction
    return errors


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", ">i2", "i4", "i8", "?", ">f8", "g"])
def test_any_kind_of_number(dtype):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1
    x, d = (
        np.random.default_rng(0)
        .integers(min(top, 2**40), size=(2, 30), endpoint=True)
        .astype(dtype)
    )
    f = rls.RLS(taps=3, regularization=float(min(top, 2**40)) ** 2)
    expected = normal_equations(
        regressors(x.astype(float), 3), d.astype(float), 0.99, f.regularization
    )
    assert_close(rls.run(f, x, d).prediction, expected.prediction)


@pytest.mark.usefixtures("default_precision")
def test_without_x64_nothing_wraps_around():
    x = np.array([3, -2, 5, 4, -1] * 4) * 2**33
    out = rls.run(rls.RLS(taps=1), x, 2 * x)
    assert out.error.dtype == np.float32
    assert out.weights[0] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("x", "d", "result"),
    [
        ("f2", "f2", "f4"),
        ("i2", "f4", "f4"),
        ("f4", "f8", "f8"),
        ("f8", "c8", "c16"),
        (jnp.bfloat16, "f4", "f4"),
    ],
)
def test_the_type_follows_the_data(x, d, result):
    assert rls.run(TAPS, np.ones(30, x), np.ones(30, d)).error.dtype == result


def test_real_x_with_complex_d():
    x, d = system(TAPS, 30, np.complex128)
    assert_close(rls.run(TAPS, x.real, d).error, expected_errors(TAPS, x.real, d))


def test_a_state_is_promoted_with_the_data():
    x, d = system(TAPS, 60, np.complex128)
    x[:30], d[:30] = x[:30].real, d[:30].real
    first = rls.run(TAPS, x[:30].real, d[:30].real)
    assert_close(
        rls.run(TAPS, x[30:], d[30:], state=first.state).error, expected_errors(TAPS, x, d)[30:]
    )


def with_none(array):
    return np.where(np.isnan(array), None, array).tolist()


def masked(array):
    return np.ma.masked_equal(np.nan_to_num(array, nan=-999).astype(np.int16), -999)


CONTAINERS = {
    "lists": (with_none, with_none),
    "strided": (np.asfortranarray, lambda d: np.repeat(d[::-1], 2)[::-2]),
    "masked": (masked, masked),
    "masked rows": (lambda x: list(masked(x)), masked),
    "pandas": (pd.DataFrame, pd.Series),
    "pandas nullable": (
        lambda x: pd.DataFrame(x).astype({0: "Int64", 1: "Float64"}),
        lambda d: pd.Series(d, dtype="Int64"),
    ),
    "polars": (
        lambda x: pl.DataFrame(with_none(x), orient="row").cast({"column_0": pl.Int16}),
        lambda d: pl.Series(with_none(d)).cast(pl.Int32),
    ),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_and_their_own_nulls(container):
    x, d = (np.round(100 * a) for a in system(ROWS, 30))
    x[4, 0], x[9, 1], d[15] = np.nan, np.nan, np.nan
    of_x, of_d = CONTAINERS[container]
    assert_close(rls.run(ROWS, of_x(x), of_d(d)).error, expected_errors(ROWS, x, d))


@pytest.mark.parametrize("filter", [TAPS, ROWS], ids=["taps", "inputs"])
@pytest.mark.parametrize("axis", [0, -2])
def test_time_first_with_a_dead_channel(filter, axis):
    x, d = system(filter, 30, channels=(3,))
    x[1], d[1] = 0, 0
    factors = np.full((30, 3), 0.99)
    out = rls.run(filter, x.swapaxes(0, 1), d.T, axis=axis, forgetting=factors, history=10)
    assert_close(
        out.error.T, np.stack([expected_errors(filter, *pair) for pair in zip(x, d, strict=True)])
    )
    assert out.history.shape == (3, 3, filter.size)
    assert_close(
        out.standardized_residuals[:, 0], rls.run(filter, x[0], d[0]).standardized_residuals
    )
    one_input = rls.run(filter, x[0], d.T, axis=axis)
    assert_close(one_input.error[:, 2], expected_errors(filter, x[0], d[2]))


class SignLMS(rls.Filter):
    step_size: float = eqx.field(default=0.01, kw_only=True)

    def init(self, dtype=float):
        return jnp.zeros(self.inputs, dtype)

    def predict(self, state, x):
        return state @ x

    def step(self, state, x, d):
        prediction = self.predict(state, x)
        state += self.step_size * jnp.sign(d - prediction) * x
        return state, rls.Output(prediction, d - prediction, d - state @ x, jnp.ones_like(d))


def test_a_users_own_filter_runs_in_batches():
    x = np.ones((4, 1))
    out = rls.run(SignLMS(inputs=1, step_size=np.array([0.25, 0.5])), x, np.full(4, 1.0))
    np.testing.assert_array_equal(out.prediction, [[0, 0.25, 0.5, 0.75], [0, 0.5, 1, 1]])
    assert rls.run(SignLMS(inputs=1), x, np.ones(4), state=out.state).state.shape == (2, 1)


def test_new_values_compile_nothing(caplog):
    x, d = system(TAPS, 30)
    rls.run(TAPS, x, d)
    with jax.log_compiles():
        rls.run(rls.RLS(taps=3, forgetting=0.5, regularization=3), d, x)
        assert "Compiling" not in caplog.text
        rls.run(TAPS, x[:17], d[:17])
        assert "Compiling" in caplog.text


def test_importing_changes_no_setting_and_starts_no_back_end():
    program = """
import sys, jax
before = dict(jax.config.values)
import rls_jax
rls_jax.RLS(taps=2)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "click", "soundfile"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_one_filter_serves_programs_with_and_without_x64():
    f, x = rls.RLS(taps=2), np.cos(np.arange(300.0) ** 2)
    wide = jax.jit(lambda x: jax.lax.scan(lambda s, a: f.step(s, a, a), f.init(), x)[1].error)
    expected = wide(x)
    with jax.enable_x64(False):
        narrow = jax.jit(lambda x: rls.run(f, x, x, backend="scan").error)(x.astype(np.float32))
    assert_close(narrow, expected, 1e-4)
