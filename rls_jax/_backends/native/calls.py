"""The kernels' three modes as functions of a `Problem`: run, push tangents, pull cotangents.

A derivative is a list that matches the leaves of a problem, or of (signals, state). None is zero.
The last `ahead` samples give signals, but leave the state as it was before them.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._filters.gaps import elapses
from ..problem import Problem, Solution, channels_of, of_leaves, widen
from . import ffi, library, operands

Derivative = Sequence[Array | None]

_RUN, _TANGENT, _COTANGENT = range(3)
# A pass with dual numbers costs about half a reverse pass, and stores no states.
_MOST_DUAL_PASSES = 2
# For a filter with no reverse pass, the scan's costs about this many.
_SCAN_PASSES = 32


def _call(mode: int, filter: Any, ahead: int, buffers: list[Array], results: list) -> list[Array]:
    kind, taps, inputs = operands.KERNELS[type(filter)].kind, filter.taps or 0, filter.inputs or 1
    return ffi.call(
        library.SOLVE,
        buffers,
        results,
        kind=kind,
        mode=mode,
        taps=taps,
        inputs=inputs,
        ahead=ahead,
        elapse=elapses(filter),
    )


def _result(like: Any, channels: tuple[int, ...], wanted: bool = True) -> jax.ShapeDtypeStruct:
    count = math.prod(like.shape[len(channels) :]) if wanted else 0
    return jax.ShapeDtypeStruct((*channels, count), like.dtype)


def _operand(derivative: Array | None, like: Any, rank: int) -> Array:
    if derivative is None:
        return jnp.zeros((1,) * rank + (0,), like.dtype)
    return operands.flat(derivative, rank)


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _live_inputs(problem: Problem, active: Sequence[bool], buffers: list[Array]) -> list[bool]:
    """Which of the kernel's inputs have a derivative."""
    flags = jax.tree.unflatten(jax.tree.structure(problem), active)
    forgetting = problem.forgetting is None or flags.forgetting
    series = flags.x, flags.d, forgetting, bool(flags.sample_weight)
    initial = bool(getattr(flags.filter, "initial_weights", None))
    # A scalar λ comes as a series, and is all that a policy's loop has derivatives for.
    settings = sum(jax.tree.leaves(flags.filter)) > (getattr(flags.filter, "forgetting", 0) is True)
    given = *series, initial, settings
    live = [*given, *map(is_inexact, buffers[len(given) :])]
    return [on and buffer.shape[-1] > 0 for on, buffer in zip(live, buffers, strict=True)]


def run(problem: Problem, ahead: int) -> Solution:
    channels = problem.channels
    shapes, structure = jax.tree.flatten(operands.output_shapes(problem, channels))
    length = problem.samples if problem.length is None else problem.length
    length = jnp.full((1,) * (len(channels) + 1), jnp.squeeze(length), jnp.int32)
    results = [_result(shape, channels) for shape in shapes]
    results.append(jax.ShapeDtypeStruct((*channels, 2), jnp.int32))
    *buffers, tally = _call(
        _RUN, problem.filter, ahead, [*operands.inputs(problem), length], results
    )
    signals, state = jax.tree.unflatten(structure, operands.restore(buffers, shapes))
    return Solution(state, signals, tally[..., 0], tally[..., 1])


