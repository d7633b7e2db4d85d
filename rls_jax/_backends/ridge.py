"""`RidgeRLS` a chunk of time at once, as matrix products and one batch of factorizations.

With D(t, s) the product of the factors after sample s up to t, R(t) = Σ D(t, s) g(s) x*(s) xᵀ(s) is
one product for all t of a chunk. Each solution is differentiated through its equation, in which
R(t) v is products too. So a derivative passes through no factorization.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filters import givens, ridge
from .._filters.protocol import Output
from .._filters.ridge import RidgeRLS, ridge_of
from .._filters.row import reported
from .._math import abs2, adjoint, count_of, latest, matmul, reciprocal, scale, unweighted
from . import blocks, delay_lines
from .problem import Problem, Signals, Solution, map_channels
from .serving import PER_SAMPLE, Serves, serves

SERVES: Serves = {
    RidgeRLS: {
        "forgetting",
        "regularization",
        "regularization per weight",
        "outputs",
        PER_SAMPLE,
        "sample_weight",
        "query",
        "padding",
    }
}
# A chunk is as long as keeps its matrices within this many entries, between these two lengths.
_MOST_ENTRIES, _SHORTEST, _LONGEST = 2**26, 32, 64


def applies(problem: Problem) -> bool:
    return serves(SERVES, problem) and problem.samples > 1


def solve(problem: Problem) -> Solution:
    entries = max(count_of(problem.channels), 1) * problem.filter.size**2
    length = min(max(_MOST_ENTRIES // entries, _SHORTEST), _LONGEST)
    length = math.ceil(problem.samples / math.ceil(problem.samples / length))

    def advance(chunk: Problem, _: None) -> tuple[Solution, None]:
        return map_channels(_solve_chunk, chunk, chunk.rank), None

    return blocks.scan_padded(advance, problem, length)[0]


def _decays(forgetting: Float[Array, " time"]) -> Float[Array, "time+1 time+1"]:
    """Entry (t, s) is what is left of sample s − 1 after t samples. Column 0 is for the state."""
    count = len(forgetting)
    before = jnp.tri(count + 1, count, -1, dtype=forgetting.dtype)
    # Each sum has only its own terms. Differences of running sums would cancel after a tiny factor.
    return jnp.tril(jnp.exp(matmul(before * jnp.log(forgetting)[None], 1 - before.T)))


def _solve_chunk(problem: Problem) -> Solution:
    """Solve one channel's chunk. Row t of what follows is for the state after t samples."""
    filter, core = problem.filter, problem.state.core
    row, whole = delay_lines.rows(problem)
    x, d, delta = row.regressor, row.d.reshape(problem.samples, -1), ridge_of(filter)
    matrix, cross_correlation, decays = (
        core.matrix(),
        core.cross.reshape(filter.size, -1),
        _decays(row.forgetting),
    )
    if problem.restarts is not None:
        restarted = jnp.pad(latest(problem.restarts, -1), (1, 0), constant_values=-1)
        decays = jnp.where(
            jnp.arange(len(decays), dtype=jnp.int32)[None] > restarted[:, None], decays, 0
        )
    kept, weights = decays[:, :1], decays[:, 1:] * row.weight[None]
    diagonals = kept * core.diagonal[None] + matmul(weights, abs2(x))
    loadings = jax.vmap(ridge.loading, (0, None))(diagonals, delta)

    products = (x.conj()[:, :, None] * x[:, None]).reshape(len(x), -1)
    matrices = scale(matrix.ravel()[None], kept) + matmul(weights.astype(x.dtype), products)
    matrices = matrices.reshape(-1, *matrix.shape)
    factors = jax.vmap(ridge.factor)(*jax.lax.stop_gradient((matrices, loadings)))

    def multiply(v: Array) -> Array:
        within = matmul(scale(matmul(v, x.T), weights), x.conj())
        return scale(matmul(v, matrix.T), kept) + within + scale(v, loadings)

    def divide(_: object, b: Array) -> Array:
        return jax.vmap(givens.solve)(*factors, b)

    def query(q: Array) -> tuple[Array, Array]:
        gains = jax.lax.custom_linear_solve(
            multiply, q.conj(), divide, lambda _, b: divide(_, b.conj()).conj()
        )
        within = matmul(scale(matmul(gains.conj(), adjoint(x)), weights), d)
        predictions = scale(matmul(gains.conj(), cross_correlation), kept) + within
        return predictions.reshape(-1, *row.d.shape[1:]), (q * gains).real.sum(1)

    def query_after(q: Array) -> tuple[Array, Array]:
        return jax.tree.map(lambda a: a[1:], query(jnp.pad(q, ((1, 0), (0, 0)))))

    prediction, spread = (a[:-1] for a in query(jnp.pad(x, ((0, 1), (0, 0)))))
    if problem.restarts is not None:
        prediction = jax.vmap(jnp.where, (0, None, 0))(problem.restarts, 0, prediction)
        spread = jnp.where(problem.restarts, matmul(abs2(x), reciprocal(delta)), spread)
    variance = unweighted(1 + row.weight * spread * reciprocal(row.forgetting), row.weight)
    rounded = jax.vmap(ridge.is_rounded, (0, None, 0))(diagonals, delta, factors[1])[1:]
    output = Output(prediction, row.d - prediction, row.d - query_after(x)[0], variance, rounded)
    output = reported(output, whole, row.seen)
    signals = Signals.of(output)
    if problem.query is not None:
        signals = signals.answered(problem.query, query_after)

    weighted = adjoint(scale(x, weights[-1][:, None]))
    core = ridge.RidgeCore(
        (scale(cross_correlation, kept[-1, 0]) + matmul(weighted, d)).reshape(core.cross.shape),
        jnp.triu(scale(matrix, kept[-1, 0]) + matmul(weighted, x), 1),
        diagonals[-1],
        delta,
    )
    line, gap = delay_lines.at_end(problem)
    state = dataclasses.replace(problem.state, core=core, line=line, gap=gap)
    guarded = jnp.sum(output.guarded, dtype=jnp.int32)
    return Solution(state, signals, guarded, problem.infinite())
