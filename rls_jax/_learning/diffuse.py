"""The rows that a filter with no prior needs to determine its weights.

Such a row brings a new direction of x. It is fitted exactly, and so says nothing of the noise or of
λ. Durbin and Koopman's diffuse likelihood leaves its error out. It shows itself by its variance,
which only the guard or a very wide prior keeps finite.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backends import delay_lines
from .._backends.problem import Problem, map_channels
from .._filters.kalman import FLAT_VARIANCE, UNIT_BITS, Kalman, flat_width, is_flat, widest
from .._filters.options import transition_of
from .._hyperparameters import PerWeight, replaced
from .._inputs.request import Request
from .._lapses import kalman_scales
from .._linalg import qr
from .._math import abs2, at_least, at_most, constant, identity_like, latest, shift
from .._result import Result

# A row of `Kalman` brings a new direction if its variance exceeds its noise by this factor.
_LEAST_SPREAD = 5e4
# Columns whose powers are within this factor of the weakest get the same prior.
_ALIKE = 100
# The default of `Kalman` in earlier releases. For a run it is the prior that it says.
ROUND_VARIANCE = 1e6


def flat_variance(unit: float) -> float:
    """`Kalman`'s default prior, for weights whose squares are of this size."""
    return math.ldexp(FLAT_VARIANCE, UNIT_BITS * round(math.log2(unit) / UNIT_BITS))


def is_diffuse(filter: Any) -> Any:
    """For each channel, whether the evidence and the smoother take `Kalman` to have no prior."""
    return is_flat(filter) | is_flat(filter, ROUND_VARIANCE)


def _may_be_flat(filter: Any) -> bool:
    return isinstance(filter, Kalman) and not isinstance(filter.initial_variance, PerWeight)


def widened(request: Request) -> Request:
    """The request with a flat prior of `Kalman` that suits the size of each column.

    A run cannot know those beforehand, but the evidence and the smoother see all the data.
    """
    if not _may_be_flat(request.filter) or request.state is not None:
        return request
    prior = PerWeight(_widened_prior(request))
    return request._replace(filter=replaced(request.filter, initial_variance=prior))


def _each_channel(function: Callable, problem: Problem) -> Any:
    return map_channels(function, constant(problem), problem.rank)


@eqx.filter_jit
def _widened_prior(request: Request) -> Float[Array, "*channels_and_weights"]:
    problem = request.problem()
    priors = _each_channel(_priors, problem)
    given = jnp.broadcast_to(problem.filter.initial_variance[..., None], priors.shape)
    priors = jnp.where(is_diffuse(problem.filter)[..., None], priors, given)
    return priors.reshape(*priors.shape[:-1], *problem.filter._regressor_shape)


def _priors(problem: Problem) -> Float[Array, " size"]:
    powers, noise = kalman_scales(problem)
    weakest = jnp.where(powers > 0, powers, jnp.inf).min()
    powers = at_least(powers / _ALIKE, jnp.where(weakest < jnp.inf, weakest, 1))
    return at_most(flat_width(noise.dtype) * (noise / powers), widest(noise.dtype))


def variance_of(out: Result, problem: Problem) -> Float[Array, "*channels time"]:
    """That of each row, or NaN if it does not count.

    One that has overflowed does count. Otherwise a memory too short for any row would seem best.
    """
    variance = jnp.moveaxis(out.variance, out.time_axis, -1)
    overflowed = problem.filter._is_exponential and out.row_weight is None
    weighs = True if problem.sample_weight is None else problem.sample_weight > 0
    largest = jnp.where(overflowed & weighs, jnp.finfo(variance.dtype).max / 8, jnp.nan)
    error = out.error[..., 0] if out._has_outputs else out.error
    variance = jnp.where(jnp.isposinf(variance), largest.astype(variance.dtype), variance)
    return jnp.where(jnp.isnan(jnp.moveaxis(error, out.time_axis, -1)), jnp.nan, variance)


def rows(problem: Problem, variance: Float[Array, "*channels time"]) -> Bool[Array, "..."]:
    """Which they are, among the rows whose variance is not NaN."""
    filter = problem.filter
    weight: Any = 1 if problem.sample_weight is None else problem.sample_weight
    if _may_be_flat(filter):
        spread = variance - filter.observation_noise[..., None] / weight
        large = spread > _LEAST_SPREAD * _each_channel(kalman_scales, problem)[1][..., None]
        large &= is_diffuse(filter)[..., None]
    elif (least := filter._diffuse_variance(variance.dtype)) is not None:
        large = weight * variance > jnp.expand_dims(least, range(least.ndim, variance.ndim))
    else:
        return jnp.zeros(variance.shape, bool)
    # A short memory makes other rows large too. So each column admits one, once it is nonzero.
    count, admitted = jnp.cumsum(large, -1, jnp.int32), _admitted(problem)
    if problem.restarts is not None:
        start = jnp.broadcast_to(latest(problem.restarts, 0), count.shape)
        count -= jnp.take_along_axis(shift(count), start, -1)
    elif jnp.ndim(admitted):  # Rows that were turned away must not use up a later column's place.
        excess = jax.lax.cummax(count - admitted, count.ndim - 1)
        return large & (jnp.maximum(excess, 0) == jnp.maximum(shift(excess), 0))
    return large & (count <= admitted)


def _admitted(problem: Problem) -> Any:
    """The most directions that the rows up to each can have brought."""
    filter = problem.filter
    if filter.inputs is None or transition_of(filter) is not None:
        return filter.size
    first = delay_lines.onsets(problem)
    times = jnp.arange(problem.samples, dtype=jnp.int32).reshape(
        (1,) * (first.ndim - 1) + (problem.samples,)
    )
    return (filter.taps or 1) * (first <= times).sum(-2, jnp.int32)


def log_volume(request: Request, variance: Array, determining: Array, scale: float) -> Any:
    """For `Kalman`, the sum of log(scale · F∞) over those rows. Zero for the others.

    F∞ is the variance in units of a flat prior that is the same for all weights, and depends on no
    noise. Without these terms, the gradient for the first rows of x would have a pole where they
    are dependent.
    """
    if not _may_be_flat(request.filter):
        return 0
    problem = request.problem()
    if request.state is None:
        priors = _each_channel(_priors, problem)
    else:
        priors = map_channels(Kalman._prior, problem.filter, problem.rank)[..., None]
    most = priors.max(-1, keepdims=True)
    # The NaN of a missing row must not meet the prior, whose gradient it would spoil.
    volumes = scale * (jnp.where(determining, variance, most) / most)
    total = jnp.log(jnp.where(determining, volumes, 1)).sum(-1)
    total -= jnp.where(determining.any(-1), jnp.log(priors / most).sum(-1), 0)
    if problem.filter.transition is None:
        return total
    # The diffuse start is that of the first row, to which the transition has moved the prior.
    whole = determining.sum(-1) == problem.filter.size
    moves = problem.filter.transition, whole
    return total - map_channels(lambda a: _log_squared_determinant(*a), moves, problem.rank)


def _log_squared_determinant(matrix: Array, wanted: Bool[Array, ""]) -> Float[Array, ""]:
    upper = qr(jnp.where(wanted, matrix, identity_like(matrix)))[1]
    return jnp.log(abs2(jnp.diagonal(upper))).sum()
