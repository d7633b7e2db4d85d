"""What is said of frames and series, whose labels the library otherwise ignores."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

from .._warnings import warn


class ShapeError(ValueError):
    """It has a second wording, for when the argument that it blames is a frame or a series."""

    def __init__(self, cause: str, remedy: str = "", name: str = "", in_pandas: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause, self.name, self.in_pandas = cause, name, in_pandas


def _index(value: Any) -> Any:
    index = getattr(value, "index", None)
    return index if hasattr(index, "equals") else None


@contextlib.contextmanager
def in_pandas_terms(given: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except ShapeError as error:
        if not error.in_pandas or _index(given.get(error.name)) is None:
            raise
        raise ValueError(f"{error.cause} {error.in_pandas}") from None


def check(given: dict[str, Any], time_axes: dict[str, int]) -> None:
    """Warn where labels suggest that positions are not what the user meant."""
    d = given["d"]
    if hasattr(d, "columns") and time_axes["d"] == 1 and d.shape[0] > d.shape[1]:
        remedy = (
            "Pass a column, such as `d[name]`, or" if d.shape[1] == 1 else "To run down them, pass"
        )
        warn(
            f"The {d.shape[0]} rows of the frame `d` are taken for channels, of {d.shape[1]} "
            f"sample(s) each. {remedy} `axis=0`. If that is meant, pass `d.to_numpy()`."
        )
    indexes = {name: _index(a) for name, a in given.items() if time_axes[name] == 0}
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for (first, a), (second, b) in itertools.pairwise(labelled):
        if not a.equals(b):
            warn(
                f"The indexes of `{first}` and `{second}` differ, and their rows are paired by "
                f"position. To pair them by label, use `{first}, {second} = {first}.align("
                f'{second}, join="inner", axis=0)`. To silence this, pass `{second}.to_numpy()`.'
            )
            return