def push(problem: Problem, tangents: Derivative, wanted: Sequence[bool], ahead: int) -> list[Array]:
    """The tangents of the wanted outputs."""
    rank, active = problem.d.ndim - 1, [t is not None for t in tangents]
    channels = channels_of((problem, tangents), rank)
    function, values = of_leaves(problem, active, operands.inputs)
    given = [t for t in tangents if t is not None]
    # Under `vmap` a tangent can have channels that its value lacks.
    pairs = [jnp.broadcast_arrays(value, t) for value, t in zip(values, given, strict=True)]
    buffers, slopes = jax.jvp(function, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
    live = _live_inputs(problem, active, buffers)
    slopes = [
        _operand(s if on else None, b, rank) for s, b, on in zip(slopes, buffers, live, strict=True)
    ]

    shapes = jax.tree.leaves(operands.output_shapes(problem, channels))
    results = [_result(shape, channels, on) for shape, on in zip(shapes, wanted, strict=True)]
    outputs = _call(_TANGENT, problem.filter, ahead, buffers + slopes, results)
    return [a.reshape(s.shape) for a, s, on in zip(outputs, shapes, wanted, strict=True) if on]


def _reverses(filter: Any) -> bool:
    return operands.KERNELS[type(filter)].reverses and not elapses(filter)


def can_pull(problem: Problem, active: Sequence[bool]) -> bool:
    return _reverses(problem.filter) or _dual_passes(problem, active) <= _SCAN_PASSES


def _dual_passes(problem: Problem, active: Sequence[bool]) -> float:
    """One for each real number of a channel's active hyperparameters, if nothing else is active."""
    own = list(itertools.compress(jax.tree.leaves(problem.filter), active))
    if len(own) < sum(active) or any(map(jnp.iscomplexobj, own)):
        return math.inf
    return sum(math.prod(leaf.shape[problem.d.ndim - 1 :]) for leaf in own)


def pull(
    problem: Problem, cotangents: Derivative, active: Sequence[bool], ahead: int
) -> list[Array]:
    """The cotangents of the active leaves, for each channel apart."""
    if _dual_passes(problem, active) <= _MOST_DUAL_PASSES or not _reverses(problem.filter):
        return [_pull_by_duals(problem, cotangents, i, ahead) for i, on in enumerate(active) if on]

    rank = problem.d.ndim - 1
    channels = channels_of((problem, cotangents), rank)
    buffers = operands.inputs(problem)
    live = _live_inputs(problem, active, buffers)
    shapes = jax.tree.leaves(operands.output_shapes(problem, channels))
    # The kernels' gradients are the conjugates of JAX's cotangents.
    given = [_operand(c, shape, rank).conj() for c, shape in zip(cotangents, shapes, strict=True)]
    results = [_result(buffer, channels, on) for buffer, on in zip(buffers, live, strict=True)]
    gradients = _call(_COTANGENT, problem.filter, ahead, buffers + given, results)

    def live_inputs(problem: Problem) -> list[Array]:
        return widen(
            [a for a, on in zip(operands.inputs(problem), live, strict=True) if on], channels
        )

    function, values = of_leaves(problem, active, live_inputs)
    transposed = jax.vjp(function, *widen(values, channels))[1]
    return list(transposed([g.conj() for g, on in zip(gradients, live, strict=True) if on]))


def _pull_by_duals(problem: Problem, cotangents: Derivative, index: int, ahead: int) -> Array:
    """A hyperparameter's cotangent: the outputs' sensitivities to it, times their cotangents."""
    leaves, rank = jax.tree.leaves(problem), problem.d.ndim - 1
    channels, leaf = channels_of((problem, cotangents), rank), leaves[index]

    def along(unit: Array) -> Array:
        tangent = jnp.broadcast_to(unit.reshape(leaf.shape[rank:]), leaf.shape)
        tangents = [tangent if i == index else None for i in range(len(leaves))]
        slopes = push(problem, tangents, [c is not None for c in cotangents], ahead)
        total = jnp.zeros(channels, leaf.dtype)
        for slope, cotangent in zip(slopes, jax.tree.leaves(cotangents), strict=True):
            # A loss may send NaN back to a missing row, on which nothing depends.
            terms = jnp.where(slope == 0, 0, (slope * cotangent).real)
            total += terms.sum(tuple(range(rank, terms.ndim)))
        return total

    units = jnp.eye(math.prod(leaf.shape[rank:]), dtype=leaf.dtype)
    totals = along(units[0])[None] if len(units) == 1 else jax.lax.map(along, units)
    return jnp.moveaxis(totals, 0, -1).reshape(channels + leaf.shape[rank:])
