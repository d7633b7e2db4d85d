"""Loops over time: a problem block by block, and a scan whose gradient stores few states."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .problem import Problem, Solution, vary_with, widen

# From a block with its state, and what else is carried, to its solution and the next of those.
Advance = Callable[[Problem, Any], tuple[Solution, Any]]


# Up to here, storing every state for a gradient costs less than compiling checkpoints.
_UNCHECKPOINTED = 256


def scan(
    advance: Advance, problem: Problem, size: int, memory: Any = None, checkpoint_each: bool = False
) -> tuple[Solution, Any]:
    """For blocks of this size, which divides the samples."""
    channels, axis, count = problem.channels, problem.rank, problem.samples // size

    def as_blocks(a: Array, axis: int) -> Array:
        return jnp.moveaxis(a.reshape(*a.shape[:axis], count, size, *a.shape[axis + 1 :]), axis, 0)

    def joined(a: Array) -> Array:
        a = jnp.moveaxis(a, 0, axis)
        return a.reshape(*channels, count * a.shape[axis + 1], *a.shape[axis + 2 :])

    def step(carry: tuple, sample: tuple) -> tuple[tuple, Any]:
        (state, guarded, infinite, memory), (block, start) = carry, sample
        length = None if problem.length is None else jnp.clip(problem.length - start, 0, size)
        part, memory = advance(
            block._replace(filter=problem.filter, state=state, length=length), memory
        )
        return (part.state, guarded + part.guarded, infinite | part.infinite, memory), part.signals

    zeros = jnp.zeros(channels, jnp.int32)
    carry = vary_with(widen((problem.started().state, zeros, zeros, memory), channels), problem)
    blocks = problem.map_time(as_blocks)._replace(filter=None, state=None, length=None)
    samples = blocks, size * jnp.arange(count, dtype=jnp.int32)
    if checkpoint_each:
        carry, signals = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, samples)
    else:
        carry, signals = checkpointed_scan(step, carry, samples, count)
    state, guarded, infinite, memory = carry
    return Solution(state, jax.tree.map(joined, signals), guarded, infinite), memory


def scan_padded(
    advance: Advance, problem: Problem, size: int, memory: Any = None
) -> tuple[Solution, Any]:
    """For blocks of any size, of which the last is padded. A gradient stores only their starts."""
    samples, axis, lack = problem.samples, problem.rank, -problem.samples % size
    if lack:

        def padded(a: Array, axis: int) -> Array:
            widths = [(0, lack if i == axis else 0) for i in range(a.ndim)]
            return jnp.pad(a, widths, constant_values=a.dtype != bool)  # Padding restarts nothing.

        length = (
            jnp.full((1,) * axis, samples, jnp.int32) if problem.length is None else problem.length
        )
        problem = problem.map_time(padded)._replace(length=length)
    solution, memory = scan(advance, problem, size, memory, checkpoint_each=True)

    def trimmed(a: Array) -> Array:
        every = problem.samples // a.shape[axis]
        return jax.lax.slice_in_dim(a, 0, samples // every, axis=axis)

    return solution._replace(signals=jax.tree.map(trimmed, solution.signals)), memory


def accelerator_unroll(samples: int) -> int:
    """An accelerator pays for launches, and a loop's own are shared by the steps it unrolls."""
    # Compiling 16 takes minutes for a gradient, which only a long run repays.
    return 16 if samples >= 2048 else 4


def checkpointed_scan(
    step: Callable, carry: Any, samples: Any, count: int, unroll: int = 1
) -> tuple[Any, Any]:
    """`lax.scan`, whose gradient stores about 2√count carries instead of all of them."""
    if count <= _UNCHECKPOINTED:
        return jax.lax.scan(step, carry, samples, unroll=unroll)
    # A length that divides the count spares the compiler a second copy of the step.
    root = math.isqrt(count)
    length = next((n for n in range(root, root // 2, -1) if count % n == 0), root)
    whole = count - count % length

    def block(carry: Any, samples: Any) -> tuple[Any, Any]:
        return jax.lax.scan(step, carry, samples, unroll=unroll)

    blocks = jax.tree.map(lambda a: a[:whole].reshape(-1, length, *a.shape[1:]), samples)
    carry, outputs = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), carry, blocks)
    outputs = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), outputs)
    if whole == count:
        return carry, outputs
    carry, rest = block(carry, jax.tree.map(lambda a: a[whole:], samples))
    return carry, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, rest)
