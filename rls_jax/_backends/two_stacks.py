"""`SlidingWindowRLS` at a cost that does not grow with the window, in plain JAX.

The rows are cut into periods a little shorter than the window. Within each, one stack holds the
factors of its first rows and another those of its last. Every stretch as long as a period is then
the end of one and the start of the next, and its factor is that of two triangles. A few windows
in a row share such a stretch, and each adds its own remaining rows. No factor ever holds a row from
outside its window.

The cuts are counted from a stream's first row, so a resumed stream rounds as an unbroken one does.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._filters import guard
from .._filters.precision import has_lapsed
from .._filters.protocol import Output
from .._filters.recursion import Row, State, reported, unweighted
from .._filters.sliding_window import SlidingWindowRLS, rounding, weighted
from .._math import abs2
from . import chunks, scan, triangles
from .history import History, solve_in_blocks
from .problem import Problem, Signals, Solution, map_channels, vary_with

# A run costs as much as several steps before it begins.
_LEAST_SAMPLES = 16
# Time goes in segments, which bound the memory. Each works on up to two periods beyond its own.
_SEGMENT_PERIODS, SHORTEST_SEGMENT = 8, 2048
# The triangles that are worked on at once have about this many entries, which a cache holds. Their
# number must not depend on the samples, since XLA rounds differently for each shape.
_ENTRIES, _MOST_WINDOWS = 2**17, 256

Rows = Inexact[Array, "count size+1"]


class Window(NamedTuple):
    rows: Rows  # Oldest first.
    place: Int[Array, ""]


class Fit(NamedTuple):
    """Least squares on each of some windows."""

    weights: Inexact[Array, "windows size"]
    variance: Float[Array, " windows"]  # Of the row that comes next.
    overlooked: Bool[Array, " windows"]  # Whether the newest row is too small for the precision.
    doubt: Float[Array, " windows"]


def applies(problem: Problem) -> bool:
    filter = problem.filter
    exact = type(filter) is SlidingWindowRLS
    return exact and filter.period >= 2 * filter.stride and problem.samples >= _LEAST_SAMPLES


def solve(problem: Problem) -> Solution:
    return solve_with_history(problem, None)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve_with_history(problem: Problem, every: int | None) -> tuple[Solution, History]:
    filter, channels = problem.filter, max(math.prod(problem.channels), 1)
    windows = min(_ENTRIES // (channels * (filter.size + 1) ** 2), _MOST_WINDOWS)
    groups = max(windows // filter.stride, 1)
    solve_channel = functools.partial(_solve_channel, groups=groups, every=every)
    return map_channels(solve_channel, problem.started(), problem.d.ndim - 1)


@solve_with_history.defjvp
def _solve_jvp(every: int | None, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple:
    # The factor of fewer rows than columns has no derivative.
    def by_steps(problem: Problem) -> tuple[Solution, History]:
        solve = functools.partial(scan.solve, unroll=1)
        return solve_in_blocks(solve, problem, every) if every else (solve(problem), History())

    return jax.jvp(by_steps, primals, tangents)


def _solve_channel(problem: Problem, groups: int, every: int | None) -> tuple[Solution, History]:
    filter, state, samples = problem.filter, problem.state, problem.samples
    count = math.ceil(samples / max(_SEGMENT_PERIODS * filter.period, SHORTEST_SEGMENT))
    length = math.ceil(samples / count / (every or 1)) * (every or 1)
    end = samples if problem.length is None else problem.length

    def read(time: Array, line: Array, gap: Array) -> tuple[Row, Array]:
        x, d, _, weight = jax.tree.map(lambda a: a[time], problem.series)
        before = dataclasses.replace(state, line=line, gap=gap)
        d = jnp.where(time < end, d, jnp.nan)
        return filter.read(before, x if filter.inputs else x[0], d, None, weight)[:2]

    def advance(window: Window, times: Array) -> tuple[Window, tuple]:
        row, whole = jax.vmap(read)(times, *chunks.delay_lines(problem, times))
        window, before, after = _segment(filter, groups, window, row)
        prediction, fitted = _predict(jnp.stack([before.weights, after.weights]), row.regressor)
        variance = before.variance
        if problem.sample_weight is not None:
            variance = unweighted(variance, row.weight)
        output = Output(prediction, row.d - prediction, row.d - fitted, variance, after.overlooked)
        kept = jax.tree.map(lambda a: a[every - 1 :: every], after) if every else None
        return window, (reported(output, whole, row.seen), kept)

    times = jnp.arange(count * length, dtype=jnp.int32).reshape(count, length)
    window = vary_with(Window(state.core.rows[::-1], state.core.place), problem)
    window, (output, kept) = jax.lax.scan(advance, window, times)
    output = jax.tree.map(lambda a: a.reshape(-1)[:samples], output)

    line, gap = chunks.delay_lines(problem, jnp.full(1, end, jnp.int32))
    core = filter.solve(window.rows[::-1], window.place)
    state = State(line[0], gap[0], core, None, state.owner, state.weights_shape)
    guarded = jnp.sum(output.guarded, dtype=jnp.int32)
    solution = Solution(state, Signals(*output[:4]), guarded, scan.any_infinite(problem))
    if every is None:
        return solution, History()
    weights = kept.weights.reshape(-1, *filter.weights_shape)[: samples // every]
    return solution, History(weights, has_lapsed(kept.doubt.reshape(-1)[: samples // every]))


def _segment(
    filter: SlidingWindowRLS, groups: int, window: Window, row: Row
) -> tuple[Window, Fit, Fit]:
    """The window after these rows, and the fits before and after each of them."""
    period, stride, samples = filter.period, filter.stride, len(row.d)
    # Window e holds the rows before the e-th. The first lies at its place in the third period.
    start, periods = 2 * period + window.place, 3 + math.ceil(samples / period)
    after = start + jnp.cumsum(row.seen, dtype=jnp.int32)
    before = after - row.seen.astype(jnp.int32)
    rows = jnp.zeros((periods * period, filter.size + 1), row.d.dtype)
    rows = jax.lax.dynamic_update_slice_in_dim(rows, window.rows, start - filter.window, 0)
    rows = rows.at[jnp.where(row.seen, before, len(rows))].set(jax.vmap(weighted)(row), mode="drop")

    batches = math.ceil((math.ceil(samples / stride) + 1) / groups)
    numbers = start // stride + jnp.arange(batches * groups, dtype=jnp.int32)
    stacks = _stacks(rows[period:].reshape(periods - 1, period // stride, stride, -1))
    fit_groups = functools.partial(_fit_groups, filter, rows, stacks, after[-1])
    fits = jax.lax.map(fit_groups, numbers.reshape(batches, groups))

    def at(ends: Array) -> Fit:
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[ends - numbers[0] * stride], fits)

    latest = jax.lax.dynamic_slice_in_dim(rows, after[-1] - filter.window, filter.window)
    return Window(latest, after[-1] % period), at(before), at(after)


def _predict(weights: Inexact[Array, "2 time size"], x: Inexact[Array, "time size"]) -> Array:
    """Weight by weight, since XLA orders the terms of a sum by its shape."""

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0] * term[1][None], None

    return jax.lax.scan(add, jnp.zeros_like(weights[..., 0]), (jnp.moveaxis(weights, 2, 0), x.T))[0]


def _stacks(rows: Inexact[Array, "periods strides stride size+1"]) -> tuple[Array, Array]:
    """For each stride, the factor of its period's rows before it, and that of the others."""

    def push(upper: Array, rows: Array) -> tuple[Array, Array]:
        return (_factor(upper, rows),) * 2

    # As one batch, since two LAPACK calls at a time can block each other in XLA's thread pool.
    both = jnp.moveaxis(jnp.stack([rows, rows[:, ::-1]]), 2, 0)
    empty = vary_with(jnp.zeros((*both.shape[1:3], *both.shape[-1:] * 2), rows.dtype), rows)
    factors = jax.lax.scan(push, empty, both)[1]
    return jnp.concatenate([empty[None, 0], factors[:-1, 0]]), factors[::-1, 1]


