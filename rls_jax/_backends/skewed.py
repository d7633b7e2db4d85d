"""`RLS` as McWhirter's systolic array, in plain JAX.

Row i of the triangle needs only what row i − 1 leaves. So in one step, row i works on sample t − i,
which is elementwise work and a shift; size − 1 idle samples then flush the array. The arithmetic is
that of `RLS.update`. Rows come first here and channels last, so that the channels are contiguous.

Only the ladder and the cost depend on d. Everything else keeps size 1 on an axis of targets that
share it, and so is computed once for them.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._filters import givens, guard
from .._filters.protocol import Output
from .._filters.recursion import Row, State, choose, policy_of, reported, unweighted
from .._filters.rls import RLS, ChunkedRLS, Limits, RLSCore
from .._math import reciprocal, scale
from . import scan
from .problem import Problem, Signals, Solution, map_channels, vary_with, widen


class Wave(NamedTuple):
    """The sample at which each row is."""

    x: Inexact[Array, "size size *common"]  # What is left of the row's column and the later ones.
    limits: Float[Array, "size 3 signals *common"]
    forgetting: Float[Array, "size *common"]
    weight: Float[Array, "size *common"]
    conversion: Float[Array, "size *common"]
    rounded: Bool[Array, "size *common"]
    underflowed: Bool[Array, "size *common"]
    d: Inexact[Array, "size *channels"]
    prediction: Inexact[Array, "size *channels"]


class Rows(NamedTuple):
    diagonals: Inexact[Array, "size size-1 *common"]  # Entry [i, m] is in column i + m + 1.
    energies: Float[Array, "size *common"]
    ridge: Float[Array, "size *common"]
    ladder: Inexact[Array, "size *channels"]


def applies(problem: Problem) -> bool:
    """A subclass may have changed the recursion, and a short run would be mostly flushing."""
    filter = problem.filter
    exact = type(filter) in (RLS, ChunkedRLS)
    return exact and policy_of(filter) is None and problem.samples >= filter.size


def solve(problem: Problem) -> Solution:
    problem = problem.started()
    return solve_sharing(problem, problem.channels, jnp.isnan(problem.d))


def solve_sharing(
    problem: Problem, common: tuple[int, ...], gaps: Bool[Array, "*common time"]
) -> Solution:
    """`common` has the channel axes of the gaps in d, and of all the state but ladder and cost."""
    filter, channels, rank = problem.filter, problem.channels, len(common)
    size, core = filter.size, problem.state.core
    initial = filter.initial_weights
    if initial is not None:
        initial = initial.reshape(*initial.shape[:rank], size).astype(problem.d.dtype)
        initial = _channels_last(initial, rank)
    filter = dataclasses.replace(filter, initial_weights=None)
    by_row = jax.tree.map(lambda a: a[None], filter)

    def step(carry: tuple, sample: tuple) -> tuple[tuple, tuple]:
        front, wave, rows, sums, guarded = carry
        *series, d = sample
        front, row, whole, limits, underflowed = map_channels(
            _enter, (filter, front, *series), rank
        )
        entering = Wave(
            _channels_last(row.regressor, rank),
            _channels_last(jnp.stack(limits, rank), rank),
            row.forgetting,
            row.weight,
            jnp.ones_like(row.weight),
            jnp.zeros_like(underflowed),
            underflowed,
            jnp.where(row.seen, d, 0),
            jnp.zeros_like(d),
        )
        wave, rows = _cross(by_row, jax.tree.map(_push, entering, wave), rows, initial)
        last = jax.tree.map(lambda a: a[-1], wave)
        acted = (last.rounded & (sums.rows >= size)) | last.underflowed
        sums, output = filter.conclude(
            sums,
            Row(last.x, last.d, last.weight > 0, last.forgetting, last.weight),
            last.prediction,
            reciprocal(last.conversion),
            acted,
        )
        carry = front, wave, rows, sums, guarded + acted.astype(jnp.int32)
        return carry, (output[:4], (whole, row.seen, row.weight))

    steps, length = problem.samples + size - 1, problem.length
    times = jnp.arange(steps, dtype=jnp.int32).reshape(-1, *(1,) * rank)
    series = problem.x, gaps, problem.forgetting, problem.sample_weight, problem.d
    samples = jax.tree.map(lambda a: _time_first(a, rank, steps), series)
    samples = times < (problem.samples if length is None else length[None]), *samples
    carry = vary_with(_start(problem, common), problem)
    carry, (outputs, entries) = scan.checkpointed_scan(step, carry, samples, steps)
    front, _, rows, sums, guarded = carry

    output = Output(*(jnp.moveaxis(a[size - 1 :], 0, -1) for a in outputs))
    whole, seen, weight = (jnp.moveaxis(a[: problem.samples], 0, -1) for a in entries)
    if problem.sample_weight is not None:
        output = output._replace(variance=unweighted(output.variance, weight))
    diagonals, *vectors = (_channels_first(a, rank) for a in rows)
    core = dataclasses.replace(
        sums,
        factor=_from_diagonals(diagonals),
        **dict(zip(Rows._fields[1:], vectors, strict=True)),
        **{name: getattr(front.core, name) for name in _LEVELS},
    )
    state = dataclasses.replace(front, core=core)
    signals = Signals(*reported(output, whole, seen)[:4])
    return widen(Solution(state, signals, guarded, scan.any_infinite(problem)), channels)


_LEVELS = "signal_energy", "ceiling", "faded"
_SUMS = "residual_energy", "degrees", "rows"


def _only(core: RLSCore, names: tuple[str, ...]) -> RLSCore:
    """The core with None for the other fields."""
    others: dict[str, Any] = dict.fromkeys(set(vars(core)) - set(names))
    return dataclasses.replace(core, **others)


def _start(problem: Problem, common: tuple[int, ...]) -> tuple:
    """The delay line and levels, an idle wave, the rows, the sums, and the guard's count."""
    channels, rank, size = problem.channels, len(common), problem.filter.size
    core = problem.state.core
    ladder, cost = widen((core.ladder, core.residual_energy), channels)
    core = widen(dataclasses.replace(core, ladder=None, residual_energy=None), common)
    front = widen(dataclasses.replace(problem.state, core=_only(core, _LEVELS)), common)
    arrays = _to_diagonals(core.factor), core.energies, core.ridge, ladder
    rows = Rows(*(_channels_last(a, rank) for a in arrays))
    sums = dataclasses.replace(_only(core, _SUMS), residual_energy=cost)

    zeros, ones = jnp.zeros_like(rows.energies), jnp.ones_like(rows.energies)
    limits = jnp.stack([ones, zeros, zeros], 1)[:, :, None]
    wave = Wave(
        jnp.zeros((size, size, *common), ladder.dtype),
        jnp.broadcast_to(limits, (size, 3, core.faded.shape[-1], *common)),
        ones,
        zeros,
        ones,
        zeros > 0,
        zeros > 0,
        jnp.zeros_like(rows.ladder),
        jnp.zeros_like(rows.ladder),
    )
    return front, wave, rows, sums, jnp.zeros(common, jnp.int32)


