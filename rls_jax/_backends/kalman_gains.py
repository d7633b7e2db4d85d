"""The filter whose history is the gains of a `Kalman`."""

import dataclasses

import jax.numpy as jnp

from .._filters.kalman import Kalman, KalmanCore
from .._filters.protocol import Output
from .._filters.row import Row


class KalmanGains(Kalman):
    """From weights of zero, an error of 1 leaves the gain as the weights."""

    @property
    def name(self) -> str:
        return super().name.replace(type(self).__name__, Kalman.__name__)

    def observe(self, core: KalmanCore, row: Row) -> tuple[KalmanCore, Output]:
        core = dataclasses.replace(core, weights=jnp.zeros_like(core.weights))
        core, output = super().observe(core, row._replace(d=jnp.ones_like(row.d)))
        return core, output._replace(error=row.d)
