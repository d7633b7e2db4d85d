"""Cutting time into chunks, and what can be known of each without running the filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._filters import guard
from ..._filters.options import elapses
from ..._math import abs2, at_least, latest, shift
from ..._prefix import running_sum
from ..problem import Problem

# The decay of a chunk with a restart. It leaves nothing, but unlike infinity it can be summed.
RESTART = 1e4


class Survey(NamedTuple):
    """For one channel. Decays are sums of −log λ."""

    decay: Float[Array, " chunks"]
    energy_decay: Float[Array, "chunks signals"]  # The same, less what silence holds back.
    faded: Float[Array, "chunks signals"]  # As the state has it at the chunk's start.


def split(array: Array, axis: int, count: int, fill: float) -> Array:
    """Pad `axis` and make it two: `count` chunks, and time within them."""
    length = -(-array.shape[axis] // count)
    padding = [(0, count * length - n if i == axis else 0) for i, n in enumerate(array.shape)]
    padded = jnp.pad(array, padding, constant_values=fill)
    return padded.reshape(*array.shape[:axis], count, length, *array.shape[axis + 1 :])


def is_plain(problem: Problem) -> Bool[Array, ""]:
    """Whether no row of any channel is missing, silent or a restart. That survey is cheap."""
    power = abs2(problem.x)
    if problem.filter.taps and problem.filter.taps > 1:  # Single zeros are common in recordings.
        power = at_least(power, shift(power.mT).mT)
    if problem.sample_weight is not None:
        power = power * problem.sample_weight[..., None]
    active = power >= guard.quietest(power.dtype)
    plain = active.all() & ~jnp.isnan(problem.d).any() & (problem.state.gap == 0).all()
    return plain if problem.restarts is None else plain & ~problem.restarts.any()


def survey_plain(problem: Problem, count: int) -> Survey:
    length = -(-problem.samples // count)
    rows = jnp.clip(problem.samples - length * jnp.arange(count, dtype=jnp.int32), 0, length)
    silent_decay = jnp.ones((count, problem.x.shape[1]), problem.state.core.faded.dtype)
    if problem.forgetting is None:
        decay = -jnp.log(problem.filter.forgetting) * rows.astype(silent_decay.dtype)
    else:
        decay = split(-jnp.log(problem.forgetting), 0, count, 0).sum(1)
    return Survey(decay, jnp.broadcast_to(decay[:, None], silent_decay.shape), silent_decay)


def survey(problem: Problem, count: int) -> Survey:
    filter, state, taps = problem.filter, problem.state, problem.filter.taps or 1
    holes = jnp.isnan(problem.x)
    earlier = state.line.reshape(taps - 1, problem.x.shape[1])[::-1]
    power = _window_sums(abs2(jnp.concatenate([earlier, jnp.where(holes, 0, problem.x)])), taps)
    broken = _window_sums(
        jnp.pad(holes.any(1, keepdims=True), ((taps - 1, 0), (0, 0))).astype(jnp.int32), taps
    )
    times = jnp.arange(problem.samples, dtype=jnp.int32)
    seen = ((broken[:, 0] == 0) & (times >= state.gap) & ~jnp.isnan(problem.d))[:, None]

    weight = 1 if problem.sample_weight is None else problem.sample_weight[:, None]
    active = seen & (weight * power >= guard.quietest(power.dtype))
    forgetting = filter.forgetting if problem.forgetting is None else problem.forgetting[:, None]
    decay = jnp.where(seen | elapses(filter), -jnp.log(forgetting), 0)
    restarts = jnp.zeros_like(seen) if problem.restarts is None else problem.restarts[:, None]
    # How far the present silence or gap would have faded the past, were it not held back.
    own = jnp.where(active, 0, decay)
    total_decay, before = jnp.cumsum(own, 0), jnp.log(state.core.faded)[None]
    start = latest((active | restarts).T, -1).T
    depth = total_decay - jnp.where(
        start < 0, before, jnp.take_along_axis(total_decay - own, start, 0)
    )
    others_active = active.any(1, keepdims=True) & (filter.taps is None)
    limit = guard.fade_limit(others_active, power.dtype)
    limit = -jnp.log(jnp.where(seen, limit, guard.gap_limit(power.dtype)))
    depth_before = jnp.concatenate([-before, depth[:-1]])
    held = jnp.where(depth_before < limit, limit - depth_before, 0)
    energy_decay = jnp.where((depth > limit) & (own > 0), held, decay)
    decay, energy_decay = (jnp.where(restarts, RESTART, a) for a in (decay, energy_decay))

    def by_chunk(a: Array) -> Array:
        return split(a, 0, count, 0)

    return Survey(
        by_chunk(decay[:, 0]).sum(1),
        by_chunk(energy_decay).sum(1),
        jnp.exp(-by_chunk(jnp.minimum(depth_before, limit))[:, 0]),
    )


def _window_sums(a: Array, length: int) -> Array:
    return jax.lax.reduce_window(a, a.dtype.type(0), jax.lax.add, (length, 1), (1, 1), "VALID")


def before(a: Array) -> Array:
    """The sum over the earlier chunks, on the first axis."""
    return shift(running_sum(a.T)).T
