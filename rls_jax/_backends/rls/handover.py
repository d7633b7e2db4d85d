"""Derivatives of `RLS` for its rows that survive an ill-conditioned start, in plain JAX.

The run goes in blocks, beside which the sums of the rows are kept. After a start or a restart, the
state at the end of a block takes its derivative from those. See moments.py.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._filters import guard
from ..._filters.rls import RLS
from ..._filters.row import Row
from ..._math import abs2, choose, latest
from .. import blocks, delay_lines, derivatives
from ..problem import Problem, Solution, Solver, map_channels, widen
from ..serving import PER_SAMPLE, Serves, serves
from . import moments

# A factor for each weight, a policy or a floor makes the state more than a function of the sums.
SERVES: Serves = {
    RLS: {
        "forgetting",
        "regularization",
        "regularization per weight",
        "initial_weights",
        "horizon",
        "outputs",
        "gaps",
        PER_SAMPLE,
        "sample_weight",
        "query",
        "history",
        "padding",
    }
}
# The first blocks are this short, so that the handover comes soon. There are this many of them.
_SHORT_BLOCK, _SHORT_BLOCKS = 8, 16
# The others are at least this long, and four times the size, since each flushes a systolic array.
_LONG_BLOCK = 128
# A smaller factor does as much harm as a restart.
_RESTART = 1e-3


class Memory(NamedTuple):
    sums: moments.Moments
    bound: Float[Array, ""]  # The inflation at which to hand over. Zero if there is no need.
    least: Float[Array, " size"]  # The energies, since the last handover.


def applies(problem: Problem) -> bool:
    return serves(SERVES, problem) and problem.samples > _SHORT_BLOCK


def solve(problem: Problem, inner: Solver, by_steps: Solver) -> Solution:
    in_blocks = functools.partial(_solve_in_blocks, inner=inner, by_steps=by_steps)
    return derivatives.solve(problem, inner, in_blocks, lambda problem: problem.series)


def _solve_in_blocks(problem: Problem, inner: Solver, by_steps: Solver) -> Solution:
    problem, size, every = problem.started(), problem.filter.size, problem.every or 1
    short = math.ceil(max(_SHORT_BLOCK, size // 2) / every) * every
    long = math.ceil(max(_LONG_BLOCK, 4 * size, math.isqrt(problem.samples)) / every) * every
    head = _SHORT_BLOCKS * short
    head = problem.samples if problem.samples < head + 2 * long else head

    memory = map_channels(_first_memory, problem.state.core, problem.rank)
    advance = functools.partial(_advance, by_steps)
    first, memory = blocks.scan_padded(advance, problem.during(0, head), short, memory)
    if head == problem.samples:
        return first
    rest = problem.during(head, None)._replace(state=first.state)
    return first.then(blocks.scan_padded(functools.partial(_advance, inner), rest, long, memory)[0])


def _first_memory(core: Any) -> Memory:
    bound = jnp.asarray(moments.USABLE_INFLATION, core.energies.dtype)
    return Memory(moments.of_core(core), bound, jax.lax.stop_gradient(core.energies))


def _advance(solve: Solver, block: Problem, memory: Memory) -> tuple[Solution, Memory]:
    part = solve(block)
    given = block, part.state.core, memory
    core, memory = widen(map_channels(lambda a: _hand_over(*a), given, block.rank), block.channels)
    return part._replace(state=dataclasses.replace(part.state, core=core)), memory


def _hand_over(block: Problem, core: Any, memory: Memory) -> tuple[Any, Memory]:
    """One channel's core at the end of a block."""
    row, _ = delay_lines.rows(block)
    decays = jnp.exp(jax.lax.cumsum(jnp.pad(jnp.log(row.forgetting), (0, 1)), reverse=True))
    d = row.d.reshape(block.samples, -1)
    sums, kept, weights = memory.sums, decays[0], decays[1:] * row.weight
    restarted: Any = False
    if block.restarts is not None:
        start = latest(block.restarts, -1)[-1]
        kept, restarted = decays[jnp.maximum(start, 0)], start >= 0
        sums = choose(restarted, moments.of_core(block.fresh_state().core), sums)
        weights = jnp.where(jnp.arange(block.samples, dtype=jnp.int32) >= start, weights, 0)
    sums = moments.with_rows(sums, kept, row.regressor, d, weights)

    known, held = jax.lax.stop_gradient(core), _is_held_back(*jax.lax.stop_gradient((block, row)))
    inflation = moments.inflation(known)
    ruined = ~(inflation <= moments.RUINOUS_INFLATION) | (row.forgetting < _RESTART).any()
    ruined |= restarted | (known.energies > moments.RUINOUS_RISE * memory.least).any()
    bound = jnp.where(ruined, moments.USABLE_INFLATION, memory.bound)
    due = inflation <= bound
    core = moments.as_function_of(core, sums, due & ~held)

    lower = jnp.where(inflation > moments.HARMLESS_INFLATION, inflation / moments.INFLATION_STEP, 0)
    bound = jnp.where(due, lower, bound)
    least = jnp.where(due, known.energies, jnp.minimum(memory.least, known.energies))
    return core, Memory(choose(held, moments.of_core(core), sums), bound, least)


def _is_held_back(block: Problem, row: Row) -> Bool[Array, ""]:
    """Whether a long silence has stopped the forgetting, which the sums know nothing of."""
    filter, core = block.filter, block.state.core
    powers = abs2(row.regressor).reshape(block.samples, filter.taps or 1, -1).sum(1)
    active = row.weight[:, None] * powers >= guard.quietest(powers.dtype)
    # The logarithms of `guard.fade`, for all samples at once.
    logs = jnp.cumsum(jnp.log(row.forgetting))[:, None]
    earlier = jnp.where(core.signal_energy == 0, jnp.inf, -jnp.log(core.faded))[None]
    starts = jax.lax.cummin(jnp.where(active, logs, earlier))
    limit = guard.fade_limit(active.any(1, keepdims=True) & (filter.taps is None), logs.dtype)
    limit = jnp.where(row.seen[:, None], limit, guard.gap_limit(logs.dtype))
    return (jnp.isfinite(starts) & (logs - starts < jnp.log(limit))).any()