def _factor(*parts: Array) -> Array:
    return jnp.linalg.qr(jnp.concatenate(parts, -2), mode="r")


def _fit_groups(
    filter: SlidingWindowRLS, rows: Rows, stacks: tuple, last: Array, numbers: Int[Array, " groups"]
) -> Fit:
    """The fits of these groups of `stride` windows. Those beyond the `last` are not needed."""
    shared = _shared_factors(filter, rows, stacks, numbers)
    upper, ends, energies = shared, filter.stride * numbers, abs2(shared[:, :-1]).sum(0)
    # Each half of a group has further rows in common: the first older ones, the second newer ones.
    for half in filter.stride >> np.arange(1, filter.stride.bit_length(), dtype=np.int32):
        newer = ends[None] + np.arange(half, dtype=np.int32)[:, None]
        further = rows[jnp.concatenate([newer + (half - 1 - filter.window), newer], 1)].mT
        upper = triangles.insert(jnp.tile(upper, (1, 1, 2)), further)
        energies = jnp.tile(energies, (1, 2)) + sum(abs2(further[:, :-1]))
        ends = jnp.concatenate([ends, ends + half])

    root, x = upper[:-1, :-1], rows[ends, :-1]
    variance = 1 + abs2(triangles.solve_transposed(root, x.T)).sum(0)
    nothing = jnp.zeros_like(variance)
    fits = Fit(triangles.solve(root, upper[:-1, -1]).T, variance, nothing > 0, nothing)

    # Further rows only shrink the inverse, so this covers every column that is lost in the others.
    spread = jnp.tile(triangles.inverse_diagonal(shared[:-1, :-1]), (1, filter.stride))
    apart = (energies * spread).sum(0) < rounding(rows.dtype) ** -2
    doubtful = ~(apart & (energies >= guard.quietest(rows.dtype)).all(0))

    def mend(carry: tuple) -> tuple:
        careful = _fit_carefully(filter, rows, upper, ends)
        mended = jax.tree.map(lambda a, b: jax.vmap(jnp.where)(doubtful, a, b), careful, carry[1])
        return carry[0] & False, mended

    # Under `vmap` a `cond` would always take both branches. This runs if any channel needs it.
    _, fits = jax.lax.while_loop(lambda a: a[0], mend, ((doubtful & (ends <= last)).any(), fits))
    return jax.tree.map(lambda a: jnp.zeros_like(a).at[ends - ends[0]].set(a), fits)


