"""The option `horizon`."""

import dataclasses
from typing import Any

import equinox as eqx

from .._hyperparameters import as_count, check_count, replaced
from .recursion import Recursion


class WithHorizon(Recursion):
    """A recursion whose core has its `weights` at little cost after every row."""

    horizon: int = eqx.field(default=1, static=True, converter=as_count, kw_only=True)

    def __check_init__(self) -> None:
        check_count("horizon", self.horizon)

    @property
    def _horizon(self) -> int:
        return self.horizon


def without_horizon(filter: Any, state: Any) -> tuple[Any, Any]:
    """The same filter and state, but predicting from the newest weights."""
    if filter._horizon == 1:
        return filter, state
    filter = replaced(filter, horizon=1)
    return filter, state and dataclasses.replace(state, past=None, owner=filter.name)
