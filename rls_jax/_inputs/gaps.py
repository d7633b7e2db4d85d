"""Telling those who may not know that a `Kalman` filter skips its gaps."""

import dataclasses
from typing import Any

import numpy as np

from .._filters.gaps import is_unstated
from .._filters.kalman import Kalman
from .._hyperparameters import is_known
from .._warnings import warn
from .arrays import Data
from .layout import Layout


class GapWatch:
    """Follows the blocks of one run, and warns at the first data that come after a gap."""

    def __init__(self, filter: Any, resumed: bool) -> None:
        self.filter, self.watching = filter, isinstance(filter, Kalman) and is_unstated(filter.gaps)
        self.begun, self.interrupted = np.array(resumed), np.array(False)

    def quiet_filter(self) -> Any:
        """The same filter, of which nothing more is said."""
        return dataclasses.replace(self.filter, gaps="skip") if self.watching else self.filter

    def follow(self, arrays: dict[str, Data], layout: Layout) -> None:
        if not (self.watching and layout.samples and is_known((arrays["x"], arrays["d"]))):
            return
        x, d = (layout.time_last(name, np.asarray(arrays[name]), self.filter) for name in "xd")
        missing = np.isnan(x).any(-1) | np.isnan(d)
        begun = np.logical_or.accumulate(~missing, -1) | self.begun[..., None]
        interrupted = np.logical_or.accumulate(missing & begun, -1) | self.interrupted[..., None]
        self.begun, self.interrupted = begun[..., -1], interrupted[..., -1]
        if (interrupted & ~missing).any():
            self.watching = False
            warn(
                "Data follow missing rows, over which this Kalman filter lets no time pass. Give "
                'it `gaps="elapse"` for a time update at each, as a state-space model has, or '
                '`gaps="skip"` to treat them as deleted.'
            )
