"""The delay line at any time of a run, without running the filter."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from .._filters.options import elapses
from .._filters.row import Row
from .._math import abs2
from .problem import Problem, map_channels, vary_with

# The search for each input's first sample goes in such blocks, and mostly ends in the first.
_BLOCK = 64


def before(
    problem: Problem, times: Int[Array, " starts"]
) -> tuple[Inexact[Array, "starts delayed"], Int[Array, " starts"]]:
    """The `line` and `gap` of one channel's state before each of these samples."""
    state, (_, inputs) = problem.state, problem.x.shape
    delays = state.line.size // inputs
    gap = jnp.maximum(state.gap - times, 0)
    if delays == 0:
        return jnp.zeros((len(times), 0), state.line.dtype), gap
    ages = jnp.arange(delays, dtype=jnp.int32)[None]
    index = times[:, None] - 1 - ages
    earlier = state.line.reshape(delays, inputs)[jnp.maximum(-1 - index, 0)]
    lines = jnp.where(index[..., None] < 0, earlier, problem.x[jnp.maximum(index, 0)])
    holes = jnp.isnan(lines)
    gap = jnp.maximum(gap, jnp.where(holes.any(-1), delays - ages, 0).max(-1))
    return jnp.where(holes, 0, lines).reshape(len(times), -1), gap


def regressors(
    x: Inexact[Array, "time inputs"], line: Inexact[Array, " delayed"] | None
) -> Inexact[Array, "time size"]:
    """Those of one channel that goes on from this line, with zeros for NaN."""
    x = jnp.where(jnp.isnan(x), 0, x)
    if line is None:
        return x
    earlier = line.reshape(-1, x.shape[1])[::-1]
    ages = jnp.arange(len(earlier), -1, -1, dtype=jnp.int32)
    times = jnp.arange(len(x), dtype=jnp.int32)[:, None] + ages[None]
    return jnp.concatenate([earlier, x])[times].reshape(len(x), line.size + x.shape[1])


def at_end(problem: Problem) -> tuple[Inexact[Array, " delayed"], Int[Array, ""]]:
    """The same after the last sample that is no padding."""
    end = problem.samples if problem.length is None else problem.length
    line, gap = before(problem, jnp.full(1, end, jnp.int32))
    return line[0], gap[0]


def rows(
    problem: Problem, times: Int[Array, " rows"] | None = None
) -> tuple[Row, Bool[Array, " rows"]]:
    """One channel's rows, at these times or all, and whether their regressors are whole.

    Padding is missing, and the factor is 1 wherever no time passes.
    """
    filter, end = problem.filter, problem.samples if problem.length is None else problem.length

    def read(time: Array, line: Array, gap: Array) -> tuple[Row, Array]:
        x, d, forgetting, weight = jax.tree.map(lambda a: a[time], problem.series)
        state = dataclasses.replace(problem.state, line=line, gap=gap)
        x, d = x if filter.inputs else x[0], jnp.where(time < end, d, jnp.nan)
        row, whole, _ = filter.read(state, x, d, forgetting, weight)
        passes = time < end if elapses(filter) else row.seen
        return row._replace(forgetting=jnp.where(passes, row.forgetting, 1)), whole

    times = jnp.arange(problem.samples, dtype=jnp.int32) if times is None else times
    return jax.vmap(read)(times, *before(problem, times))


def first_samples(x: Array, learns: Array) -> Int[Array, " inputs"]:
    """Where each input is first learned from, or else the number of samples."""
    samples, size = len(x), min(len(x), _BLOCK)

    def search(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        start, first = jnp.minimum(loop[0], samples - size), loop[1]
        block, counts = (jax.lax.dynamic_slice_in_dim(a, start, size) for a in (x, learns))
        times = start + jnp.arange(size, dtype=jnp.int32)[:, None]
        found = jnp.where((abs2(block) > 0) & counts[:, None], times, samples).min(
            0, initial=samples
        )
        return start + size, jnp.minimum(first, found)

    def goes_on(loop: tuple[Array, Array]) -> Array:
        return (loop[0] < samples) & (loop[1] == samples).any()

    loop = jnp.zeros((), jnp.int32), jnp.full(x.shape[1], samples, jnp.int32)
    return jax.lax.while_loop(goes_on, search, vary_with(loop, (x, learns)))[1]


def onsets(problem: Problem) -> Int[Array, "*channels inputs 1"]:
    """Where each input is first nonzero, with an axis for time."""
    always = jnp.ones(problem.samples, bool)
    x = jax.lax.stop_gradient(problem.x)
    return map_channels(lambda x: first_samples(x, always), x, problem.rank)[..., None]
