"""`RLS` in parallel over time, and still exact.

1. Each chunk but the first is filtered from next to nothing. Its final state sums up its rows.
2. These summaries combine associatively, in square-root form, into each chunk's starting state.
3. Every chunk is filtered again, from that state.

Both passes run the chunks as a batch of channels, on any other back end.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from .._filters import guard
from .._filters.factored import Energies, Factor, unit_upper
from .._filters.recursion import State, choose, policy_of
from .._filters.rls import RLS, RLSCore
from .._math import abs2, adjoint, at_least, identity_like, matmul, qr, scale
from . import chunks
from .problem import Problem, Solution, Solver, map_channels, of_leaves, vary_with, widen


def obstacle(filter: Any) -> str | None:
    """Why this filter cannot run in parallel over time, if it cannot."""
    if type(filter) is not RLS:
        return f"it is for `RLS`, not for {type(filter).__name__}"
    if policy_of(filter) is not None:
        return "a forgetting policy needs each error before it sets the next factor"
    if filter.regularization_floor is not None:
        return "under a `regularization_floor` the weights depend on the order of the rows"
    return None


class Summary(NamedTuple):
    """A stretch of rows as the cost ‖diag(√energies) · triangle · (w − weights)‖²."""

    weights: Inexact[Array, " size"]
    triangle: Factor  # U⁻¹.
    energies: Energies
    signal_energy: Float[Array, " signals"]  # Zero for a signal that was not heard.
    decay: Float[Array, " signals"]  # −log of what it leaves of the rows before it.


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve(problem: Problem, inner: Solver, count: int) -> Solution:
    """Solve in about `count` chunks."""
    return _solve(problem, inner, count)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(inner: Solver, count: int, primals: tuple, tangents: tuple) -> tuple:
    # Where a chunk begins with dependent rows, its summary is right but its derivative for x is
    # not: that passes through directions which only the guard holds. So x goes the long way.
    leaves = jax.tree.leaves(tangents)
    active = [not isinstance(leaf, SymbolicZero) for leaf in leaves]
    in_chunks = isinstance(tangents[0].x, SymbolicZero)
    solver = functools.partial(_solve, inner=inner, count=count) if in_chunks else inner
    function, values = of_leaves(primals[0], active, solver)
    return jax.jvp(function, values, list(itertools.compress(leaves, active)))


def _solve(problem: Problem, inner: Solver, count: int) -> Solution:
    count = min(count, problem.samples // (2 * problem.filter.size))
    if count < 2:
        return inner(problem)
    count = -(-problem.samples // -(-problem.samples // count))  # No chunk is padding alone.
    problem, channels, rank = problem.started(), problem.channels, problem.d.ndim - 1

    def each_channel(function: Any, *trees: Any) -> Any:
        return map_channels(lambda trees: function(*trees), trees, rank)

    def surveyed(method: Any) -> chunks.Survey:
        return vary_with(each_channel(functools.partial(method, count=count), problem), problem)

    survey = jax.lax.cond(
        chunks.is_plain(problem),
        lambda: surveyed(chunks.survey_plain),
        lambda: surveyed(chunks.survey),
    )
    batch = Problem(
        jax.tree.map(lambda a: a[..., None], problem.filter),
        each_channel(_blank_states, problem, survey),
        chunks.split(problem.x, rank, count, 0),
        chunks.split(problem.d, rank, count, jnp.nan),
        None if problem.forgetting is None else chunks.split(problem.forgetting, rank, count, 1),
    )
    summaries = inner(batch).state.core
    starts = each_channel(_starting_cores, problem.state.core, summaries, survey)
    solution = inner(batch._replace(state=dataclasses.replace(batch.state, core=starts)))

    def joined(signal: Array) -> Array:
        return signal.reshape(*channels, count * signal.shape[-1])[..., : problem.samples]

    return Solution(
        widen(each_channel(_final_state, problem, solution.state.core, survey), channels),
        jax.tree.map(joined, solution.signals),
        solution.guarded.sum(-1, dtype=jnp.int32),
        solution.infinite.max(-1),
    )


def _blank_states(problem: Problem, survey: chunks.Survey) -> State:
    """Each chunk's true delay line and, after the first, a regularization as small as rounding."""
    (count,), state, real = survey.rows.shape, problem.state, survey.level.dtype
    length = -(-problem.samples // count)
    line, gap = chunks.delay_lines(problem, length * jnp.arange(count, dtype=jnp.int32))
    heard = survey.level > 0
    # A signal that was never heard before is left to set its default δ, as it would in the scan.
    known = (state.core.signal_energy[None] != 0) | (chunks.before(heard.astype(jnp.int32)) > 0)
    rounding = at_least(float(jnp.finfo(real).eps) * survey.level, guard.quietest(real))
    energy = jnp.where(heard & known, jax.lax.stop_gradient(rounding), 0)
    core = dataclasses.replace(
        jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), state.core),
        energies=jnp.tile(jnp.where(energy == 0, 1, energy), problem.filter.taps or 1),
        signal_energy=energy,
        faded=jnp.ones_like(energy),
    )
    core = _prepend(state.core, jax.tree.map(lambda a: a[1:], core))
    return dataclasses.replace(state, core=core, line=line, gap=gap)


