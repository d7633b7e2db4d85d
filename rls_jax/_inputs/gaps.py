"""Telling those who may not know that a `Kalman` filter skips its gaps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._filters.kalman import Kalman
from .._filters.options import is_unstated
from .._hyperparameters import is_known
from .._warnings import warn
from .arrays import Data, readable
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
        x, d = (layout.time_last(name, readable(arrays[name]), self.filter) for name in "xd")
        follow = _follow if isinstance(x, np.ndarray) and isinstance(d, np.ndarray) else _on_device
        self.begun, self.interrupted, resumes = follow(x, d, self.begun, self.interrupted)
        if resumes:
            self.watching = False
            warn(
                "Data follow missing rows, over which this Kalman filter lets no time pass. Give "
                'it `gaps="elapse"` for a time update at each, as a state-space model has, or '
                '`gaps="skip"` to treat them as deleted.'
            )


def _follow(x: Any, d: Any, begun: Any, interrupted: Any) -> tuple[Any, Any, Any]:
    """Which channels have had data, which a gap since, and whether any has data after a gap."""
    xp = d.__array_namespace__()
    flags = xp.isnan(x).any(-1), xp.isnan(d), begun[..., None], interrupted[..., None]
    in_x, in_d, begun, interrupted = xp.broadcast_arrays(*flags)
    missing = in_x | in_d
    begun = begun | (xp.cumsum(~missing, -1, dtype=np.int32) > 0)
    interrupted = interrupted | (xp.cumsum(missing & begun, -1, dtype=np.int32) > 0)
    return begun[..., -1], interrupted[..., -1], (interrupted & ~missing).any()


_on_device = jax.jit(_follow)
