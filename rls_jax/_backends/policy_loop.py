"""A forgetting policy in JAX, with a kernel inside its loop.

Between two answers the filter has a fixed factor, and the kernel can run it. A policy that acts at
each sample must see the error first. So each call learns one sample and looks ahead at the next.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.rls_state import packed, unpacked
from .._filters import steering
from .._filters.gaps import elapses
from .._filters.policy import axis_names_of
from .._filters.recursion import State
from .._filters.row import fill_nan
from .._filters.steering import PolicyState
from .._hyperparameters import PerWeight
from .._math import choose
from . import delay_lines, reference
from .native import primitives
from .native.definition import Target
from .problem import Problem, Signals, Solution, map_channels, vary_with, widen

Inner = Callable[..., Solution]  # Takes a problem, and how many of its samples lie `ahead`.


def solve(problem: Problem, backend: str) -> Solution:
    inner = functools.partial(primitives.solve, plainly=_by_steps, backend=backend)
    fresh, problem = problem.state is None, problem.started()
    problem = problem._replace(state=packed(problem.state))
    if problem.forgetting is None:
        solve_channel = functools.partial(_solve_channel, inner=inner, fresh=fresh)
        names = axis_names_of(problem.filter)
        solution = map_channels(solve_channel, problem, problem.rank, names)
    else:
        solution = _solve_overruled(problem, inner)
    return solution._replace(state=unpacked(solution.state))


def _by_steps(problem: Problem, target: Target) -> Solution:
    solution = reference.solve(problem._replace(state=unpacked(problem.state)))
    return solution._replace(state=packed(solution.state))


def _solve_overruled(problem: Problem, inner: Inner) -> Solution:
    """Per-sample factors take the policy's place."""
    one = jnp.ones((1,) * (problem.rank), problem.d.real.dtype)
    state = dataclasses.replace(problem.state, policy=None)
    solution = inner(
        problem._replace(filter=_fixed(problem.filter, one), state=state, context=None)
    )
    solution = widen(solution, problem.channels)
    policy = widen(problem.state.policy, problem.channels)
    return solution._replace(state=dataclasses.replace(solution.state, policy=policy))


def _fixed(filter: Any, forgetting: Any) -> Any:
    return eqx.tree_at(lambda f: f.forgetting, filter, forgetting)


def _solve_channel(problem: Problem, inner: Inner, fresh: bool) -> Solution:
    filter, policy = problem.filter, problem.state.policy
    reacts = steering.every(filter) == 1
    # Missing rows serve as padding only if they move nothing but a delay line, which is put back.
    can_pad = filter.keeps_line and not elapses(filter)
    stride = steering.every(filter) if can_pad else 1
    offset = None if fresh or stride == 1 else policy.tally.place
    state, blocks, present = _in_blocks(problem, stride, offset, reacts)
    loop = _Loop(filter, inner)
    pending = None
    if reacts:
        first = jax.tree.map(lambda a: a[0, :1], blocks)
        _, signals, slope, _ = loop.learn(state, policy, first, [policy])
        pending = jax.tree.map(lambda a: a[0], (signals, slope))

    def advance(carry: tuple, sample: tuple) -> tuple[tuple, Signals]:
        block, present = sample
        after, signals = loop.react(carry, block) if reacts else loop.digest(carry, block, present)
        if problem.length is not None and not can_pad:
            after = choose(present[0], after, carry)
        return after, signals

    carry = vary_with((state, policy, pending, jnp.zeros((), jnp.int32)), problem)
    carry, signals = reference.checkpointed_scan(advance, carry, (blocks, present), len(present))
    state, policy, _, guarded = carry

    def joined(a: Array) -> Array:
        a = a.reshape(-1, *a.shape[2:])
        if offset is None:
            return a[: problem.samples]
        return jax.lax.dynamic_slice_in_dim(a, offset, problem.samples)

    if filter.keeps_line:
        line, gap = delay_lines.at_end(problem)
        state = dataclasses.replace(state, line=line, gap=gap)
    core = fill_nan(state.core, jnp.isnan(policy.forgetting).any())
    state = dataclasses.replace(state, core=core, policy=policy)
    return Solution(state, jax.tree.map(joined, signals), guarded, reference.any_infinite(problem))


