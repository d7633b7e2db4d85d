"""The smoother of `Kalman`, for one channel.

Neither form subtracts from the covariance of a wide prior, as the usual ones do. So both carry a
diffuse start in float32.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._backends import delay_lines
from .._backends.problem import Problem, vary_with
from .._filters import givens
from .._filters.kalman import Kalman, KalmanCore
from .._filters.options import elapses
from .._filters.row import Row
from .._linalg import invert_upper, qr
from .._math import abs2, adjoint, identity_like, matmul, reciprocal, scale
from .average import Forward

Tracks = Inexact[Array, "time size"]
# The rows [L z] of a cost ‖Lw − z‖².
Information = Inexact[Array, "size+1 size+1"]


def has_gains(filter: Any) -> bool:
    """Whether the gains alone give the smoothed weights."""
    return type(filter) is Kalman and filter.transition is None


def weights(problem: Problem, forward: Forward, history: Array) -> Array:
    """`history` holds the gains if the filter `has_gains`."""
    flat = history.reshape(problem.samples, -1)
    if has_gains(problem.filter):
        return _from_gains(problem, flat, forward.variance).reshape(history.shape)
    return jnp.where(jnp.isnan(flat), jnp.nan, two_filters(problem)[0]).reshape(history.shape)


def _drift(filter: Kalman) -> Float[Array, " size"]:
    return jnp.full(filter.size, filter.spread(filter.process_noise))


def _from_gains(problem: Problem, gains: Tracks, variance: Float[Array, " time"]) -> Tracks:
    """Koopman's disturbance smoother (1993), with its steps summed from the last weights back."""
    filter, (row, _) = problem.filter, delay_lines.rows(problem)
    x, counts = row.regressor, row.weight > 0

    # In these units no column's weight takes more of a correction than another's.
    peaks = jax.lax.stop_gradient(abs2(x).max(0))
    shares = jnp.where(peaks >= jnp.finfo(peaks.dtype).tiny, 1 / peaks, 0)

    def learn(weights: Array, sample: tuple) -> tuple[Array, Array]:
        x, d, gain = sample
        error = d - (weights * x).sum()
        return weights + gain * error, error

    def smooth(carry: tuple, sample: tuple) -> tuple[tuple, Array]:
        (weights, score), (x, d, gain, scaled_error, noise, inverse_power, passes) = carry, sample
        # The smoothed noise of the row, over its variance.
        disturbance = scaled_error - (gain.conj() * score).sum()
        score += x.conj() * disturbance
        # But for rounding this is zero. Taking it out keeps the sum's errors from lasting.
        excess = (weights * x).sum() + scale(disturbance, noise) - d
        weights -= jax.lax.stop_gradient(scale(x.conj(), shares) * scale(excess, inverse_power))
        return (weights - scale(score, passes * _drift(filter)), score), weights

    def inverse(a: Array) -> Array:
        usable = counts & (a >= jnp.finfo(a.dtype).tiny)
        return jnp.where(usable, reciprocal(jnp.where(usable, a, 1)), 0)

    first, d = vary_with(problem.state.core.weights, (problem, gains)), row.d
    last, errors = jax.lax.scan(learn, first, (x, d, gains))
    passes = (row.seen | elapses(filter)).astype(variance.dtype)
    noise, power = filter.observation_noise * inverse(row.weight), matmul(abs2(x), shares)
    series = x, d, gains, scale(errors, inverse(variance)), noise, inverse(power), passes
    return jax.lax.scan(smooth, (last, 0 * last), series, reverse=True)[1]


def two_filters(problem: Problem) -> tuple[Tracks, Float[Array, "time size"]]:
    """The weights and their variances, from the filter and what the later rows say, as roots."""
    filter, (rows, _) = problem.filter, delay_lines.rows(problem)

    def learn(core: KalmanCore, row: Row) -> tuple[KalmanCore, KalmanCore]:
        core, _ = filter.observe(core, row)
        return core, core

    def smooth(later: Information, sample: tuple) -> tuple[Information, tuple]:
        core, row = sample
        return _one_step_back(filter, later, row), _combined(core, later)

    nothing = jnp.zeros((filter.size + 1,) * 2, problem.d.dtype)
    first, nothing = vary_with((problem.state.core, nothing), problem)
    _, cores = jax.lax.scan(learn, first, rows)
    return jax.lax.scan(smooth, nothing, (cores, rows), reverse=True)[1]


def _combined(core: KalmanCore, later: Information) -> tuple[Array, Array]:
    prior = scale(givens.inverse(core.triangle), jnp.sqrt(core.precisions)[:, None])
    basis, upper = qr(jnp.vstack([later[:, :-1], prior]))
    root = invert_upper(upper)
    misfit = later[:, -1] - matmul(later[:, :-1], core.weights)
    change = matmul(root, matmul(adjoint(basis[: len(later)]), misfit))
    return core.weights + change, abs2(root).sum(1)


def _one_step_back(filter: Kalman, later: Information, row: Row) -> Information:
    """With this row, and as a cost of the weights before it."""
    entering = scale(jnp.append(row.regressor, row.d), _root(row.weight / filter.observation_noise))
    information = _compress(jnp.vstack([later, entering]))[1]
    columns, passes = information[:, :-1], row.seen | elapses(filter)
    drift = jnp.where(passes, _drift(filter), 0)
    # The drift adds L Q Lᴴ to the unit covariance of the rows.
    spread = adjoint(scale(columns, _root(drift)[None]))
    upper = qr(jnp.vstack([spread, identity_like(information)]))[1]
    whitened = matmul(adjoint(invert_upper(upper)), information)
    # This is zero. It has the derivative for a drift of zero, which that one's root has not.
    still = scale(whitened[:, :-1], jnp.where(drift == 0, drift / 2, 0)[None])
    whitened -= matmul(still, matmul(adjoint(whitened[:, :-1]), whitened))
    moved = matmul(whitened[:, :-1], filter._moved(identity_like(columns[:-1])))
    return whitened.at[:, :-1].set(jnp.where(passes, moved, whitened[:, :-1]))


def _root(a: Array) -> Array:
    return jnp.where(a > 0, jnp.sqrt(jnp.where(a > 0, a, 1)), 0)


@jax.custom_jvp
def _compress(rows: Inexact[Array, "m n"]) -> tuple[Array, Array]:
    """A thin QR decomposition where only RᴴR counts. Its derivative then needs no full rank."""
    return qr(rows)


@_compress.defjvp
def _compress_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    basis, upper = _compress(*primals)
    within = matmul(adjoint(basis), tangents[0])
    # Only a second derivative reads that of the basis.
    turned = matmul(tangents[0] - matmul(basis, within), invert_upper(upper))
    return (basis, upper), (turned, within)
