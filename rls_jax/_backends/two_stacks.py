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

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._filters import guard
from .._filters.protocol import Output
from .._filters.recursion import Row, State, reported, unweighted
from .._filters.sliding_window import SlidingWindowRLS, rounding, weighted
from .._math import abs2
from . import chunks, scan, triangles
from .problem import Problem, Signals, Solution, map_channels, vary_with

# A run costs as much as several steps before it begins.
_LEAST_SAMPLES = 16
# Time goes in segments, which bound the memory. Each works on up to two periods beyond its own.
_SEGMENT_PERIODS, _SHORTEST_SEGMENT = 8, 2048
# The triangles that are worked on at once have about this many entries, which a cache holds. Their
# number must not depend on the samples, since XLA rounds differently for each shape.
_ENTRIES, _MOST_WINDOWS = 2**17, 256

Rows = Inexact[Array, "count size+1"]


def applies(problem: Problem) -> bool:
    filter = problem.filter
    exact = type(filter) is SlidingWindowRLS
    return exact and filter.period >= 2 * filter.stride and problem.samples >= _LEAST_SAMPLES


@jax.custom_jvp
def solve(problem: Problem) -> Solution:
    filter, channels = problem.filter, max(math.prod(problem.channels), 1)
    groups = max(
        min(_ENTRIES // (channels * (filter.size + 1) ** 2), _MOST_WINDOWS) // filter.stride, 1
    )
    solve_channel = functools.partial(_solve_channel, groups=groups)
    return map_channels(solve_channel, problem.started(), problem.d.ndim - 1)


@solve.defjvp
def _solve_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    # The factor of fewer rows than columns has no derivative.
    return jax.jvp(functools.partial(scan.solve, unroll=1), primals, tangents)


def _solve_channel(problem: Problem, groups: int) -> Solution:
    filter, state, samples = problem.filter, problem.state, problem.samples
    count = -(-samples // max(_SEGMENT_PERIODS * filter.period, _SHORTEST_SEGMENT))
    end = samples if problem.length is None else problem.length

    def read(time: Array, line: Array, gap: Array) -> tuple[Row, Array]:
        x, d, _, weight = jax.tree.map(lambda a: a[time], problem.series)
        before, d = (
            dataclasses.replace(state, line=line, gap=gap),
            jnp.where(time < end, d, jnp.nan),
        )
        return filter.read(before, x if filter.inputs else x[0], d, None, weight)[:2]

    def advance(carry: tuple, times: Array) -> tuple[tuple, Output]:
        row, whole = jax.vmap(read)(times, *chunks.delay_lines(problem, times))
        carry, output = _segment(filter, groups, *carry, row)
        if problem.sample_weight is not None:
            output = output._replace(variance=unweighted(output.variance, row.weight))
        return carry, reported(output, whole, row.seen)

    times = jnp.arange(count * -(-samples // count), dtype=jnp.int32).reshape(count, -1)
    carry = vary_with((state.core.rows[::-1], state.core.place), problem)
    (rows, place), output = jax.lax.scan(advance, carry, times)
    output = jax.tree.map(lambda a: a.reshape(-1)[:samples], output)

    line, gap = chunks.delay_lines(problem, jnp.full(1, end, jnp.int32))
    core = filter.solve(rows[::-1], place)
    state = State(line[0], gap[0], core, None, state.owner, state.weights_shape)
    guarded = jnp.sum(output.guarded, dtype=jnp.int32)
    return Solution(state, Signals(*output[:4]), guarded, scan.any_infinite(problem))


def _segment(
    filter: SlidingWindowRLS, groups: int, window: Rows, place: Int[Array, ""], row: Row
) -> tuple[tuple[Rows, Array], Output]:
    """The window, oldest row first, and its place after these rows; and their outputs."""
    period, stride, samples = filter.period, filter.stride, len(row.d)
    # Window e holds the rows before the e-th. The first of them is at its place in the third period.
    start, periods = 2 * period + place, 3 + -(-samples // period)
    after = start + jnp.cumsum(row.seen, dtype=jnp.int32)
    before = after - row.seen.astype(jnp.int32)
    rows = jnp.zeros((periods * period, window.shape[1]), window.dtype)
    rows = jax.lax.dynamic_update_slice_in_dim(rows, window, start - len(window), 0)
    rows = rows.at[jnp.where(row.seen, before, len(rows))].set(jax.vmap(weighted)(row), mode="drop")

    batches = math.ceil((math.ceil(samples / stride) + 1) / groups)
    numbers = start // stride + jnp.arange(batches * groups, dtype=jnp.int32)
    stacks = _stacks(rows[period:].reshape(periods - 1, period // stride, stride, -1))
    solve_groups = functools.partial(_solve_groups, filter, rows, stacks, after[-1])
    found = jax.lax.map(solve_groups, numbers.reshape(batches, groups))
    weights, variances, overlooked = (a.reshape(-1, *a.shape[2:]) for a in found)

    first = numbers[0] * stride
    prediction, fitted = _predict(weights[jnp.stack([before, after]) - first], row.regressor)
    variance, guarded = variances[before - first], overlooked[after - first]
    window = jax.lax.dynamic_slice_in_dim(rows, after[-1] - len(window), len(window))
    output = Output(prediction, row.d - prediction, row.d - fitted, variance, guarded)
    return (window, after[-1] % period), output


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


def _solve_groups(
    filter: SlidingWindowRLS, rows: Rows, stacks: tuple, last: Array, numbers: Int[Array, " groups"]
) -> tuple[Array, Array, Array]:
    """For each window of these groups: its weights, its next row's variance, and its guard."""
    stride, size, (heads, tails) = filter.stride, filter.size, stacks
    period, index = jnp.divmod(numbers, filter.period // stride)
    ends = stride * numbers[:, None]
    # What all the group's windows hold: a period, and maybe a few rows before it.
    spare = np.arange(stride - 1 - filter.window, -filter.period, dtype=np.int32)
    parts = [tails[index, period - 2], heads[index, period - 1], rows[ends + spare[None]]]
    if filter.regularization is not None:
        prior = jnp.sqrt(filter.regularization) * jnp.eye(size, size + 1, dtype=rows.real.dtype)
        parts.append(jnp.broadcast_to(prior.astype(rows.dtype), (len(numbers), *prior.shape)))
    upper, ends = jnp.moveaxis(_factor(*parts), 0, -1), ends[:, 0]
    energies = abs2(upper[:, :-1]).sum(0)
    spread = jnp.tile(triangles.inverse_diagonal(upper[:-1, :-1]), (1, stride))

    # Each half of a group has further rows in common: the first older ones, the second newer ones.
    for half in stride >> np.arange(1, stride.bit_length(), dtype=np.int32):
        steps = np.arange(half, dtype=np.int32)[:, None]
        older, newer = ends[None] + steps + (half - 1 - filter.window), ends[None] + steps
        further = rows[jnp.concatenate([older, newer], 1)].mT
        upper = triangles.insert(jnp.concatenate([upper, upper], -1), further)
        energies = jnp.tile(energies, (1, 2)) + sum(abs2(further[:, :-1]))
        ends = jnp.concatenate([ends, ends + half])

    root, x = upper[:-1, :-1], rows[ends, :-1]
    weights = triangles.solve(root, upper[:-1, -1]).T
    variances = 1 + abs2(triangles.solve_transposed(root, x.T)).sum(0)
    # Further rows only shrink the inverse, so this covers every column that is lost in the others.
    apart = (energies * spread).sum(0) < rounding(rows.dtype) ** -2
    doubtful = ~(apart & (energies >= guard.quietest(rows.dtype)).all(0))

    def solve_carefully(upper: Array, x: Array, newest: Array) -> tuple[Array, Array, Array]:
        core = dataclasses.replace(filter, regularization=None).solve(jnp.triu(upper), last)
        return core.weights, core.variance(x), core.overlooks(newest)

    def mend(carry: tuple) -> tuple:
        careful = jax.vmap(solve_carefully, (-1, 0, 0))(upper, x, rows[ends - 1, :-1])
        mended = jax.tree.map(jax.vmap(jnp.where), (doubtful,) * 3, careful, carry[1])
        return carry[0] & False, mended

    # Under `vmap` a `cond` would always take both branches. This runs if any channel needs it.
    plain = weights, variances, jnp.zeros_like(doubtful)
    _, found = jax.lax.while_loop(lambda a: a[0], mend, ((doubtful & (ends <= last)).any(), plain))
    return jax.tree.map(lambda a: jnp.zeros_like(a).at[ends - ends[0]].set(a), found)
