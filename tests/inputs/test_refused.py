"""Bad input, and the words that it gets."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import rls_jax as rls

TAPS, ROWS = rls.RLS(taps=4), rls.RLS(inputs=3)
ONES = np.ones(20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "`taps=M`"),
        ({"taps": 0}, "positive integer"),
        ({"inputs": 2.5}, "positive integer"),
        ({"taps": 2, "forgetting": 0}, r"\(0, 1\]"),
        ({"taps": 2, "forgetting": [0.9, 1.01]}, "but 1.01 was given"),
        ({"taps": 2, "forgetting": np.nan}, "but nan was given"),
        ({"taps": 2, "forgetting": None}, "`forgetting` must be a real number"),
        ({"taps": 2, "forgetting": "0.9"}, "real number"),
        ({"taps": 2, "regularization": -1}, "zero or positive"),
        ({"taps": 2, "regularization": rls.GradientForgetting()}, "real number"),
        ({"taps": 1_000_000}, r"4,000 GB.*LatticeRLS.*RLS_JAX_MEMORY_LIMIT_GB"),
    ],
)
def test_bad_filters(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rls.RLS(**arguments)


def infinite_at(shape, index):
    array = np.ones(shape)
    array[index] = np.inf
    return array


@pytest.mark.parametrize(
    ("filter", "x", "d", "options", "message"),
    [
        (TAPS, ONES, ONES[:19], {}, "20 samples and `d` has 19"),
        (TAPS, ONES, ONES[:, None], {}, r"d\[:, 0\]"),
        (TAPS, ONES, 1.0, {}, "no time axis"),
        (TAPS, np.ones((20, 3)), ONES, {}, "inputs=3"),
        (TAPS, np.ones((2, 20)), np.ones((3, 20)), {}, r"x has \(2,\), d has \(3,\)"),
        (TAPS, [[1, 2], [3]], ONES, {}, "Pad the shorter channels"),
        (ROWS, np.ones((20, 4)), ONES, {}, r"3 columns.*\(20, 4\)"),
        (ROWS, np.ones((3, 20)), ONES, {}, "transposed"),
        (TAPS, ["1"] * 20, ONES, {}, "`x` must hold numbers, but it holds text"),
        (TAPS, ONES, pl.Series(["1"] * 20), {}, "`d`.*text"),
        (ROWS, pd.DataFrame({"a": ONES, "b": ONES, "c": "up"}), ONES, {}, "text, such as 'up'"),
        (TAPS, ONES.astype("M8[s]"), ONES, {}, "datetime"),
        (TAPS, infinite_at((3, 20), (2, 7)), ONES, {}, "`x` is infinite.*sample 7 of channel 2"),
        (TAPS, ONES, infinite_at((20, 3), (7, 1)), {"axis": 0}, "`d`.*sample 7 of channel 1"),
        (ROWS, infinite_at((20, 3), (5, 1)), ONES * np.nan, {}, "sample 5, column 1"),
        (TAPS, ONES, ONES, {"forgetting": 1.5 * ONES}, r"1.5 at \(0,\)"),
        (TAPS, ONES, ONES, {"forgetting": ONES[:5]}, "`forgetting` has 5"),
        (rls.LMS(taps=2), ONES, ONES, {"forgetting": ONES}, "no forgetting factor"),
        (TAPS, ONES, ONES, {"state": rls.LatticeRLS(taps=4).init()}, "belongs to LatticeRLS"),
        (TAPS, ONES, ONES, {"state": rls.RLS(taps=5).init()}, r"belongs to RLS\(taps=5\)"),
        (TAPS, ONES, ONES, {"state": ONES}, "is a ndarray"),
        (TAPS, ONES, ONES, {"history": 0}, "positive integer"),
        (TAPS, ONES, ONES, {"backend": "gpu"}, "one of 'auto'"),
        (TAPS, np.ones((2, 20)), np.ones((2, 20)), {"axis": 2}, "out of range"),
        (eqx.tree_at(lambda f: f.forgetting, TAPS, 2.0), ONES, ONES, {}, r"\(0, 1\]"),
        (rls.RLS, ONES, ONES, {}, "must be a filter"),
    ],
)
def test_bad_calls(filter, x, d, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rls.run(filter, x, d, **options)


def test_bad_steps():
    with pytest.raises(ValueError, match="steps one channel"):
        TAPS.step(TAPS.init(), ONES, 1.0)
    with pytest.raises(TypeError, match=r"init\(complex\)"):
        TAPS.step(TAPS.init(), 1j, 1.0)


def test_data_that_look_transposed_warn_on_a_fresh_start_only():
    audio = np.ones((48000, 2), np.float32)
    with pytest.warns(UserWarning, match="2 samples of 48000 channels.*axis=0") as caught:
        out = rls.run(rls.LMS(taps=2), audio, audio)
    assert caught[0].filename == __file__
    rls.run(rls.LMS(taps=2), audio, audio, state=out.state)


@pytest.mark.usefixtures("default_precision")
def test_what_float32_loses_is_said():
    state = None
    for _ in range(3):  # The last call's checks are remembered.
        with pytest.warns(UserWarning, match="rounds to 1"):
            state = rls.run(rls.RLS(taps=4, forgetting=1 - 1e-9), ONES, ONES, state=state).state
    with pytest.warns(UserWarning, match="rounds to 1"):
        rls.run(TAPS, ONES, ONES, forgetting=np.full(len(ONES), 1 - 1e-9))
    with pytest.raises(ValueError, match="`regularization` is beyond the range of float32"):
        rls.run(rls.RLS(taps=np.int64(4), regularization=1e49), ONES, ONES)
    with pytest.raises(ValueError, match="too large for float32, at sample 0"):
        rls.run(TAPS, 1e300 * ONES, ONES)
    wide = jax.tree.map(
        lambda a: np.asarray(a, float if a.dtype.kind == "f" else None), TAPS.init()
    )
    with pytest.raises(ValueError, match=r"float64.*jax_enable_x64"):
        rls.run(TAPS, ONES, ONES, state=wide)


def test_a_full_history_of_a_long_run_is_refused_at_once(monkeypatch):
    long = np.broadcast_to(np.float32(1), (100_000_000,))
    with pytest.raises(MemoryError, match=r"about 40,00\d GB.*history=k"):
        rls.run(rls.LatticeRLS(taps=100_000), long, long, history=1)
    monkeypatch.setenv("RLS_JAX_MEMORY_LIMIT_GB", "1e-7")
    with pytest.raises(MemoryError, match="limit is 1e-07 GB"):
        rls.run(TAPS, ONES, ONES)


def test_fit_refuses_before_it_copies():
    long = np.broadcast_to(np.float32(1), (1000, 10**9))
    with pytest.raises(MemoryError, match="`batch_size` and `truncation`"):
        rls.fit(TAPS, long, long)


def test_a_limit_on_the_address_space_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**20, 2**20))
    with pytest.raises(MemoryError, match="ulimit -v"):
        rls.run(TAPS, ONES, ONES)


def test_a_remedy_for_many_weights_can_take_them():
    with pytest.raises(MemoryError, match="LatticeRLS"):
        rls.RLS(taps=10**7)
    with pytest.raises(MemoryError, match="fewer columns, or `NLMS`"):
        rls.RLS(inputs=10**7)


@pytest.mark.parametrize("kind", [rls.RLS, rls.LatticeRLS, rls.Kalman, rls.NLMS])
@pytest.mark.parametrize("taps", [(7, 3), [7, 3], np.array([7, 3])])
def test_taps_for_each_input_get_the_remedy(kind, taps):
    with pytest.raises(ValueError, match=r"`taps` must be one number.*as columns of x"):
        kind(taps=taps, inputs=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transition": np.tile(np.eye(2), (20, 1, 1))}, "`transition` has an entry for each"),
        ({"observation_noise": np.ones(20)}, "as `sample_weight`"),
        ({"process_noise": [[1, 0.5], [0.5, 1]]}, "shape of a covariance"),
    ],
)
def test_what_is_not_meant_as_channels_warns(settings, message):
    with pytest.warns(UserWarning, match=message):
        channels = rls.run(rls.Kalman(taps=2, **settings), ONES, ONES).guarded.shape
    rls.run(rls.Kalman(taps=2, **settings), np.broadcast_to(ONES, (*channels, 20)), ONES)


def test_a_bad_factor_under_jit_spoils_its_own_channel_for_good():
    factors = np.full((2, 20), 0.9)
    factors[1, 5] = 1.1
    run = jax.jit(lambda factors: rls.run(TAPS, ONES, ONES, forgetting=factors))
    assert "callback" not in run.lower(factors).as_text()
    out = run(factors)
    assert out.status.tolist() == [0, rls.Status.BAD_HYPERPARAMETER]
    assert np.isnan(out.error).all(1).tolist() == [False, True]
    with pytest.warns(UserWarning, match="diverged in 1 of 2"):
        assert rls.run(TAPS, ONES, ONES, state=out.state).status.tolist() == [
            0,
            rls.Status.DIVERGED,
        ]


def test_a_call_that_passed_does_not_excuse_the_next(monkeypatch):
    f, x = rls.LMS(taps=3, step_size=np.array([0.1, 0.2])), np.ones(5)
    rls.run(f, x, x)
    f.step_size[1] = -1
    with pytest.raises(ValueError, match="`step_size` must be"):
        rls.run(f, x, x)
    f.step_size[1] = 0.2
    monkeypatch.setenv("RLS_JAX_MEMORY_LIMIT_GB", "1e-9")
    with pytest.raises(MemoryError):
        rls.run(f, x, x)