def _enter(arguments: tuple) -> tuple[State, Row, Array, Limits, Array]:
    """What one channel's sample does before the first row. One that is not `real` is idle."""
    filter, state, real, x, gap, forgetting, weight = arguments
    d = jnp.where(gap | ~real, jnp.nan, jnp.zeros((), x.dtype))
    row, whole, gap = filter.read(state, x if filter.inputs else x[0], d, forgetting, weight)
    row = row._replace(forgetting=jnp.where(row.seen, row.forgetting, 1))
    core, limits, underflowed = filter.listen(state.core, row)
    line, gap = choose(real, (row.regressor[: state.line.size], gap), (state.line, state.gap))
    state = dataclasses.replace(state, line=line, gap=gap, core=core)
    return state, row, whole, limits, underflowed


def _cross(filter: RLS, wave: Wave, rows: Rows, initial: Array | None) -> tuple[Wave, Rows]:
    """Each row takes its share of its sample."""
    size, signals = filter.size, wave.limits.shape[2]
    own = (
        wave.limits[np.arange(size), :, np.arange(size) % signals]
        if signals > 1
        else wave.limits[:, :, 0]
    )
    limits = Limits(own[:, 0], own[:, 1], own[:, 2])
    energies, keep, ridge, rounded = filter.limit(rows.energies, rows.ridge, limits)
    residual = wave.x[:, 0]
    by, energies = givens.rotations(residual, energies, wave.weight * wave.conversion)

    shrunk = scale(rows.diagonals, keep[:, None])
    diagonals, rest = givens.rotate(shrunk, wave.x[:, 1:], jax.tree.map(lambda a: a[:, None], by))
    rung = guard.shrink(rows.ladder, keep, 0 if initial is None else initial)
    ladder, _ = givens.rotate(rung, wave.d - wave.prediction, by)

    others = [(0, 0)] * (rest.ndim - 2)
    return wave._replace(
        x=jnp.pad(rest, [(0, 0), (0, 1), *others]),
        conversion=wave.conversion * by.retained,
        rounded=wave.rounded | rounded,
        prediction=wave.prediction + residual * rung,
    ), Rows(diagonals, energies, ridge, ladder)


def _push(entering: Array, wave: Array) -> Array:
    """Each row takes the sample of the row before it."""
    return jnp.concatenate([jnp.broadcast_to(entering, wave.shape[1:])[None], wave[:-1]])


def _to_diagonals(factor: Array) -> Array:
    """Shift row i to the left by i, by reading the padded rows with a stride that is one longer."""
    *channels, _, size = factor.shape
    padded = jnp.pad(jnp.triu(factor, 1), [(0, 0)] * len(channels) + [(0, 1), (0, size)])
    flat = padded.reshape(*channels, (size + 1) * 2 * size)[..., : size * (2 * size + 1)]
    return flat.reshape(*channels, size, 2 * size + 1)[..., 1:size]


def _from_diagonals(diagonals: Array) -> Array:
    *channels, size, _ = diagonals.shape
    padded = jnp.pad(diagonals, [(0, 0)] * (len(channels) + 1) + [(1, size + 1)])
    flat = padded.reshape(*channels, size * (2 * size + 1))[..., : size * 2 * size]
    return flat.reshape(*channels, size, 2 * size)[..., :size]


def _channels_last(a: Array, rank: int) -> Array:
    return jnp.moveaxis(a, range(rank), range(a.ndim - rank, a.ndim))


def _channels_first(a: Array, rank: int) -> Array:
    return _channels_last(a, a.ndim - rank)


def _time_first(a: Array, rank: int, steps: int) -> Array:
    a = jnp.moveaxis(a, rank, 0)
    return jnp.pad(a, [(0, steps - len(a))] + [(0, 0)] * (a.ndim - 1))
