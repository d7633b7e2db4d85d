"""The comparison on which the other tests rest can fail."""

import numpy as np
import pytest

from .oracles import assert_close


@pytest.mark.parametrize(
    ("actual", "expected"),
    [
        ([1e30, 10, 1], [1e30, 1, 1]),
        ([1e30, 10], [1e30, 1]),
        ([1e-30, 2e-30], [1e-30, 1e-30]),
        ([1e-20, 0], [0, 0]),
        ([np.nan, 1], [1, 1]),
        ([1e30, 1], [np.inf, 1]),
        ([[1, 1]], [1, 1]),
    ],
)
def test_assert_close_refuses(actual, expected):
    with pytest.raises(AssertionError):
        assert_close(np.array(actual), np.array(expected))


def test_a_reading_that_is_absent_on_both_sides_proves_nothing():
    with pytest.raises(AssertionError, match="nothing to compare"):
        assert_close(None, None)
