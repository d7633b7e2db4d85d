"""`RLS` over time on the systolic array, in plain JAX.

Time goes in blocks, with channels last. All that can be is done for a whole block at once: the
regressors, their powers, and the skew that hands row i the sample t − i. What stays sequential is
the level of each signal, the array, and the sums. Idle samples at the end flush the array.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._filters import guard, limiter, rls
from ..._filters.guard import Level, Limits
from ..._filters.protocol import Output
from ..._filters.rls import RLS, RLSCore, settings_of
from ..._filters.row import reported
from ..._math import abs2, choose, count_of, reciprocal, scale, unweighted
from .. import delay_lines
from ..blocks import accelerator_unroll
from ..problem import Problem, Signals, Solution, map_channels, vary_with, widen
from ..serving import PER_SAMPLE, Serves, serves
from . import outputs, systolic_step
from .summarizing import SummarizingRLS

# Not `gaps="elapse"`: the array gives no variance for a row that it does not learn.
_OPTIONS = {
    "forgetting",
    "regularization",
    "regularization per weight",
    "initial_weights",
    "regularization_floor",
    "outputs",
    "guarded",
    PER_SAMPLE,
    "sample_weight",
    "query",
    "padding",
}
SERVES: Serves = dict.fromkeys((RLS, SummarizingRLS), _OPTIONS)
# A block has some tens of operations of its own, which should not count beside its steps.
_SHORTEST_BLOCK = 128
# Beyond this, compiling takes longer for next to no gain.
_MOST_BANDS = 4
# With fewer entries, a band's own operations cost more than it skips.
_LEAST_BAND = 8192
_SUMS = "residual_energy", "degrees", "rows", "redundancy", "peak"


class Tuning(NamedTuple):
    """The shape of the loops, on which no result depends beyond rounding."""

    unroll: int  # The array's.
    light_unroll: int  # That of the levels and the sums. A multiple of the first.
    bands: int


class Samples(NamedTuple):
    """A stretch of samples as the rows need them. A missing one is idle."""

    limits: Limits
    forgetting: Float[Array, "time 1 *common"]
    weight: Float[Array, "time 1 *common"]
    underflowed: Bool[Array, "time 1 *common"]
    d: Inexact[Array, "time 1 *channels"]
    fallback: Inexact[Array, "time 1 *channels"] | None  # The initial weights' prediction.
    unexcited: Bool[Array, "time signals *common"] | None  # Only a query needs it.
    # These two come with a factor for each sample. A missing row too has its own in the second.
    restarts: Bool[Array, "time 1 *common"] | None
    factors: Float[Array, "time 1 *common"] | None


class Carry(NamedTuple):
    line: Inexact[Array, "delays inputs *common"]  # Oldest first, and with its NaN.
    level: Level
    underway: Samples  # The last `size`.
    rows: systolic_step.Rows
    wave: systolic_step.Wave
    query: systolic_step.Query | None
    sums: RLSCore
    guarded: Array


def applies(problem: Problem) -> bool:
    """A short run would be mostly flushing."""
    return serves(SERVES, problem) and problem.samples >= problem.filter.size


def _tune(size: int, samples: int, on_cpu: bool, channels: tuple[int, ...]) -> Tuning:
    if on_cpu:
        # A CPU pays for arithmetic. Bands of four rows or more skip much of the empty half.
        worth = count_of(channels) * size**2 // _LEAST_BAND
        return Tuning(1, 1, max(min(size // 4, worth, _MOST_BANDS), 1))
    unroll = accelerator_unroll(samples)
    return Tuning(unroll, 2 * unroll, 1)


def solve(problem: Problem, on_cpu: bool) -> Solution:
    problem = problem.started()
    tuning = _tune(problem.filter.size, problem.samples, on_cpu, problem.channels)
    if problem.filter.outputs is None:
        return _solve(problem, tuning, problem.channels, None)

    def solve_outputs(apart: Problem) -> Solution:
        d = jnp.broadcast_to(apart.d, (*apart.channels, apart.samples))
        gaps = jnp.isnan(apart.d[..., :1, :])
        return _solve(apart._replace(d=d), tuning, (*problem.channels, 1), gaps)

    return outputs.solve_as_channels(solve_outputs, problem)


def _solve(
    problem: Problem,
    tuning: Tuning,
    common: tuple[int, ...],
    gaps: Bool[Array, "*common time"] | None,
) -> Solution:
    """`common` has the channel axes of the gaps in d, and of all the state but `per_output`."""
    rank, size, samples = len(common), problem.filter.size, problem.samples
    # Under `shard_map`, the gradient of a shared λ is then summed over the devices once.
    problem = vary_with(problem, problem)
    count, length = _blocks(samples + size, tuning.light_unroll)

    # Only within a block, which the cache holds, does time change places with the channels.
    def in_blocks(a: Array) -> Array:
        widths = [(0, count * length - samples if i == rank else 0) for i in range(a.ndim)]
        a = jnp.pad(a, widths).reshape(*a.shape[:rank], count, length, *a.shape[rank + 1 :])
        return jnp.moveaxis(a, rank, 0)

    def joined(a: Array, first: int) -> Array:
        a = jnp.moveaxis(a, 0, rank)
        return a.reshape(*a.shape[:rank], count * length)[..., first : first + samples]

    times = jnp.arange(count * length, dtype=jnp.int32).reshape(count, length, *(1,) * rank)
    series = problem.query, problem.restarts, gaps, *problem.series
    blocks = times, *jax.tree.map(in_blocks, series)
    fresh = None
    if problem.restarts is not None:
        fresh = _start(problem._replace(state=problem.fresh_state()), common, tuning.bands)
    advance: Callable = functools.partial(_advance, problem, tuning, fresh)
    carry = vary_with(_start(problem, common, tuning.bands), problem)
    if count > 1:
        advance = jax.checkpoint(advance, prevent_cse=False)
    carry, (whole, *lagging) = jax.lax.scan(advance, carry, blocks)

    found, answers = jax.tree.map(lambda a: joined(a, size), lagging)
    signals = _signals(problem, joined(whole, 0), *found)
    if problem.query is not None:
        signals = signals.answered(problem.query, lambda _: answers)
    solution = Solution(_state(problem, carry), signals, carry.guarded, problem.infinite())
    return widen(solution, problem.channels)


def _blocks(steps: int, unroll: int) -> tuple[int, int]:
    """How many, and how long. A gradient stores the start of each, and all the steps of one."""
    length = -(-steps // max(steps // max(math.isqrt(steps), _SHORTEST_BLOCK), 1))
    length = max(length // unroll, 1) * unroll
    return -(-steps // length), length


def _advance(
    problem: Problem, tuning: Tuning, fresh: Any, carry: Carry, block: tuple
) -> tuple[Carry, tuple]:
    """One block. The signals that it returns lag by `size` samples."""
    rank, size = problem.rank, problem.filter.size
    filter = jax.tree.map(
        lambda a: a[None], dataclasses.replace(problem.filter, initial_weights=None)
    )
    initial = problem.filter.initial_weights
    if initial is not None:
        initial = initial.reshape(*initial.shape[:rank], size).astype(problem.d.dtype)
        initial = jnp.moveaxis(initial, -1, 0)

    settings = settings_of(filter, problem.d.dtype)

    def track(level: Level, sample: tuple) -> tuple[Level, tuple]:
        power, restarts = sample
        level = level if fresh is None else choose(restarts, fresh.level, level)
        level, limits, underflowed = guard.track_level(level, power, settings)
        unexcited = None if query is None else level.signal_energy == 0
        return level, (limits, underflowed.any(0, keepdims=True), unexcited)

    def sweep(array: tuple, sample: tuple) -> tuple[tuple, tuple]:
        (rows, wave, queries), (supply, unexcited, restarts, x, q) = array, sample
        rows = rows if fresh is None else systolic_step.restarted(rows, fresh.rows, restarts)
        rows, wave, left = systolic_step.step(
            settings.regularization_floor, rows, wave, supply, x, initial
        )
        queries, answers = (
            (None, None) if q is None else systolic_step.answer(rows, queries, unexcited, q)
        )
        return (rows, wave, queries), (left, answers)

    def add_up(totals: tuple, sample: tuple) -> tuple[tuple, Any]:
        (sums, guarded), (at, (conversion, rounded, prediction, spread)) = totals, sample
        sums = sums if fresh is None else choose(at.restarts, fresh.sums, sums)
        acted = (rounded & (sums.rows >= size)) | at.underflowed
        variance, limited = reciprocal(conversion), None
        if settings.limits_prediction:
            own = problem.filter.forgetting if at.factors is None else at.factors
            unseen = 1 + spread * (at.forgetting / own)  # A missing row has not forgotten.
            uncertain = jnp.where(at.weight > 0, variance, unseen) > limiter.UNCERTAIN
            fallback = 0 if at.fallback is None else at.fallback
            limited = limiter.limit(prediction, fallback, sums.peak, uncertain)
            sums = dataclasses.replace(sums, peak=limiter.next_peak(sums.peak, at.d, at.weight))
        sums, _ = rls.accumulate(sums, at.d - prediction, variance, at.forgetting, at.weight, size)
        return (sums, guarded + acted.astype(jnp.int32)), limited

    times, query, restarts, *series = block
    factors = None
    if restarts is not None:
        restarts, factors = (a[:, None] for a in _channels_last((restarts, series[3]), rank))
    if query is not None:
        query = _channels_last(jnp.where(jnp.isnan(query), 0, query), rank)
        query = jnp.broadcast_to(query, (len(query), *carry.rows.energies.shape))
    line, lines, whole, forgetting, weight, d = _read(problem, carry, times, series)
    regressors = lines.reshape(len(lines), size, *lines.shape[3:])
    power, measure = abs2(lines), functools.partial(guard.input_power, taps=filter.taps)
    powers = jax.vmap(measure)(power[:, 0], power.sum(1), lines[:, 0] != 0, forgetting, weight)
    level, (limits, underflowed, unexcited) = jax.lax.scan(
        track, carry.level, (powers, restarts), unroll=tuning.light_unroll
    )
    fallback = None if initial is None else (regressors * initial[None]).sum(1, keepdims=True)
    samples = jax.tree.map(
        lambda old, new: jnp.concatenate([old, jnp.broadcast_to(new, (len(new), *old.shape[1:]))]),
        carry.underway,
        Samples(limits, forgetting, weight, underflowed, d, fallback, unexcited, restarts, factors),
    )

    supply = systolic_step.Supply(samples.limits, samples.weight, samples.d)
    lagging = supply, samples.unexcited, samples.restarts
    skewed = jax.tree.map(lambda a: _skew(a[:-1], size), lagging)
    array, (left, answers) = jax.lax.scan(
        sweep,
        (carry.rows, carry.wave, carry.query),
        (*skewed, regressors, query),
        unroll=tuning.unroll,
    )

    leaving, (conversion, _, prediction, _) = jax.tree.map(lambda a: a[:-size, 0], samples), left
    totals, limited = jax.lax.scan(
        add_up, (carry.sums, carry.guarded), (leaving, left), unroll=tuning.light_unroll
    )
    underway = jax.tree.map(lambda a: a[-size:], samples)
    signals = prediction, limited, scale(leaving.d - prediction, conversion), reciprocal(conversion)
    found = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), (whole, signals, answers))
    return Carry(line, level, underway, *array, *totals), found


def _read(problem: Problem, carry: Carry, times: Array, series: list) -> tuple:
    """`Recursion.read` for a block. The regressors are `[time, taps, inputs, *common]`."""
    gaps, x, d, forgetting, weight = _channels_last(series, problem.rank)
    taps, real = problem.filter.taps or 1, carry.rows.energies.dtype
    x = jnp.concatenate([carry.line, jnp.broadcast_to(x, (len(x), *carry.line.shape[1:]))])

    def delayed(a: Array) -> Array:
        return _skew(a[:, None], taps)

    holes = jnp.isnan(x)
    end = problem.samples if problem.length is None else problem.length[None]
    whole = ~delayed(holes.any(1)).any(1) & (times >= problem.state.gap[None]) & (times < end)
    seen = whole & ~(jnp.isnan(d) if gaps is None else gaps)
    forgetting = problem.filter.forgetting[None] if forgetting is None else forgetting
    return (
        x[len(times) :],
        delayed(jnp.where(holes, 0, x)),
        whole,
        jnp.where(seen, forgetting, 1)[:, None],
        jnp.where(seen, jnp.ones((), real) if weight is None else weight, 0)[:, None],
        jnp.where(seen, d, 0)[:, None],
    )


def _skew(a: Array, count: int) -> Array:
    """`count` columns, of which the i-th lags by i samples. They take those of `a` in turns."""
    columns = np.arange(count)
    times = np.arange(count - 1, len(a))[:, None] - columns
    return _pick(
        a.reshape(len(a) * a.shape[1], *a.shape[2:]), times * a.shape[1] + columns % a.shape[1]
    )


def _pick(a: Array, indices: np.ndarray) -> Array:
    return a.at[indices.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _channels_last(tree: Any, rank: int) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, range(rank), range(-rank, 0)), tree)


def _start(problem: Problem, common: tuple[int, ...], bands: int) -> Carry:
    filter, channels, rank = problem.filter, problem.channels, len(common)
    size, signals, core = filter.size, filter.inputs or 1, problem.state.core
    own = widen({name: getattr(core, name) for name in core.per_output}, channels)
    shared = {name: value for name, value in vars(core).items() if name not in own}
    fields: dict[str, Any] = widen(shared | {"line": problem.state.line}, common) | own
    fields = _channels_last(fields, rank)

    triangle = systolic_step.cut(fields["triangle"], bands)
    rows = systolic_step.Rows(triangle, fields["energies"], fields["ridge"], fields["rhs"])
    ones = jnp.ones((size, signals, *common), rows.energies.dtype)
    one, nothing = ones[:, :1], jnp.zeros_like(rows.rhs)[:, None]
    fallback = None if filter.initial_weights is None else nothing
    sums: dict[str, Any] = {name: fields[name] if name in _SUMS else None for name in vars(core)}
    has_queries, limits = problem.query is not None, Limits(ones, 0 * ones, 0 * ones)
    unexcited = ones < 0 if has_queries else None
    gates = (None, None) if problem.restarts is None else (one < 0, one)
    return Carry(
        fields["line"].reshape(size // signals - 1, signals, *common)[::-1],
        Level(*(fields[name] for name in Level._fields)),
        Samples(limits, one, 0 * one, one < 0, nothing, fallback, unexcited, *gates),
        rows,
        systolic_step.idle(rows, filter._limits_prediction),
        systolic_step.no_query(rows) if has_queries else None,
        RLSCore(**sums),
        jnp.zeros(common, jnp.int32),
    )


def _state(problem: Problem, carry: Carry) -> Any:
    rank = problem.rank
    rows = carry.rows._replace(triangle=systolic_step.join(carry.rows.triangle))  # type: ignore[arg-type]
    fields = rows._asdict() | carry.level._asdict()
    fields = jax.tree.map(lambda a: jnp.moveaxis(a, range(-rank, 0), range(rank)), fields)
    core = dataclasses.replace(carry.sums, **fields | {"triangle": jnp.triu(fields["triangle"], 1)})
    line, gap = map_channels(delay_lines.at_end, problem, rank)
    return dataclasses.replace(problem.state, core=core, line=line, gap=gap)


def _signals(problem: Problem, whole: Array, exact: Array, limited: Any, *others: Array) -> Signals:
    seen, prediction = whole & ~jnp.isnan(problem.d), exact if limited is None else limited
    d = jnp.where(seen, problem.d, 0)
    output = Output(prediction, d - prediction, *others)
    if problem.sample_weight is not None:
        output = output._replace(variance=unweighted(output.variance, problem.sample_weight))
    exact_error = None if limited is None else jnp.where(seen, d - exact, jnp.nan)
    return Signals.of(reported(output, whole, seen))._replace(exact_error=exact_error)
