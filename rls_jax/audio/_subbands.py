"""The filter in each bin of the echo canceller. Training runs the same code."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import RLS, Result, run
from ._levels import Frames
from ._policy import WATCHED, Context

HOP = 0.016  # In seconds. A frame is four times as long.
TAIL = 128.0  # In milliseconds.


def taps_for(tail: float) -> int:
    """One looks a frame ahead, since a frame of the echo overlaps later ones of the reference."""
    return max(math.ceil(tail / 1000 / HOP - 1e-9) + 1, WATCHED)


def shares(frequencies: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
    """How much each bin counts in the policy's means: about as on a scale of pitch."""
    return np.where((frequencies > 60) & (frequencies < 7800), 1 / (frequencies + 300), 0)


def make_filter(policy: Any, weights: int) -> RLS:
    # The floor keeps the weights' variance below their prior's, however much is forgotten.
    return RLS(inputs=weights, forgetting=policy, regularization=1.0, regularization_floor=1.0)


def cancel(
    policy: Any,
    reference: Complex[Array, "loudspeakers earlier+frames bins"],
    mixture: Complex[Array, "microphones frames bins"],
    levels: Frames,
    share: Float[Array, " bins"],
    state: Any = None,
) -> Result:
    """The reference has one more frame for each older tap. Channels are microphones and bins."""
    _, frames, bins = mixture.shape
    taps = reference.shape[1] - frames + 1
    lags = jnp.stack([reference[:, taps - 1 - lag :][:, :frames] for lag in range(taps)])
    scale = policy.prior(taps)[:, None] * levels.scale[None]
    x = (lags * scale[:, None, :, None].astype(lags.dtype)).reshape(-1, frames, bins).T

    level = levels.mixture[:, None]
    context = Context(
        level / levels.reference[None, None], level, levels.kept[None, None], share[None, :, None]
    )
    stacked = jnp.stack(jnp.broadcast_arrays(*context), -1)
    return run(make_filter(policy, x.shape[-1]), x, mixture.mT, context=stacked, state=state)