def _shared_factors(
    filter: SlidingWindowRLS, rows: Rows, stacks: tuple, numbers: Int[Array, " groups"]
) -> triangles.Triangles:
    """Of what all windows of a group hold: a period, maybe a few rows before it, and δ."""
    stride, size, (heads, tails) = filter.stride, filter.size, stacks
    period, index = jnp.divmod(numbers, filter.period // stride)
    spare = np.arange(stride - 1 - filter.window, -filter.period, dtype=np.int32)
    earlier = rows[stride * numbers[:, None] + spare[None]]
    parts = [tails[index, period - 2], heads[index, period - 1], earlier]
    if filter.regularization is not None:
        prior = jnp.sqrt(filter.regularization) * jnp.eye(size, size + 1, dtype=rows.real.dtype)
        parts.append(jnp.broadcast_to(prior.astype(rows.dtype), (len(numbers), *prior.shape)))
    return jnp.moveaxis(_factor(*parts), 0, -1)


def _fit_carefully(
    filter: SlidingWindowRLS, rows: Rows, upper: triangles.Triangles, ends: Int[Array, " windows"]
) -> Fit:
    """As `step` does, with its care for columns that are empty or repeat others."""
    counts = jnp.cumsum((rows[:, :-1] != 0).any(1), dtype=jnp.int32)
    without_delta = dataclasses.replace(filter, regularization=None)

    def fit(upper: Array, end: Array) -> Fit:
        count = counts[end - 1] - counts[end - 1 - filter.window]
        core = without_delta.solve(jnp.triu(upper), end, count)
        overlooked = core.overlooks(rows[end - 1, :-1])
        return Fit(core.weights, core.variance(rows[end, :-1]), overlooked, core.doubt)

    return jax.vmap(fit, (-1, 0))(upper, ends)
