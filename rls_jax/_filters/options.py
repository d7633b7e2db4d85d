"""The fields of a filter that the library serves, and what stands for them where it has none.

`forgetting` and `initial_weights` are known by their names. The others count only if the filter
lists them in `supports`, since a filter of a user's may mean something else by them.
"""

from typing import Any, Literal

import equinox as eqx

from .._hyperparameters import as_count
from .protocol import Filter, option

Gaps = Literal["skip", "elapse"]


class _Unstated(str):
    """The default of `gaps`, which equals "skip" but can be told from a user's."""


UNSTATED = _Unstated("skip")


def _checked_gaps(value: Any) -> str:
    if value is None:
        return UNSTATED
    if not (isinstance(value, str) and value in ("skip", "elapse")):
        raise ValueError(f'`gaps` must be "skip" or "elapse", not {value!r}.')
    return value


def gaps_field() -> Any:
    return eqx.field(default=UNSTATED, static=True, kw_only=True, converter=_checked_gaps)


def count_field(default: int | None) -> Any:
    return eqx.field(default=default, static=True, kw_only=True, converter=as_count)


def is_unstated(value: Any) -> bool:
    return isinstance(value, _Unstated)


def forgetting_of(filter: Filter) -> Any:
    """A factor, a `PerWeight` of them, a policy, or None."""
    return getattr(filter, "forgetting", None)


def initial_weights_of(filter: Filter) -> Any:
    return getattr(filter, "initial_weights", None)


def transition_of(filter: Filter) -> Any:
    return option(filter, "transition", None)


def elapses(filter: Filter) -> bool:
    """Whether time passes over a missing row."""
    return option(filter, "gaps", "skip") == "elapse"