def _in_blocks(
    problem: Problem, stride: int, offset: Array | None, overlap: bool
) -> tuple[State, Problem, Bool[Array, "blocks stride"]]:
    """The first state, the samples by blocks, and which are no padding.

    Missing rows fill the first block up to the `offset` at which a resumed run stands in it. With
    `overlap`, each block also has the first sample of the next.
    """
    state, before = dataclasses.replace(problem.state, policy=None), 0 if offset is None else stride
    count = -(-(problem.samples + max(before - 1, 0)) // stride)

    def padded(a: Array, _: int) -> Array:
        return jnp.pad(a, [(before, 2 * stride), *[(0, 0)] * (a.ndim - 1)])

    def cut(a: Array, _: int) -> Array:
        if offset is not None:
            a = jax.lax.dynamic_slice_in_dim(a, before - offset, count * stride + 1)
        blocks = a[: count * stride].reshape(count, stride, *a.shape[1:])
        following = a[stride : count * stride + 1 : stride, None]
        return jnp.concatenate([blocks, following], 1) if overlap else blocks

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


@dataclasses.dataclass(frozen=True)
class _Loop:
    """The two bodies of the loop. Each follows a branch of `recursion._observe_by_policy`."""

    filter: Any
    inner: Inner

    def react(self, carry: tuple, block: Problem) -> tuple[tuple, Signals]:
        state, policy, pending, guarded = carry
        seen = self.observation(state, policy, block, 0, *pending)
        answer, policy = steering.react(self.filter, policy, seen)
        part, signals, slope, sensitivity = self.learn(state, answer, block, [answer, policy])
        chosen = pending[0]._replace(
            posterior_error=signals.posterior_error[0], forgetting=answer.decision
        )
        policy = dataclasses.replace(policy, sensitivity=sensitivity)
        pending = jax.tree.map(lambda a: a[1], (signals, slope))
        pending = fill_nan(pending, jnp.isnan(answer.forgetting).any())
        reported = jax.tree.map(lambda a: a[None], Signals.of(chosen))
        return (part.state, policy, pending, guarded + part.guarded), reported

    def digest(self, carry: tuple, block: Problem, present: Array) -> tuple[tuple, Signals]:
        state, policy, _, guarded = carry
        part, signals, slope, sensitivity = self.learn(state, policy, block, [policy])
        last = jax.tree.map(lambda a: a[-1], (signals, slope))
        seen = self.observation(state, policy, block, block.samples - 1, *last)
        held = jax.tree.map(lambda a: jnp.broadcast_to(a, (len(slope), *a.shape)), policy.decision)
        rows = signals.error, signals.variance, slope, _own_weights(block)
        policy = steering.digest(self.filter, policy, rows, present.sum(dtype=jnp.int32), seen)
        policy = dataclasses.replace(policy, sensitivity=sensitivity)
        reported = Signals.of(signals._replace(forgetting=held))
        return (part.state, policy, None, guarded + part.guarded), reported

    def learn(
        self, state: State, answer: PolicyState, block: Problem, weighing: list[Any]
    ) -> tuple[Solution, Signals, Array, Any]:
        """A block under this answer. A second entry of `weighing` is for a sample ahead."""
        if answer.weight is not None:
            weights = jnp.stack([policy.weight for policy in weighing])
            block = block._replace(sample_weight=_own_weights(block) * weights)

        def solve(core: Any, factor: Array) -> tuple[Any, Signals, Solution]:
            filter = _fixed(self.filter, PerWeight(factor) if factor.ndim else factor)
            start = dataclasses.replace(state, core=core)
            problem = block._replace(filter=filter, state=start, context=None)
            part = self.inner(problem, ahead=len(weighing) - 1)
            return part.state.core, part.signals, part

        (_, signals, part), slope, sensitivity = steering.with_slope(solve, state.core, answer)
        return part, signals, slope, sensitivity

    def observation(
        self, state: State, policy: Any, block: Problem, time: int, signals: Any, slope: Array
    ) -> Any:
        if time:
            times = jnp.full(1, time, jnp.int32)
            line, gap = delay_lines.before(block._replace(state=state), times)
            state = dataclasses.replace(state, line=line[0], gap=gap[0])
        x, d, _, weight, context = jax.tree.map(lambda a: a[time], (*block.series, block.context))
        row = self.filter.read(state, x if self.filter.inputs else x[0], d, 1.0, weight)[0]
        return steering.observation(self.filter, policy, row, signals, slope, context)


def _own_weights(block: Problem) -> Array:
    return jnp.ones_like(block.d.real) if block.sample_weight is None else block.sample_weight
