"""A `horizon` from a run without one, for methods that keep no past weights themselves.

Where the run also holds row t + h, that row is a query after row t. Only the last h rows then need
their weights, for the next call. A filter without cheap queries gives all its weights instead.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._filters import limiter
from .._filters.conventional import ConventionalRLS
from .._filters.horizon import without_horizon
from .._filters.kalman import Kalman
from .._filters.lms import LMS, NLMS
from .._filters.ridge import RidgeRLS
from .._filters.rls import RLS
from .._filters.row import Row
from .._filters.sliding_window import SlidingWindowRLS
from .._filters.state import Past
from .._math import choose, count_of, latest, matmul
from . import blocks, delay_lines, history
from .problem import Every, Problem, Signals, Solution, Solver, map_channels, vary_with, widen
from .serving import PER_SAMPLE, Serves, serves

_HYPERPARAMETERS = "forgetting", "regularization", "step_size", "process_noise", "initial_variance"
_LEFT_TO_THE_RUN = {*_HYPERPARAMETERS, *(f"{name} per weight" for name in _HYPERPARAMETERS)}
_LEFT_TO_THE_RUN |= {"regularization_floor", "observation_noise", "window", "min_rows"}
# Not a policy, whose weights of rows the limiter needs, or a `transition`,
# which moves past weights too.
_OPTIONS = {
    *_LEFT_TO_THE_RUN,
    "horizon",
    "outputs",
    "gaps",
    "initial_weights",
    PER_SAMPLE,
    "sample_weight",
    "query",
    "history",
    "padding",
}
SERVES: Serves = dict.fromkeys(
    (RLS, RidgeRLS, ConventionalRLS, SlidingWindowRLS, Kalman, LMS, NLMS), _OPTIONS
)
# The regressors or the weights of a block have at most about this many entries,
_MOST_ENTRIES = 2**26
# and it has at least this many times h samples.
_LEAST_HORIZONS = 4


def applies(problem: Problem) -> bool:
    return serves(SERVES, problem) and problem.filter._horizon > 1 and problem.samples > 0


def solve(problem: Problem, inner: Solver, unroll: int) -> Solution:
    solve_block = functools.partial(_solve_block, inner=inner, unroll=unroll)
    shortest, every = _LEAST_HORIZONS * problem.filter.horizon, problem.every or 1
    if every > shortest:
        return history.solve_in_blocks(solve_block, problem)
    entries = max(count_of(problem.channels + problem.filter.weights_shape), 1)
    size = math.ceil(max(_MOST_ENTRIES // entries, shortest) / every) * every
    if problem.samples <= 2 * size:
        return solve_block(problem)
    return blocks.scan_padded(lambda block, _: (solve_block(block), None), problem, size)[0]


def _solve_block(problem: Problem, inner: Solver, unroll: int) -> Solution:
    problem = problem.started()
    filter, state = without_horizon(problem.filter, problem.state)
    plain, rows = problem._replace(filter=filter, state=state), problem.filter.horizon
    has_queries = (
        isinstance(filter, RLS | RidgeRLS) and problem.query is None and problem.every is None
    )
    if has_queries and problem.samples > rows:
        solution, answers = _by_queries(plain, rows, inner)
    else:
        solution, answers = inner(plain._replace(every=Every(1))), None

    def finish(given: tuple) -> tuple:
        return _finish(given[0], given[1], given[2], unroll)

    given = problem, solution.signals, answers
    signals, past, fields = widen(map_channels(finish, given, problem.rank), problem.channels)
    core = dataclasses.replace(solution.state.core, **fields) if fields else solution.state.core
    state = dataclasses.replace(solution.state, core=core, past=past, owner=problem.filter.name)
    return history.thinned(solution._replace(state=state, signals=signals), problem.every)


def _end(problem: Problem) -> Any:
    return problem.samples if problem.length is None else problem.length.reshape(())


def _by_queries(plain: Problem, rows: int, inner: Solver) -> tuple[Solution, Array]:
    """The solution with the history of its last rows, and the answers for the rows from h on."""
    axis, start = plain.rank, jnp.maximum(_end(plain) - rows, 0)
    # Regressors depend on x alone, so targets that share it go on sharing their factor.
    sources = plain.x, None if plain.filter.taps is None else plain.state.line
    later = map_channels(lambda a: delay_lines.regressors(*a)[rows:], sources, axis)
    head = plain.during(0, plain.samples - rows)._replace(query=later)
    tail = plain.map_time(lambda a, _: jax.lax.dynamic_slice_in_dim(a, start, rows, axis))
    if plain.length is not None:
        head = head._replace(length=start.reshape(plain.length.shape))
        tail = tail._replace(length=plain.length - start)
    if plain.length is not None and head.restarts is not None:
        times = jax.lax.broadcasted_iota(jnp.int32, head.restarts.shape, axis)
        head = head._replace(restarts=head.restarts & (times < start))
    first = inner(head)
    last = inner(tail._replace(state=first.state, every=Every(1)))

    def joined(early: Any, late: Any) -> Any:
        if early is None or late is None:
            return late
        whole = jnp.concatenate([early, late], axis)
        if plain.length is None:
            return whole
        return jax.lax.dynamic_update_slice_in_dim(whole, late, start, axis)

    signals = Signals(*map(joined, first.signals, last.signals))
    tally = first.guarded + last.guarded, first.infinite | last.infinite
    return Solution(last.state, signals, *tally), jnp.asarray(first.signals.query_prediction)


def _finish(
    problem: Problem, signals: Any, answers: Array | None, unroll: int
) -> tuple[Signals, Past, dict]:
    """One channel's signals and past, and the fields of its core that only a horizon changes."""
    filter, past, end = problem.filter, problem.state.past, _end(problem)
    (row, whole), rows = delay_lines.rows(problem), filter.horizon
    kept = signals.history.reshape(-1, *past.past_weights.shape[1:])
    weights = jnp.concatenate([past.past_weights, kept])
    count = problem.samples if answers is None else rows
    prediction = jax.vmap(matmul)(weights[:count], row.regressor[:count])
    if answers is not None:
        prediction = jnp.concatenate([prediction, answers])
    newest = jax.lax.dynamic_slice_in_dim(weights, jnp.minimum(end, len(kept)), rows)
    if problem.restarts is not None:
        stale, initial = _stale(problem), filter._initial_weights(row.d.dtype)
        fresh = jax.vmap(matmul, (None, 0))(initial, row.regressor)
        prediction = jax.vmap(jnp.where)(stale[:-rows], fresh, prediction)
        stale = jax.lax.dynamic_slice_in_dim(stale, end, rows)
        newest = jax.vmap(jnp.where, (0, None, 0))(stale, initial, newest)
    past, exact_error, fields = dataclasses.replace(past, past_weights=newest), signals.error, {}
    if filter._limits_prediction:
        exact_error = signals.exact_error
        fields["redundancy"], used, last = _bounds(problem, row, signals, unroll)
        fallbacks = jax.vmap(functools.partial(limiter.fallback, filter))(row)
        prediction = jax.vmap(limiter.limit)(prediction, fallbacks, -used, used <= 0)
        past = dataclasses.replace(past, reach=last)

    def where(known: Array, signal: Array) -> Array:
        return jax.vmap(jnp.where, (0, 0, None))(known, signal, jnp.nan)

    error, prediction = where(row.seen, row.d - prediction), where(whole, prediction)
    return (
        signals._replace(prediction=prediction, error=error, exact_error=exact_error),
        past,
        fields,
    )


