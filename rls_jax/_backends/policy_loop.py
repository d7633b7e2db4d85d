"""A forgetting policy that acts once in several samples, with a C++ kernel inside its loop.

Between two answers the filter has a fixed factor, and the kernel can run it.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._filters import steering
from .._filters.policy import axis_names_of
from .._filters.ridge import RidgeRLS
from .._filters.rls import RLS
from .._filters.row import fill_nan
from .._filters.state import State
from .._hyperparameters import PerWeight, replaced
from . import delay_lines, reference
from .blocks import checkpointed_scan
from .native import primitives
from .native.definition import Target
from .packing import packed, unpacked
from .problem import Problem, Signals, Solution, Solver, map_channels, vary_with
from .serving import POLICY, Serves, serves

# Missing rows serve as padding, so they must move nothing but a delay line, which is put back.
_OF_RIDGE = {
    POLICY,
    "regularization",
    "regularization per weight",
    "sample_weight",
    "context",
    "padding",
}
SERVES: Serves = {RidgeRLS: _OF_RIDGE, RLS: _OF_RIDGE | {"regularization_floor", "initial_weights"}}


def applies(problem: Problem) -> bool:
    return serves(SERVES, problem) and steering.every(problem.filter) > 1 and problem.samples > 0


def solve(problem: Problem, backend: str) -> Solution:
    kernel = functools.partial(primitives.solve, definition=_by_steps, backend=backend)
    solve_channel = functools.partial(_solve_channel, kernel=kernel, fresh=problem.state is None)
    problem = problem._replace(state=packed(problem.started().state))
    solution = map_channels(solve_channel, problem, problem.rank, axis_names_of(problem.filter))
    return solution._replace(state=unpacked(solution.state))


def _by_steps(problem: Problem, target: Target) -> Solution:
    solution = reference.solve(problem._replace(state=unpacked(problem.state)))
    return solution._replace(state=packed(solution.state))


def _solve_channel(problem: Problem, kernel: Solver, fresh: bool) -> Solution:
    policy = problem.state.policy
    offset = None if fresh else policy.tally.place
    state, blocks, present = _in_blocks(problem, steering.every(problem.filter), offset)
    advance = functools.partial(_advance, problem.filter, kernel)
    carry = vary_with((state, policy, jnp.zeros((), jnp.int32)), problem)
    carry, signals = checkpointed_scan(advance, carry, (blocks, present), len(present))
    state, policy, guarded = carry

    def joined(a: Array) -> Array:
        a = a.reshape(-1, *a.shape[2:])
        if offset is None:
            return a[: problem.samples]
        return jax.lax.dynamic_slice_in_dim(a, offset, problem.samples)

    line, gap = delay_lines.at_end(problem)
    core = fill_nan(state.core, jnp.isnan(policy.forgetting).any())
    state = dataclasses.replace(state, line=line, gap=gap, core=core, policy=policy)
    return Solution(state, jax.tree.map(joined, signals), guarded, problem.infinite())


def _advance(filter: Any, kernel: Solver, carry: tuple, sample: tuple) -> tuple[tuple, Signals]:
    """One block under the policy's answer, and then its next one, as in `steering.observe`."""
    (state, policy, guarded), (block, present) = carry, sample
    own = jnp.ones_like(block.d.real) if block.sample_weight is None else block.sample_weight
    weights = block.sample_weight if policy.weight is None else steering.weighted(policy, own)

    def learn(core: Any, factor: Array) -> tuple[Any, Signals, Solution]:
        fixed = replaced(filter, forgetting=PerWeight(factor) if factor.ndim else factor)
        start = dataclasses.replace(state, core=core)
        part = kernel(
            block._replace(filter=fixed, state=start, sample_weight=weights, context=None)
        )
        return part.state.core, part.signals, part

    (_, signals, part), slope, sensitivity = steering.with_slope(learn, state.core, policy)
    plain = block._replace(filter=replaced(filter, forgetting=1.0), state=state)
    row, _ = delay_lines.rows(plain, jnp.full(1, block.samples - 1, jnp.int32))
    last = jax.tree.map(lambda a: a[-1], (row, signals, slope, block.context))
    seen = steering.observation(filter, policy, *last)
    held = {"forgetting": policy.forgetting, "row_weight": policy.weight}
    held = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(slope), *a.shape)), held)
    rows = signals.error, signals.variance, slope, own
    policy = steering.digest(filter, policy, rows, present.sum(dtype=jnp.int32), seen)
    policy = dataclasses.replace(policy, sensitivity=sensitivity)
    return (part.state, policy, guarded + part.guarded), signals._replace(**held)


def _in_blocks(
    problem: Problem, stride: int, offset: Array | None
) -> tuple[State, Problem, Bool[Array, "blocks stride"]]:
    """The first state, the samples by blocks, and which are no padding.

    Missing rows fill the first block up to the `offset` at which a resumed run stands in it.
    """
    state, before = dataclasses.replace(problem.state, policy=None), 0 if offset is None else stride
    count = -(-(problem.samples + max(before - 1, 0)) // stride)

    def padded(a: Array, _: int) -> Array:
        return jnp.pad(a, [(before, 2 * stride), *[(0, 0)] * (a.ndim - 1)])

    def cut(a: Array, _: int) -> Array:
        if offset is not None:
            a = jax.lax.dynamic_slice_in_dim(a, before - offset, count * stride)
        return a[: count * stride].reshape(count, stride, *a.shape[1:])

    long = problem.map_time(padded)
    times = jnp.arange(long.samples, dtype=jnp.int32) - before
    present = (times >= 0) & (
        times < (problem.samples if problem.length is None else problem.length)
    )
    long = long._replace(d=jnp.where(present, long.d, jnp.nan))
    if offset is not None:  # Those rows bring the delay line to where it stands.
        earlier = state.line.reshape(-1, long.x.shape[1])[:before][::-1]
        long = long._replace(x=long.x.at[before - len(earlier) : before].set(earlier))
        line, gap = delay_lines.before(problem, -offset[None])
        state = dataclasses.replace(state, line=line[0], gap=gap[0])
    blocks = long.map_time(cut)._replace(filter=None, state=None, length=None)
    return state, blocks, cut(present, 0)
