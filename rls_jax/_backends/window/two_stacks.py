"""`SlidingWindowRLS` a segment at a time, from the fits of all its windows.

The cuts are counted from a stream's first row, so a resumed stream rounds as an unbroken one does.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._filters.options import elapses
from ..._filters.protocol import Output
from ..._filters.row import Row, fill_nan, reported
from ..._filters.sliding_window import SlidingWindowRLS, weighted
from ..._filters.state import State
from ..._math import count_of, unweighted
from .. import delay_lines, derivatives, reference
from ..history import solve_in_blocks
from ..problem import Problem, Signals, Solution, map_channels, vary_with
from ..serving import Serves, serves
from .fits import Fit, Rows

SERVES: Serves = {
    SlidingWindowRLS: {
        "window",
        "regularization",
        "gaps",
        "min_rows",
        "sample_weight",
        "history",
        "padding",
    }
}
# A run costs as much as several steps before it begins.
_LEAST_SAMPLES = 16
# Time goes in segments, which bound the memory. Each works on up to two periods beyond its own.
_SEGMENT_PERIODS, _SHORTEST_SEGMENT = 8, 2048
# The triangles that are worked on at once have about this many entries, which a cache holds. Their
# number must not depend on the samples, since XLA rounds differently for each shape.
_ENTRIES, _MOST_WINDOWS = 2**17, 256

Fitter = Callable[..., Fit]  # Like `fits.fit`.


class Window(NamedTuple):
    rows: Rows  # Oldest first.
    place: Int[Array, ""]
    counted: Bool[Array, " window"]


def applies(problem: Problem) -> bool:
    if not serves(SERVES, problem) or (problem.every or 1) >= _SHORTEST_SEGMENT:
        return False
    return problem.filter.period >= 2 * problem.filter.stride and problem.samples >= _LEAST_SAMPLES


def solve(problem: Problem, fit: Fitter) -> Solution:
    # The factor of fewer rows than columns has no derivative.
    by_stacks = functools.partial(_solve_by_stacks, fit=fit)
    return derivatives.solve(problem, by_stacks, _solve_by_steps, lambda problem: problem)


def _solve_by_steps(problem: Problem) -> Solution:
    return solve_in_blocks(reference.solve, problem) if problem.every else reference.solve(problem)


def _solve_by_stacks(problem: Problem, fit: Fitter) -> Solution:
    filter, channels = problem.filter, max(count_of(problem.channels), 1)
    windows = min(_ENTRIES // (channels * (filter.size + 1) ** 2), _MOST_WINDOWS)
    groups = max(windows // filter.stride, 1)
    solve_channel = functools.partial(_solve_channel, fit=fit, groups=groups)
    return map_channels(solve_channel, problem.started(), problem.rank)


def _solve_channel(problem: Problem, fit: Fitter, groups: int) -> Solution:
    filter, state, samples, every = problem.filter, problem.state, problem.samples, problem.every
    count = math.ceil(samples / max(_SEGMENT_PERIODS * filter.period, _SHORTEST_SEGMENT))
    length = math.ceil(samples / count / (every or 1)) * (every or 1)
    end = samples if problem.length is None else problem.length

    def advance(window: Window, times: Array) -> tuple[Window, tuple]:
        row, whole = delay_lines.rows(problem, times)
        takes_place = times < end if elapses(filter) else row.seen
        window, (before, after), too_few = _segment(filter, fit, groups, window, row, takes_place)
        prediction, fitted = _predict(jnp.stack([before.weights, after.weights]), row.regressor)
        variance = before.variance
        if problem.sample_weight is not None:
            variance = unweighted(variance, row.weight)
        prediction, variance = fill_nan((prediction, variance), too_few[0])
        fitted, after = fill_nan((fitted, after), too_few[1])
        output = Output(prediction, row.d - prediction, row.d - fitted, variance, after.overlooked)
        kept = jax.tree.map(lambda a: a[every - 1 :: every], after) if every else None
        return window, (reported(output, whole, row.seen), kept)

    times = jnp.arange(count * length, dtype=jnp.int32).reshape(count, length)
    window = vary_with(
        Window(state.core.rows[::-1], state.core.place, state.core.counted[::-1]), problem
    )
    window, (output, kept) = jax.lax.scan(advance, window, times)
    output = jax.tree.map(lambda a: a.reshape(-1)[:samples], output)

    core = filter._fitted(window.rows[::-1], window.place, window.counted[::-1])
    state = State(*delay_lines.at_end(problem), core, None, state.owner, state.weights_shape)
    guarded = jnp.sum(output.guarded, dtype=jnp.int32)
    signals = Signals.of(output)
    if every:
        signals = signals._replace(
            history=kept.weights.reshape(-1, *filter.weights_shape)[: samples // every],
            shrinkage=kept.lost.reshape(-1)[: samples // every].astype(core.error_estimate.dtype),
        )
    return Solution(state, signals, guarded, problem.infinite())


def _segment(
    filter: SlidingWindowRLS, fit: Fitter, groups: int, window: Window, row: Row, takes_place: Array
) -> tuple[Window, list[Fit], list[Array]]:
    """The window after these rows; the fits before and after each; and which have too few rows."""
    period, stride, samples = filter.period, filter.stride, len(row.d)
    # Window e holds the rows before the e-th. The first lies at its place in the third period.
    start, periods = 2 * period + window.place, 3 + math.ceil(samples / period)
    after = start + jnp.cumsum(takes_place, dtype=jnp.int32)
    before = after - takes_place.astype(jnp.int32)

    def laid_out(old: Array, new: Array) -> Array:
        array = jnp.zeros((periods * period, *old.shape[1:]), old.dtype)
        array = jax.lax.dynamic_update_slice_in_dim(array, old, start - filter.window, 0)
        return array.at[jnp.where(takes_place, before, len(array))].set(new, mode="drop")

    rows = laid_out(window.rows, jax.vmap(weighted)(row))
    counted = laid_out(window.counted, row.weight > 0)
    batches = math.ceil((math.ceil(samples / stride) + 1) / groups)
    first = start // stride * stride
    fits = fit(filter, rows, jnp.stack([first, after[-1]]), (batches, groups))

    def count(flags: Array, ends: Array) -> Array:
        totals = jnp.cumsum(flags, dtype=jnp.int32)
        return totals[ends - 1] - totals[ends - 1 - filter.window]

    def at(ends: Array) -> Fit:
        found = jax.tree.map(lambda a: a[ends - first], fits)
        # That too few rows determine nothing is no matter of precision.
        enough = count((rows[:, :-1] != 0).any(1), ends) > filter.size
        return found._replace(lost=found.lost & enough)

    def latest(array: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, after[-1] - filter.window, filter.window)

    too_few = [count(counted, ends) < filter._least_rows for ends in (before, after)]
    window = Window(latest(rows), after[-1] % period, latest(counted))
    return window, [at(before), at(after)], too_few


def _predict(weights: Inexact[Array, "2 time size"], x: Inexact[Array, "time size"]) -> Array:
    """Weight by weight, since XLA orders the terms of a sum by its shape."""

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0] * term[1][None], None

    return jax.lax.scan(add, jnp.zeros_like(weights[..., 0]), (jnp.moveaxis(weights, 2, 0), x.T))[0]
