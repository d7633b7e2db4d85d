"""The smoother of `RLS`.

`RLS` is a Kalman filter whose P grows to P/λ between two rows. So the gain of Rauch, Tung and
Striebel's smoother is λ, and it is a backward average:

    wₛ(t) = (1 − λ) w(t) + λ wₛ(t + 1),    Pₛ(t) = (1 − λ) P(t) + λ² Pₛ(t + 1).

A weight that the data have not yet determined has a huge P, and in that model a drift to match. It
is held instead: there the gain is 1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._backends import delay_lines, select
from .._backends.problem import Problem, vary_with
from .._batching import batched_like
from .._filters.guard import forgets_all
from .._filters.options import elapses
from .._math import abs2, scale

# With no prior, so many rows for each weight come before the weights count as determined.
_ROWS_PER_WEIGHT = 2


class Forward(NamedTuple):
    """Signals of the forward run, with time after the channels."""

    error: Inexact[Array, "*channels_time_and_outputs"]
    residuals: Inexact[Array, "*channels_time_and_outputs"]
    variance: Float[Array, "*channels time"]
    forgetting: Float[Array, "*channels time"] | None  # These two are a policy's.
    row_weight: Float[Array, "*channels time"] | None


class Gains(NamedTuple):
    factors: Float[Array, " time"]  # From each sample to the one before it.
    starts: Int[Array, " size"]  # Before these samples, a weight has had no input.
    starts_afresh: Any  # How often the filter has had to determine all its weights.


def _gains(problem: Problem, forward: Forward) -> Gains:
    filter, core, samples = problem.filter, problem.state.core, problem.samples
    varying = forward.forgetting if problem.forgetting is None else problem.forgetting
    factors = filter.forgetting if varying is None else varying
    seen = ~jnp.isnan(forward.error.reshape(samples, -1)[:, 0])
    factors = jnp.where(seen | elapses(filter), factors, 1)
    if problem.restarts is not None:
        factors = jnp.where(problem.restarts, 0, factors)
    restarts = forgets_all(factors)

    weighted = forward.variance
    for weight in jax.tree.leaves((problem.sample_weight, forward.row_weight)):
        weighted = weighted * weight
    learns = seen & (weighted > 1 + 4 * float(jnp.finfo(factors.dtype).eps))
    counts, needed = jnp.cumsum(learns, dtype=jnp.int32), _ROWS_PER_WEIGHT * filter.size
    known = jnp.where(core.unexcited.any() & (core.rows < filter.size), core.rows, needed)
    enough: Any = needed - known
    if varying is not None:
        before = counts - learns.astype(jnp.int32)
        enough = jax.lax.cummax(jnp.where(restarts, before + needed, enough))
    # A gain comes from the next sample, and the last has none. Nothing is held across a restart.
    held = (counts < enough).at[-1].set(False) & ~jnp.roll(restarts, -1)
    factors = jnp.where(held, 1, jnp.pad(factors[1:], (0, 1)))

    first = delay_lines.first_samples(jax.lax.stop_gradient(problem.x), learns)
    starts = (jnp.arange(filter.taps or 1, dtype=jnp.int32)[:, None] + first[None]).ravel()
    afresh = restarts[1:].sum(dtype=jnp.int32)
    return Gains(factors, jnp.where(core.unexcited, starts, 0), afresh)


def _blended(blend: Callable, starts: Array, later: Array, sample: tuple) -> Array:
    time, own, factor = sample
    gain = jnp.where((time < starts) & ~forgets_all(factor), 1, factor)
    return blend(own, later, jnp.broadcast_to(gain, own.shape))


def _backwards(blend: Callable, values: Array, factors: Array, starts: Array) -> Array:
    """`blend(own, later, gain)`, from the last sample to the first."""

    def step(later: Array, sample: tuple) -> tuple[Array, Array]:
        return (_blended(blend, starts, later, sample),) * 2

    samples = jnp.arange(len(values), dtype=jnp.int32), values, factors
    return jax.lax.scan(step, vary_with(jnp.zeros_like(values[0]), factors), samples, reverse=True)[
        1
    ]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _backwards_in_place(blend: Callable, values: Array, factors: Array, starts: Array) -> Array:
    """Under `vmap` a scan transposes all that it reads and writes, which outlasts the filter."""

    def step(count: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        (values, later), time = loop, jnp.asarray(len(factors) - 1 - count, jnp.int32)
        own, factor = (jax.lax.dynamic_index_in_dim(a, time, 0, False) for a in (values, factors))
        later = _blended(blend, starts, later, (time, own, factor))
        return jax.lax.dynamic_update_index_in_dim(values, later, time, 0), later

    given = values, factors, starts
    first = values, 0 * values[0]
    return batched_like(jax.lax.fori_loop(0, len(values), step, first)[0], given)


@_backwards_in_place.defjvp
def _backwards_jvp(blend: Callable, primals: tuple, tangents: tuple) -> tuple:
    # The transpose of reading one row would be as large as the array.
    smoothed, tangent = jax.jvp(functools.partial(_backwards, blend), primals, tangents)
    return batched_like(smoothed, primals), tangent


def weights(problem: Problem, forward: Forward, history: Array) -> Array:
    """One channel's."""

    def blend(own: Array, later: Array, gain: Array) -> Array:
        return scale(own, 1 - gain) + scale(later, gain)

    factors, starts, _ = _gains(problem, forward)
    return _backwards_in_place(
        blend, history, factors, starts.reshape(problem.filter._regressor_shape)
    )


def filtered_variances(problem: Problem, backend: str) -> Float[Array, "*channels time size"]:
    """The diagonal of P(t), by one run for each weight with its unit vector as the query."""
    size = problem.filter.size

    def along(unit: Array) -> Any:
        query = jnp.broadcast_to(unit, (*(1,) * problem.rank, problem.samples, size))
        solution = select.solve(problem._replace(query=query), backend, lacks_prior=True)
        return solution.signals.query_variance

    return jnp.moveaxis(jax.lax.map(along, jnp.eye(size, dtype=problem.d.dtype)), 0, -1)


def variances(problem: Problem, forward: Forward, filtered: Array) -> Array:
    """One channel's, as `[time, outputs, size]`."""

    def blend(own: Array, later: Array, gain: Array) -> Array:
        unknown = jnp.isinf(own)
        share = jnp.where(unknown & (gain < 1), jnp.inf, (1 - gain) * jnp.where(unknown, 0, own))
        return share + jnp.where(gain * gain > 0, gain * gain * later, 0)

    core, gains = problem.state.core, _gains(problem, forward)
    counts = jnp.isfinite(forward.variance) & ~jnp.isnan(
        problem.d.reshape(problem.samples, -1)
    ).any(1)
    residuals = jnp.where(counts[:, None], forward.residuals.reshape(problem.samples, -1), 0)
    spent = problem.filter.size * (1 + gains.starts_afresh) - core.rows
    degrees = core.degrees + (counts.sum(dtype=jnp.int32) - spent).astype(core.degrees.dtype)
    noise = (core.residual_energy + abs2(residuals).sum(0)) / jnp.where(
        degrees > 0, degrees, jnp.nan
    )
    return noise[None, :, None] * _backwards(blend, filtered, gains.factors, gains.starts)[:, None]
