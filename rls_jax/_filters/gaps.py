"""Whether time passes over a missing row."""

from typing import Any, Literal

import equinox as eqx

Gaps = Literal["skip", "elapse"]


class _Unstated(str):
    """The default, which equals "skip" but can be told from a user's."""


UNSTATED = _Unstated("skip")


def _checked(value: Any) -> str:
    if value is None:
        return UNSTATED
    if not (isinstance(value, str) and value in ("skip", "elapse")):
        raise ValueError(f'`gaps` must be "skip" or "elapse", not {value!r}.')
    return value


def gaps_field() -> Any:
    return eqx.field(default=UNSTATED, static=True, kw_only=True, converter=_checked)


def elapses(filter: Any) -> bool:
    return hasattr(filter, "forecast_variance") and getattr(filter, "gaps", None) == "elapse"


def is_unstated(value: Any) -> bool:
    return isinstance(value, _Unstated)
