"""The rows that a filter with no prior needs to determine its weights.

Such a row brings a new direction of x. It is fitted exactly, and so says nothing of the noise or of
λ. Durbin and Koopman's diffuse likelihood leaves its error out. It shows itself by its variance,
which only the guard or a very wide prior keeps finite.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backends.problem import Problem
from .._filters.conventional import ConventionalRLS
from .._filters.kalman import FLAT_VARIANCE, Kalman
from .._filters.lattice import LatticeRLS
from .._filters.rls import RLS
from .._filters.sliding_window import SlidingWindowRLS
from .._hyperparameters import PerWeight
from .._inputs.request import Request
from .._math import abs2, at_least

# A flat prior stays one when it is scaled to the data, because that goes by powers of 2 to this.
_UNIT_BITS = 8
# By this factor it exceeds the data. It is the same in both precisions, so they omit the same rows.
_WIDTH = 2.5e9


def flat_variance(unit: float) -> float:
    """`Kalman`'s default prior, for weights whose squares are of this size."""
    return math.ldexp(FLAT_VARIANCE, _UNIT_BITS * round(math.log2(unit) / _UNIT_BITS))


def _is_flat(variance: Array) -> Bool[Array, "*channels"]:
    (mantissa, exponent), default = (
        jnp.frexp(jax.lax.stop_gradient(variance)),
        math.frexp(FLAT_VARIANCE),
    )
    return (mantissa == default[0]) & ((exponent - default[1]) % _UNIT_BITS == 0)


def _may_be_flat(filter: Any) -> bool:
    return isinstance(filter, Kalman) and not isinstance(filter.initial_variance, PerWeight)


def is_flat(filter: Any) -> bool:
    """Whether the filter is a `Kalman` with no prior, in every channel."""
    return _may_be_flat(filter) and bool(_is_flat(jnp.asarray(filter.initial_variance)).all())


def _power(signal: Array, axis: int) -> Array:
    """The mean square of what is neither missing nor zero."""
    powers = jnp.nan_to_num(abs2(jax.lax.stop_gradient(signal)))
    return powers.sum(axis) / jnp.maximum((powers > 0).sum(axis), 1).astype(powers.dtype)


def _unit_of_d(problem: Problem) -> Float[Array, "*channels"]:
    return at_least(_power(problem.d, -1), jax.lax.stop_gradient(problem.filter.observation_noise))


def widened(request: Request) -> Request:
    """The request with a flat prior of `Kalman` made wide enough for these data."""
    if not _may_be_flat(request.filter) or request.state is not None:
        return request
    filter = eqx.tree_at(lambda f: f.initial_variance, request.filter, _widened_prior(request))
    return request._replace(filter=filter)


@eqx.filter_jit
def _widened_prior(request: Request) -> Float[Array, "*channels"]:
    problem = request.problem()
    given, columns = problem.filter.initial_variance, _power(problem.x, -2)
    weakest = jnp.where(columns > 0, columns, jnp.inf).min(-1)
    wide = jnp.minimum(_WIDTH * _unit_of_d(problem) / weakest, jnp.finfo(given.dtype).max ** 0.5)
    return jnp.where(_is_flat(given), at_least(given, wide), given)


def rows(problem: Problem, variance: Float[Array, "*channels time"]) -> Bool[Array, "..."]:
    """Which they are, among the rows whose variance is not NaN. There is one for each weight."""
    filter, eps = problem.filter, float(jnp.finfo(variance.dtype).eps)
    weight: Any = 1 if problem.sample_weight is None else problem.sample_weight
    if _may_be_flat(filter):
        spread = variance - filter.observation_noise[..., None] / weight
        large = spread > _WIDTH**0.5 * _unit_of_d(problem)[..., None]
        large &= _is_flat(filter.initial_variance)[..., None]
    elif isinstance(filter, ConventionalRLS) and filter.taps is None:
        large = (weight * variance > eps**-0.25) & (filter.regularization is None)
    elif isinstance(filter, RLS | LatticeRLS | SlidingWindowRLS):
        large = (weight * variance > eps**-0.5) & _has_no_prior(filter)
    else:
        return jnp.zeros(variance.shape, bool)
    return large & (jnp.cumsum(large, -1, jnp.int32) <= filter.size)


def log_volume(request: Request, variance: Array, determining: Array, constant: float) -> Any:
    """For `Kalman`, the sum of log(constant · F∞) over those rows. Zero for the others.

    F∞ is the variance in units of the flat prior, and depends on no noise. Without these terms, the
    gradient for the first rows of x would have a pole where they are dependent.
    """
    if not _may_be_flat(request.filter):
        return 0
    prior = (
        _widened_prior(request)
        if request.state is None
        else request.problem().filter.initial_variance
    )
    # The NaN of a missing row must not meet the prior, whose gradient it would spoil.
    volumes = constant * jnp.where(determining, variance, 1) / prior[..., None]
    return jnp.log(jnp.where(determining, volumes, 1)).sum(-1)


def _has_no_prior(filter: Any) -> Any:
    given = filter.regularization
    if isinstance(given, PerWeight):
        return (given.values == 0).any(tuple(range(-len(filter._regressor_shape), 0)))[..., None]
    return given is None or (given == 0)[..., None]
