"""The batch estimators that the adaptive filters track: least squares and the Wiener filter."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Inexact, Int

from . import _memory
from ._backends import explicit_axes
from ._backends.problem import Problem, map_channels, widen
from ._filters.rls import RLS
from ._filters.row import fill_nan
from ._hyperparameters import Domain, check_count
from ._inputs import checks
from ._inputs.arrays import as_array, narrowed, working_dtype
from ._inputs.request import Request, validate
from ._linalg import one_at_a_time
from ._math import abs2, adjoint, count_of, matmul, real_dtype, reciprocal, scale, shift
from ._minimum_norm import solve_minimum_norm


class LeastSquares(NamedTuple):
    """The outcome of `least_squares`.

    Attributes:
        weights: In the shape of a filter's, newest sample first.
        residual_energy: The minimum of the cost, with its regularization term.
        covariance: σ̂²Φ⁻¹, of the flattened weights. Below full rank it takes the pseudo-inverse.
        noise_variance: σ̂², the residual energy over the weight of all rows but the first `rank`.
            It is NaN, and so is the covariance, if there are no such rows.
        rank: The number of directions that the data and the regularization determine.
    """

    weights: Inexact[Array, "*channels_and_weights"]
    residual_energy: Float[Array, "*channels"]
    covariance: Inexact[Array, "*channels size size"]
    noise_variance: Float[Array, "*channels"]
    rank: Int[Array, "*channels"]


class Wiener(NamedTuple):
    """The outcome of `wiener`.

    Attributes:
        weights: R⁻¹p.
        minimum_error: The mean squared error that they leave, or None if `power` was not given.
    """

    weights: Inexact[Array, " size"]
    minimum_error: Float[Array, ""] | None


class Descent(NamedTuple):
    """The outcome of `steepest_descent`.

    Attributes:
        weights: Those after the last step.
        history: The weights after each step.
        step_bound: 2 over the largest eigenvalue of R. The descent converges for smaller steps.
    """

    weights: Inexact[Array, " size"]
    history: Inexact[Array, "steps size"]
    step_bound: Float[Array, ""]


class _Cost(RLS):
    """The cost that `RLS` minimizes, so that its arguments are checked just as `run` does."""

    @property
    def name(self) -> str:
        return super().name.replace(type(self).__name__, "least_squares")


def least_squares(
    x: Any,
    d: Any,
    *,
    taps: int | None = None,
    inputs: int | None = None,
    forgetting: Any = 1.0,
    regularization: Any = 0.0,
    sample_weight: Any = None,
    startup: bool = True,
    axis: int = -1,
) -> LeastSquares:
    r"""The weights at which `RLS` arrives, from all T rows at once. They minimize

    $$\sum_{t < T} \lambda^{T-1-t} g(t)\, |d(t) - w^T x(t)|^2 + \lambda^T \delta \|w\|^2 ,$$

    and have the least norm if that leaves a choice. The solver is a QR decomposition and an SVD of
    columns scaled to unit length, so neither their units nor a squared condition number matter.
    Rows with NaN are deleted, and channels broadcast as in `run`.

    Args:
        x: `[..., time]`, or `[..., time, K]` with `inputs=K`.
        d: `[..., time]`.
        taps: The length of the delay line, as for a filter.
        inputs: The number of signals or columns, as for a filter.
        forgetting: λ in (0, 1].
        regularization: δ. The covariance holds for λ = 1 and δ = 0, and is a guide otherwise.
        sample_weight: g, as in `run`. Left out, it is 1.
        startup: Whether to keep the first `taps − 1` rows, which hold zeros from before x.
        axis: Where time is, as in `run`.

    Example:
        ```python
        solution = rls.least_squares(x, d, taps=4, startup=False)
        standard_errors = jnp.sqrt(jnp.diag(solution.covariance))
        ```
    """
    if taps is None and inputs is None:
        raise ValueError(
            "least_squares must be told what it reads: `taps=M` for a signal through a delay line, "
            "`inputs=K` for the rows of a regression, or both."
        )
    for name, value in ("forgetting", forgetting), ("regularization", regularization):
        if value is None or isinstance(value, eqx.Module):
            raise TypeError(f"`{name}` must be a number or an array of them, not {value!r}.")
    cost = _Cost(taps, inputs=inputs, forgetting=forgetting, regularization=regularization)
    request = validate(cost, x, d, axis=axis, sample_weight=sample_weight)
    entries = count_of(request.layout.channels, 1) * request.layout.samples * cost.size
    remedy = "`RLS` reaches the same weights without holding the rows."
    _memory.require(3 * entries * np.dtype(request.dtype).itemsize, cost.name, remedy)
    if any(checks.is_known(a) and np.isinf(a).any() for a in request.arrays.values()):
        checks.refuse_infinities(cost, request.arrays, request.layout)
    return _least_squares(request, bool(startup))


@eqx.filter_jit
def _least_squares(request: Request, startup: bool) -> LeastSquares:
    def solve(problem: Problem) -> LeastSquares:
        solved = map_channels(lambda one: _solve_channel(one, startup), problem, problem.rank)
        return widen(solved, problem.channels)

    return explicit_axes.by_shards(solve, request.problem())


def _solve_channel(problem: Problem, startup: bool) -> LeastSquares:
    cost, taps, real = problem.filter, problem.filter.taps or 1, real_dtype(problem.d.dtype)
    lines = [shift(problem.x.T, by=min(delay, problem.samples)).T for delay in range(taps)]
    rows = jnp.hstack([*lines, problem.d[:, None]])
    seen = ~jnp.isnan(rows).any(1)
    if not startup:
        seen &= jnp.arange(problem.samples) >= taps - 1
    count, position = seen.sum(dtype=jnp.int32), jnp.cumsum(seen, dtype=jnp.int32)
    rate = jnp.log(cost.forgetting)
    roots = jnp.where(seen, jnp.exp(rate / 2 * (count - position).astype(real)), 0)
    weight = jnp.ones_like(roots) if problem.sample_weight is None else problem.sample_weight
    counts = seen & (weight > 0)
    scales = roots * jnp.sqrt(jnp.where(counts, weight, 1))
    rows = scale(jnp.where(counts[:, None], rows, 0), scales[:, None])
    ridge = cost.regularization * jnp.exp(rate * count.astype(real))

    weights, inverse, _, rank = solve_minimum_norm(rows[:, :-1], rows[:, -1], ridge)
    residuals = rows[:, -1] - matmul(rows[:, :-1], weights)
    energy = abs2(residuals).sum() + ridge * abs2(weights).sum()
    degrees = jnp.where(counts & (jnp.cumsum(counts, dtype=jnp.int32) > rank), roots**2, 0).sum()
    noise = energy * reciprocal(jnp.where(degrees > 0, degrees, 1))
    covariance, noise = fill_nan((scale(inverse, noise), noise), degrees == 0)
    solution = LeastSquares(weights.reshape(cost.weights_shape), energy, covariance, noise, rank)
    good = Domain.FACTOR.contains(cost.forgetting) & Domain.NONNEGATIVE.contains(
        cost.regularization
    )
    return fill_nan(solution, ~(good & Domain.NONNEGATIVE.contains(weight).all()))


def wiener(correlation: Any, cross_correlation: Any, power: Any = None) -> Wiener:
    r"""The weights with the least mean squared error, from the statistics of x and d.

    $$w = R^{-1} p, \qquad J_{\min} = E|d|^2 - p^H w, \qquad R = E[x^* x^T], \quad p = E[x^* d].$$

    It solves one problem: use `jax.vmap` for several. Under `jit`, an R that is not positive
    definite gives NaN instead of an error.

    Args:
        correlation: R, `[M, M]`. Or, for a delay line, its first column `[M]`, which is the
            autocorrelation E[x(t) x*(t − m)].
        cross_correlation: p, `[M]`. For a delay line it is E[d(t) x*(t − m)].
        power: E|d|², which only the minimum error needs.

    Example:
        ```python
        solution = rls.wiener([1.0, 0.5], [0.5, 0.25], power=1.0)
        ```
    """
    matrix, p = _statistics(correlation, cross_correlation)
    weights = _solve_positive(matrix, p)
    if checks.is_known(weights) and not np.isfinite(weights).all():
        raise ValueError(
            "`correlation` is not positive definite. Add a little to its diagonal, or use "
            "`least_squares` on the signals, which allows for undetermined weights."
        )
    if power is None:
        return Wiener(weights, None)
    power = _real_scalar("power", power, Domain.NONNEGATIVE, p)
    return Wiener(weights, power - matmul(p.conj(), weights).real)


def steepest_descent(
    correlation: Any,
    cross_correlation: Any,
    *,
    step_size: Any = None,
    steps: int = 100,
    initial: Any = None,
) -> Descent:
    r"""Walk down the mean squared error to the Wiener filter: the mean path of `LMS`.

    $$w \leftarrow w + \mu\,(p - R\,w)$$

    Along an eigenvector of R, each step multiplies the distance left by 1 − μ · eigenvalue.

    Args:
        correlation: R or its first column, as for `wiener`.
        cross_correlation: p, as for `wiener`.
        step_size: μ. Left out, it is half of `step_bound`. Beyond that bound the weights diverge.
        steps: How many to take.
        initial: The weights to start from. Left out, they are zero.

    Example:
        ```python
        descent = rls.steepest_descent([1.0, 0.5], [0.5, 0.25], step_size=0.5, steps=50)
        assert descent.step_bound > 0.5
        ```
    """
    check_count("steps", steps)
    given = {} if initial is None else {"initial": initial}
    matrix, p, *start = _statistics(correlation, cross_correlation, **given)
    eigenvalues, _ = _eigh(matrix)
    if checks.is_known(eigenvalues) and eigenvalues[0] <= -_slack(matrix) * eigenvalues[-1]:
        raise ValueError(
            "`correlation` is zero or has a negative eigenvalue, so the error has no minimum."
        )
    bound = 2 / eigenvalues[-1]
    if step_size is None:
        step_size = bound / 2
    step_size = _real_scalar("step_size", step_size, Domain.NONNEGATIVE, p)

    def step(weights: Array, _: None) -> tuple[Array, Array]:
        weights = weights + scale(p - matmul(matrix, weights), step_size)
        return weights, weights

    first = start[0] if start else jnp.zeros_like(p)
    return Descent(*jax.lax.scan(step, first, length=steps), bound)


@jax.jit
def _solve_positive(matrix: Array, b: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    matrix = (matrix + adjoint(matrix)) / 2
    known = jax.lax.stop_gradient(matrix)
    solve = one_at_a_time(lambda a, b: cho_solve((jnp.linalg.cholesky(a), True), b))
    return jax.lax.custom_linear_solve(
        lambda v: matmul(matrix, v), b, lambda _, b: solve(known, b), lambda _, b: solve(known.T, b)
    )


@jax.custom_jvp
@jax.jit
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return one_at_a_time(lambda a: tuple(jnp.linalg.eigh(a)))(matrix)


@_eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = _eigh(*primals)
    change = matmul(matmul(adjoint(vectors), tangents[0] + adjoint(tangents[0])), vectors) / 2
    # Only a higher derivative reads that of the vectors.
    gaps = values[None] - values[:, None]
    turn = scale(change, jnp.where(gaps == 0, 0, reciprocal(jnp.where(gaps == 0, 1, gaps))))
    return (values, vectors), (jnp.diagonal(change).real, matmul(vectors, turn))


def _statistics(correlation: Any, cross_correlation: Any, **vectors: Any) -> tuple[Array, ...]:
    """R as a matrix, then p and any other vectors of its length, checked and of one type."""
    given = {"correlation": correlation, "cross_correlation": cross_correlation, **vectors}
    arrays = {name: narrowed(as_array(name, value)) for name, value in given.items()}
    shape = arrays["correlation"].shape
    if len(shape) not in (1, 2) or shape[0] != shape[-1] or 0 in shape:
        raise ValueError(
            f"`correlation` must be a square matrix or its first column, but its shape is {shape}. "
            "Use `jax.vmap` for several problems."
        )
    for name, array in arrays.items():
        if name != "correlation" and array.shape != shape[:1]:
            raise ValueError(
                f"`{name}` must have the shape {shape[:1]} like `correlation`, not {array.shape}."
            )
        if checks.is_known(array) and not np.isfinite(array).all():
            raise ValueError(f"`{name}` must be finite.")
    dtype = working_dtype(*arrays.values())
    matrix, *others = (jnp.asarray(array, dtype) for array in arrays.values())
    if matrix.ndim == 1:
        lags = np.subtract.outer(np.arange(shape[0]), np.arange(shape[0]))
        matrix = jnp.where(lags >= 0, matrix[abs(lags)], matrix[abs(lags)].conj())
    if checks.is_known(matrix) and (
        abs(matrix - adjoint(matrix)).max() > _slack(matrix) * abs(matrix).max()
    ):
        raise ValueError("`correlation` must be Hermitian: equal to its conjugate transpose.")
    return matrix, *others


def _slack(matrix: Array) -> float:
    """More than the rounding of an estimated correlation, and less than any mistake."""
    return float(jnp.finfo(matrix.dtype).eps) ** 0.5


def _real_scalar(name: str, value: Any, domain: Domain, like: Array) -> Float[Array, ""]:
    array = as_array(name, value)
    if array.ndim or jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be one real number, not {value!r}.")
    if checks.is_known(array) and not domain.contains(np.asarray(array)):
        raise ValueError(f"`{name}` must be {domain.value}, but {value} was given.")
    return jnp.asarray(array, real_dtype(like.dtype))