def _stale(problem: Problem) -> Array:
    """For each row and the h after the last, whether its weights are from before a restart."""
    rows = problem.filter.horizon
    restarted = latest(jnp.pad(problem.restarts, (0, rows)), -rows)  # type: ignore[arg-type]
    return jnp.arange(len(restarted), dtype=jnp.int32) - rows < restarted


def _bounds(problem: Problem, row: Row, signals: Any, unroll: int) -> tuple[Array, Array, Array]:
    """The energy that is removed in the end, the bound that each row meets, and those left."""

    def step(carry: tuple, sample: tuple) -> tuple[tuple, Array]:
        (removed, peak), (row, error, variance, restarts) = carry, sample
        if restarts is not None:
            removed, peak = choose(restarts, (0, 0), carry)
        peak = limiter.next_peak(peak, row.d, row.weight)
        removed, bound = limiter.next_bound(removed, peak, row, error, variance)
        return (removed, peak), bound

    core, rows, end = problem.state.core, problem.filter.horizon, _end(problem)
    carry = vary_with((core.redundancy, core.peak), problem)
    samples = row, signals.error, signals.variance, problem.restarts
    (removed, _), bound = jax.lax.scan(step, carry, samples, unroll=unroll)
    bound = jnp.concatenate([problem.state.past.reach, bound])
    # The weights of entry i serve row i, and the h rows up to that one come after them.
    unknown = jnp.pad(limiter.is_unknown(row.weight, signals.variance), (0, rows))
    counts = jnp.pad(jnp.cumsum(unknown, dtype=jnp.int32), (rows, 0))
    bound = jax.vmap(limiter.revoked)(bound, counts[rows:] > counts[:-rows])
    if problem.restarts is not None:
        bound = jax.vmap(jnp.where, (0, None, 0))(_stale(problem), 0, bound)
    return removed, bound[:-rows], jax.lax.dynamic_slice_in_dim(bound, end, rows)
