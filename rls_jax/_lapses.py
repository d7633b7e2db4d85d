"""What only a run's data tell of its precision. Reading the weights then warns of it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._backends import delay_lines
from ._backends.problem import Problem, Solution, map_channels, widen
from ._filters import guard
from ._filters.givens import unit_upper
from ._filters.kalman import Kalman, KalmanCore, is_flat, seen_powers
from ._filters.precision import Lapse
from ._filters.ridge import RidgeCore
from ._filters.state import core_of
from ._math import abs2, constant, latest, matmul

# A shorter run tells too little of how many rows the sums hold.
_LEAST_SAMPLES = 64
# Each of so many rows adds ε to the error of a sum. See experiments/warnings_of_rounding.py.
_ROWS_PER_EPSILON = 32
# A flat prior must exceed what one row leaves of a weight's variance by this factor.
_LEAST_WIDTH = 1e3


def find(problem: Problem, solution: Solution) -> tuple[Array, ...] | None:
    """The bits of `Lapse`, or None if there is nothing to look for.

    For `RidgeRLS` the arguments of `has_spoilt_weights` follow, which waits until they are read.
    """
    problem, solution = constant((problem, solution))
    core, signals, found = core_of(solution.state), solution.signals, {}
    sums: tuple = ()
    if signals.shrinkage is not None:
        found[Lapse.HISTORY] = _in_history(problem, signals.shrinkage)
    if isinstance(core, RidgeCore) and problem.samples >= _LEAST_SAMPLES:
        given = problem, core, signals.posterior_error
        sums = map_channels(lambda a: _in_sums(*a), given, problem.rank)
        found[Lapse.SUMS] = sums[0] > guard.TOLERATED_ERROR
    if isinstance(core, KalmanCore) and is_flat(problem.filter) is not False and problem.samples:
        found[Lapse.PRIOR] = map_channels(lambda a: _in_prior(*a), (problem, core), problem.rank)
    bits: Any = sum(flag.astype(jnp.int32) * int(bit) for bit, flag in found.items())
    return widen((bits, *sums), solution.guarded.shape) if found else None


def _in_history(problem: Problem, shrinkage: Float[Array, "*channels time"]) -> Bool[Array, "..."]:
    """Whether it holds wrong weights, apart from each start, whose first rows determine none."""
    every, size = int(problem.every or 1), problem.filter.size
    times = jax.lax.broadcasted_iota(jnp.int32, shrinkage.shape, problem.rank) * every + (every - 1)
    # A column that sets in late starts anew, as the whole filter does after a factor of zero.
    first = delay_lines.onsets(problem)
    ready = jnp.where(first <= times[..., None, :], first + size, 0).max(-2)
    if problem.restarts is not None:
        restarts = problem.restarts | guard.forgets_all(jnp.asarray(problem.forgetting))
        ready = jnp.maximum(ready, latest(restarts, -size)[..., every - 1 :: every] + size)
    wrong = (shrinkage > guard.TOLERATED_ERROR) & (times >= ready)
    sound = jnp.where((shrinkage <= guard.TOLERATED_ERROR) & (times >= ready), times, -1)
    relapsed = (wrong & (jax.lax.cummax(sound, problem.rank) >= ready)).any(-1)
    # Near 1 the data say nothing yet. Below that they do, and the guard overrules them.
    overruled = (wrong & (shrinkage < 0.5)).sum(-1, jnp.int32)
    return relapsed | (overruled > shrinkage.shape[-1] // 10)


def _in_sums(problem: Problem, core: RidgeCore, residuals: Array) -> tuple[Array, Array]:
    """The share by which one channel's sums may be off, and the noise of each output.

    The state has no count of rows: that is its energy over their power.
    """
    real, residuals = core.diagonal.dtype, residuals.reshape(problem.samples, -1)
    weights = 1 if problem.sample_weight is None else problem.sample_weight[:, None]
    powers = jnp.tile(_mean_of_positive(weights * abs2(problem.x)), problem.filter.taps or 1)
    rows = jnp.where(powers > 0, core.diagonal / powers, jnp.inf).min()
    rows = jnp.where(rows < jnp.inf, rows, 0)
    factors = problem.filter.forgetting if problem.forgetting is None else problem.forgetting
    if isinstance(factors, jax.Array):
        rows = jnp.minimum(rows, 1 / (1 - factors).mean())
    share = jnp.finfo(real).eps * (1 + rows / _ROWS_PER_EPSILON)

    return share, _mean_of_positive((weights * abs2(residuals))[problem.samples // 2 :])


def _in_prior(problem: Problem, core: KalmanCore) -> Bool[Array, ""]:
    """Whether the flat prior of one channel has acted as a prior."""
    filter: Kalman = problem.filter
    (powers, noise), prior = kalman_scales(problem), filter._prior()
    variances = matmul(abs2(unit_upper(core.triangle)), 1 / core.precisions)
    enough = (~jnp.isnan(problem.d)).sum() > 2 * filter.size
    acts = enough & (variances > guard.TOLERATED_ERROR * prior)
    if problem.state is None:
        acts |= prior * powers < _LEAST_WIDTH * noise
    nonzero = jnp.tile((abs(problem.x) > 0).any(0), filter.taps or 1)
    return is_flat(filter) & (acts & nonzero).any()


def _mean_of_positive(values: Float[Array, "time *others"]) -> Float[Array, "*others"]:
    positive, rows = values > 0, max(len(values), 1)
    # Divided before they are added, so that the sum cannot overflow.
    mean = jnp.where(positive, values * (1 / rows), 0).sum(0)
    return mean * (rows / jnp.maximum(positive.sum(0), 1).astype(values.dtype))


def kalman_scales(problem: Problem) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """The power of each column of a channel, and the variance that noise and drift give a row."""
    filter = problem.filter
    powers = jnp.tile(_mean_of_positive(abs2(problem.x)), filter.taps or 1)
    noise = filter.observation_noise
    if problem.sample_weight is not None:
        weight = _mean_of_positive(problem.sample_weight)
        noise = noise / jnp.where(weight > 0, weight, 1)
    powers = powers if filter.transition is None else seen_powers(powers)
    return powers, noise + (filter.spread(filter.process_noise) * powers).sum()
