"""`RLS` in parallel over time, and still exact.

1. Each chunk but the first is filtered from next to nothing. Its final state sums up its rows.
2. These summaries combine associatively, in square-root form, into each chunk's starting state.
3. Every chunk is filtered again, from that state.

Both passes run the chunks as a batch of channels, on any other back end.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ... import _machine
from ..._filters import guard, rls
from ..._filters.givens import Energies, Triangle, Vector, unit_upper
from ..._filters.options import elapses
from ..._filters.rls import RLS, RLSCore
from ..._filters.state import State
from ..._linalg import qr
from ..._math import abs2, adjoint, at_least, choose, count_of, identity_like, matmul, scale
from .. import delay_lines, derivatives
from ..problem import Problem, Solution, Solver, map_channels, vary_with, widen
from ..serving import PER_SAMPLE, POLICY, Serves, options_of, serves
from . import chunks, outputs
from .summarizing import SummarizingRLS, least_share

SERVES: Serves = {
    RLS: {
        "forgetting",
        "regularization",
        "regularization per weight",
        "initial_weights",
        "outputs",
        "gaps",
        PER_SAMPLE,
        "sample_weight",
        "query",
    }
}
_REASONS = {
    POLICY: "a forgetting policy needs each error before it sets the next factor",
    "forgetting per weight": "with a factor for each weight, a row needs the weights before it",
    "regularization_floor": "under a `regularization_floor` the order of the rows matters",
}
# A gradient plans about this many numbers for each entry of a chunk's triangle. Chunks may take
# this share of the device's memory, which is taken to be the last if it is not known.
_NUMBERS_PER_ENTRY, _MEMORY_SHARE, _USUAL_MEMORY = 2**10, 1 / 32, 2**36
# With fewer, chunks would hardly repay their two passes and their compilation.
_LEAST_CHUNKS, _LEAST_SAMPLES = 8, 4096
# The chunks that fill the widest register, and the cores beyond which combining them dominates.
_CHUNKS_PER_CORE, _MOST_CORES = 16, 16


def obstacle(filter: Any) -> str | None:
    """Why this filter cannot run in parallel over time, if it cannot."""
    if type(filter) not in SERVES:
        return f"it is for `RLS`, not for {type(filter).__name__}"
    option = min(options_of(filter) - SERVES[RLS] - {"horizon"}, default=None)
    return option and _REASONS.get(option, f"it takes no `{option}`")


def count_for(problem: Problem, backend: str, on_cpu: bool) -> int:
    """Into how many chunks to cut time. On a CPU they never make up for their compilation."""
    if not serves(SERVES, problem):
        return 1
    # In chunks, each output is a channel.
    channels = max(count_of(problem.channels + problem.filter._target_shape), 1)
    each = channels * problem.filter.size**2 * _NUMBERS_PER_ENTRY * problem.d.dtype.itemsize
    memory = _MEMORY_SHARE * (_machine.device_memory() or _USUAL_MEMORY)
    affordable = min(math.isqrt(problem.samples), int(memory // each))
    if backend == "parallel":
        filling = _CHUNKS_PER_CORE * min(_machine.cores(), _MOST_CORES)
        return filling if on_cpu else max(affordable, _LEAST_CHUNKS)
    repays = problem.samples >= _LEAST_SAMPLES and affordable >= _LEAST_CHUNKS
    return affordable if backend == "auto" and not on_cpu and repays else 1


class Summary(NamedTuple):
    """A stretch of rows as the cost ‖diag(√energies) · (T w − rhs)‖²."""

    rhs: Vector
    triangle: Triangle
    energies: Energies
    ridge: Energies
    signal_energy: Float[Array, " signals"]  # Zero for a signal that was not excited.
    decay: Float[Array, " signals"]  # −log of what it leaves of the rows before it.


def solve(problem: Problem, inner: Solver, count: int) -> Solution:
    """Solve in about `count` chunks."""
    # Where a chunk begins with dependent rows, its summary is right but its derivative for x is
    # not: that passes through directions which only the guard holds. So x goes the long way, and
    # so do the sample weights, of which a zero hides a row.
    in_chunks = functools.partial(_solve, inner=inner, count=count)
    return derivatives.solve(problem, in_chunks, inner, lambda a: (a.x, a.sample_weight))


def _solve(problem: Problem, inner: Solver, count: int) -> Solution:
    count = min(count, problem.samples // (2 * problem.filter.size))
    if count < 2:
        return inner(problem)
    if problem.filter.outputs is not None:
        return outputs.solve_as_channels(
            functools.partial(_solve, inner=inner, count=count), problem
        )
    count = -(-problem.samples // -(-problem.samples // count))  # No chunk is padding alone.
    problem, channels, rank = problem.started(), problem.channels, problem.rank

    if elapses(problem.filter) and problem.forgetting is None:  # No time must pass over padding.
        factor = problem.filter.forgetting[..., None]
        problem = problem._replace(forgetting=jnp.repeat(factor, problem.samples, -1))

    def each_channel(function: Any, *trees: Any) -> Any:
        return map_channels(lambda trees: function(*trees), trees, rank)

    def surveyed(method: Any) -> chunks.Survey:
        return vary_with(each_channel(functools.partial(method, count=count), problem), problem)

    survey = jax.lax.cond(
        chunks.is_plain(problem),
        lambda: surveyed(chunks.survey_plain),
        lambda: surveyed(chunks.survey),
    )
    series: list[Any] = [
        None if a is None else chunks.split(a, rank, count, fill)
        for a, fill in zip(problem.series, (0, jnp.nan, 1, 1), strict=True)
    ]
    batch = Problem(
        jax.tree.map(lambda a: jnp.expand_dims(a, rank), problem.filter),
        each_channel(functools.partial(_blank_states, count=count), problem),
        *series,
    )._replace(
        restarts=jax.tree.map(lambda a: chunks.split(a, rank, count, False), problem.restarts)
    )
    summaries = inner(batch._replace(filter=_summarizing(batch.filter, rank, count))).state.core
    starts = each_channel(_starting_cores, problem, summaries, survey)
    query = jax.tree.map(lambda a: chunks.split(a, rank, count, 0), problem.query)
    state = dataclasses.replace(batch.state, core=starts)
    solution = inner(batch._replace(state=state, query=query))

    def joined(signal: Array) -> Array:
        return signal.reshape(*channels, count * signal.shape[-1])[..., : problem.samples]

    return Solution(
        widen(each_channel(_final_state, problem, solution.state.core, survey), channels),
        jax.tree.map(joined, solution.signals),
        solution.guarded.sum(-1, dtype=jnp.int32),
        solution.infinite.max(-1),
    )


def _summarizing(filter: RLS, rank: int, count: int) -> SummarizingRLS:
    """The filter for the first pass, in which only the first chunk goes on from a true state."""
    first = (jnp.arange(count) == 0).astype(filter.forgetting.dtype).reshape(*(1,) * rank, count)
    fields = {field.name: getattr(filter, field.name) for field in dataclasses.fields(filter)}
    return SummarizingRLS(**fields, guarded=first)


def _blank_states(problem: Problem, count: int) -> State:
    """Each chunk's true delay line and, after the first, a filter that has seen nothing."""
    length = -(-problem.samples // count)
    line, gap = delay_lines.before(problem, length * jnp.arange(count, dtype=jnp.int32))
    initial = problem.filter.first_weights(problem.d.dtype)
    blank = rls.first_state(initial, jnp.zeros((), initial.real.dtype), problem.filter.taps)
    later = jax.tree.map(lambda a: jnp.broadcast_to(a, (count - 1, *a.shape)), blank)
    # A δ far below rounding. Without one, a column that begins with rounding noise, as a sine does
    # at a zero, would take that for its unit and cost the chunk a row.
    real = later.energies.dtype
    weight = 1 if problem.sample_weight is None else problem.sample_weight[:, None]
    power = jnp.where(jnp.isnan(problem.d)[:, None], 0, jnp.nan_to_num(weight * abs2(problem.x)))
    peak = jax.lax.stop_gradient(chunks.split(power, 0, count, 0)[1:].max(1))
    excited = peak >= guard.quietest(real)
    delta = at_least(least_share(real) * peak, jnp.finfo(real).tiny)
    later = dataclasses.replace(
        later,
        energies=jnp.tile(jnp.where(excited, delta, 1), (1, problem.filter.taps or 1)),
        signal_energy=jnp.where(excited, delta, 0),
    )
    core = _prepend(problem.state.core, later)
    return dataclasses.replace(problem.state, core=core, line=line, gap=gap)


def _starting_cores(problem: Problem, ends: RLSCore, survey: chunks.Survey) -> RLSCore:
    first, taps = problem.state.core, problem.filter.taps
    ends, decay = jax.tree.map(lambda a: a[:-1], (ends, survey.energy_decay))
    parts = Summary(ends.rhs, ends.triangle, ends.energies, ends.ridge, ends.signal_energy, decay)
    combine = functools.partial(_combine, delays=taps is not None)

    def double(level: Array, parts: Summary) -> Summary:
        earlier = jax.tree.map(lambda a: jnp.roll(a, 2**level, 0), parts)
        complete = jnp.arange(len(decay)) < 2**level
        return jax.vmap(choose)(complete, parts, jax.vmap(combine)(earlier, parts))

    parts = jax.lax.fori_loop(0, (len(decay) - 1).bit_length(), double, parts)
    parts = jax.vmap(functools.partial(_floored, problem.filter))(parts)
    later = RLSCore(
        rhs=parts.rhs,
        triangle=parts.triangle,
        energies=parts.energies,
        ridge=parts.ridge,
        signal_energy=parts.signal_energy,
        ceiling=(guard.HEADROOM * parts.signal_energy).at[0].set(ends.ceiling[0]),
        faded=survey.faded[1:],
        residual_energy=jnp.zeros_like(ends.residual_energy),
        degrees=jnp.zeros_like(ends.degrees),
        rows=jnp.minimum(_since_restart(jnp.add, ends.rows, decay), first.rhs.size),
        redundancy=ends.redundancy,
        peak=_since_restart(at_least, ends.peak, decay),
    )
    return _prepend(first, later)


def _since_restart(combine: Callable, values: Array, decay: Array) -> Array:
    """The chunks' own values, combined from the latest chunk with a restart up to each."""

    def join(old: tuple[Array, Array], new: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(new[1], new[0], combine(old[0], new[0])), old[1] | new[1]

    return jax.lax.associative_scan(join, (values, decay[:, 0] >= chunks.RESTART))[0]


def _prepend(first: RLSCore, later: RLSCore) -> RLSCore:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def _combine(old: Summary, new: Summary, delays: bool) -> Summary:
    """The summary of both stretches: a QR decomposition of their rows, the older ones faded."""
    taps = old.rhs.size // old.decay.size
    old_energy = jnp.where(new.decay < chunks.RESTART, old.signal_energy, 0)
    old_excited, new_excited = old_energy != 0, new.signal_energy != 0
    kept = jnp.exp(-new.decay)

    # The rows of an unexcited signal are placeholders, kept only if there are no others.
    old_rows = _rows(old, jnp.tile(jnp.where(old_excited, jnp.exp(-new.decay / 2), 0), taps))
    new_rows = _rows(new, jnp.tile(new_excited | ~old_excited, taps).astype(kept.dtype))
    return Summary(
        *_triangulated(jnp.vstack([new_rows, old_rows])),
        new.ridge + jnp.tile(jax.lax.stop_gradient(kept), taps) * old.ridge,
        # A delay line's energy rests while it is silent.
        new.signal_energy + jnp.where(new_excited | (not delays), kept, 1) * old_energy,
        old.decay + new.decay,
    )


def _floored(filter: RLS, part: Summary) -> Summary:
    """The summary under a prior that lifts it to the guard's floor.

    The guard does that a little at a time. All at once, its way would make the error burst.
    """
    dtype, real = part.rhs.dtype, part.energies.dtype
    share = guard.FLOOR_SHARE * float(jnp.finfo(real).eps)
    floors = share * jnp.tile(part.signal_energy, filter.taps or 1)
    lack = jax.lax.stop_gradient(jnp.where(part.energies < floors / 2, floors, 0))
    prior = jnp.column_stack([identity_like(part.triangle), filter.first_weights(dtype)])
    rows = jnp.vstack([_rows(part, 1), scale(prior, jnp.sqrt(lack)[:, None])])
    lifted = Summary(*_triangulated(rows), part.ridge + lack, part.signal_energy, part.decay)
    return choose(lack.any(), lifted, part)


def _rows(part: Summary, weights: ArrayLike) -> Inexact[Array, "size size+1"]:
    triangle = unit_upper(part.triangle)
    roots = jnp.sqrt(part.energies) * weights
    return scale(jnp.column_stack([triangle, part.rhs]), roots[:, None])


def _triangulated(rows: Inexact[Array, "count size+1"]) -> tuple[Vector, Triangle, Energies]:
    basis, upper = qr(rows[:, :-1])
    diagonal = jnp.diagonal(upper)
    return (
        matmul(adjoint(basis), rows[:, -1]) / diagonal,
        jnp.triu(upper / diagonal[:, None], 1),
        at_least(abs2(diagonal), jnp.finfo(diagonal.dtype).tiny),
    )


def _final_state(problem: Problem, ends: RLSCore, survey: chunks.Survey) -> State:
    kept = jnp.exp(-chunks.before(survey.decay[::-1])[::-1])
    sums = {name: (kept * getattr(ends, name)).sum() for name in ("residual_energy", "degrees")}
    sums["redundancy"] = problem.state.core.redundancy
    core = dataclasses.replace(jax.tree.map(lambda a: a[-1], ends), **sums)
    line, gap = delay_lines.at_end(problem)
    return dataclasses.replace(problem.state, core=core, line=line, gap=gap)