def _starting_cores(first: RLSCore, ends: RLSCore, survey: chunks.Survey) -> RLSCore:
    ends, decay = jax.tree.map(lambda a: a[:-1], (ends, survey.energy_decay))
    parts = Summary(
        ends.weights, _invert(unit_upper(ends.factor)), ends.energies, ends.signal_energy, decay
    )

    def double(level: Array, parts: Summary) -> Summary:
        earlier = jax.tree.map(lambda a: jnp.roll(a, 2**level, 0), parts)
        complete = jnp.arange(len(decay)) < 2**level
        return jax.vmap(choose)(complete, parts, jax.vmap(_combine)(earlier, parts))

    parts = jax.lax.fori_loop(0, (len(decay) - 1).bit_length(), double, parts)
    zeros = jnp.zeros_like(ends.degrees)
    later = RLSCore(
        parts.weights,
        jnp.triu(_invert(parts.triangle), 1),
        parts.energies,
        parts.signal_energy,
        survey.faded[1:],
        residual_energy=zeros,
        degrees=zeros,
        rows=jnp.minimum(first.rows + chunks.before(survey.rows)[1:], first.weights.size),
    )
    return _prepend(first, later)


def _prepend(first: RLSCore, later: RLSCore) -> RLSCore:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def _invert(unit_triangle: Factor) -> Factor:
    return jax.lax.linalg.triangular_solve(
        unit_triangle, identity_like(unit_triangle), left_side=True, unit_diagonal=True
    )


def _combine(old: Summary, new: Summary) -> Summary:
    """The summary of both stretches: a QR decomposition of their rows, the older ones faded."""
    taps = old.weights.size // old.decay.size
    old_heard, new_heard = old.signal_energy != 0, new.signal_energy != 0
    # The guard keeps a signal that has fallen silent from fading away altogether.
    floor = (
        jnp.sqrt(jnp.where(old_heard, old.signal_energy, 1))
        * float(jnp.finfo(old.decay.dtype).eps) ** 0.5
    )
    old_roots = at_least(
        jnp.sqrt(old.energies) * jnp.tile(jnp.exp(-new.decay / 2), taps),
        jnp.tile(jnp.where(new_heard, 0, floor), taps),
    )
    # The rows of an unheard signal are placeholders, kept only if there are no others.
    old_roots = jnp.where(jnp.tile(old_heard, taps), old_roots, 0)
    new_roots = jnp.where(jnp.tile(new_heard | ~old_heard, taps), jnp.sqrt(new.energies), 0)
    old_rows, new_rows = (
        scale(old.triangle, old_roots[:, None]),
        scale(new.triangle, new_roots[:, None]),
    )

    basis, upper = qr(jnp.vstack([new_rows, old_rows]))
    pull = matmul(adjoint(basis[len(upper) :]), matmul(old_rows, old.weights - new.weights))
    diagonal = jnp.diagonal(upper)
    return Summary(
        new.weights + jax.scipy.linalg.solve_triangular(upper, pull),
        upper / diagonal[:, None],
        abs2(diagonal),
        new.signal_energy + jnp.where(new_heard, jnp.exp(-new.decay), 1) * old.signal_energy,
        old.decay + new.decay,
    )


def _final_state(problem: Problem, ends: RLSCore, survey: chunks.Survey) -> State:
    kept = jnp.exp(-chunks.before(survey.decay[::-1])[::-1])
    core = dataclasses.replace(
        jax.tree.map(lambda a: a[-1], ends),
        residual_energy=(kept * ends.residual_energy).sum(),
        degrees=(kept * ends.degrees).sum(),
    )
    line, gap = chunks.delay_lines(problem, jnp.array([problem.samples], jnp.int32))
    return dataclasses.replace(problem.state, core=core, line=line[0], gap=gap[0])
