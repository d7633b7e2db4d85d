import numpy as np
import pandas as pd
import polars as pl
import pytest

import rls_jax as rls

X = pd.DataFrame(np.random.default_rng(0).standard_normal((200, 2)), columns=["a", "b"])
D = X @ np.array([2.0, -1.0])
F = rls.RLS(inputs=2, forgetting=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, d: rls.run(F, x, d),
        lambda x, d: rls.fit(F, x, d),
        lambda x, d: list(rls.stream(F, x, d, block=64)),
        lambda x, d: rls.log_evidence(F, x, d),
        lambda x, d: rls.least_squares(x, d, inputs=2),
    ],
)
def test_indexes_that_differ_are_paired_by_position_with_a_warning(call):
    with pytest.warns(UserWarning, match=r"indexes of `x` and `d` differ.*to_numpy") as told:
        call(X, D[::-1])
    assert len(told) == 1
    call(X, D[::-1].to_numpy())


def test_the_remedy_for_indexes_works():
    x, d = X.align(D[::-1], join="inner", axis=0)
    np.testing.assert_allclose(rls.run(F, x, d).weights, [2, -1])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_frames_rows_are_not_taken_for_channels_in_silence(kind):
    column = kind({"a": X["a"].to_numpy()})
    with pytest.warns(UserWarning, match="200 rows of the frame `d` are taken for channels"):
        rls.run(rls.RLS(taps=2), column, column)
    assert rls.run(rls.RLS(taps=2), column, column, axis=0).error.shape == (200, 1)


@pytest.mark.parametrize(
    ("f", "x", "d", "remedy"),
    [
        (rls.RLS(inputs=1), X["a"], D, r"x\.to_frame\(\)"),
        (F, X, D.to_frame(), r"d\.squeeze\(\)"),
        (F, X, D[5:], r"x\.align\(d"),
    ],
)
def test_remedies_are_in_pandas_terms(f, x, d, remedy):
    for call in rls.run, rls.fit, rls.stream:
        with pytest.raises(ValueError, match=remedy):
            call(f, x, d)


def test_none_is_named():
    with pytest.raises(TypeError, match=r"`d` is None.*pass NaN"):
        rls.run(F, X, None)
