"""The kernels' three modes as functions of a `Problem`: `run`, `jvp` and `vjp`.

A derivative is a list that matches the leaves of a problem, or of (signals, state). None is zero.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._filters.options import elapses, forgetting_of, initial_weights_of
from ..._filters.protocol import hides_error
from ..._math import real_dtype
from ..problem import Problem, Solution, channels_of, of_leaves, widen
from . import ffi, library, operands

Derivative = Sequence[Array | None]

_RUN, _TANGENT, _COTANGENT = range(3)
# A pass with dual numbers costs about half a reverse pass, and stores no states.
_MOST_DUAL_PASSES = 2
# For a filter with no reverse pass, the scan's costs about this many.
_SCAN_PASSES = 32


def _call(mode: int, problem: Problem, given: list[Array], results: list) -> list[Array]:
    filter = problem.filter
    return ffi.call(
        library.SOLVE,
        given,
        results,
        kind=operands.layout_of(problem).kind,
        mode=mode,
        taps=filter.taps or 0,
        inputs=filter.inputs or 1,
        outputs=math.prod(filter._target_shape),
        every=problem.every or 0,
        horizon=filter._horizon,
        elapse=elapses(filter),
        restarts=problem.restarts is not None,
        exact_error=hides_error(filter),
    )


def _output_shapes(problem: Problem, channels: tuple[int, ...]) -> tuple[dict, dict]:
    """Those of the outputs that the problem has, by name; and those of all that the kernel has."""
    shapes = operands.named(operands.output_shapes(problem, channels))
    number, real = (
        jax.ShapeDtypeStruct((*channels, 0), t)
        for t in (problem.d.dtype, real_dtype(problem.d.dtype))
    )
    absent = {
        "query_prediction": number,
        "query_variance": real,
        "history": number,
        "shrinkage": real,
    }
    return shapes, absent | shapes


def _result(like: Any, channels: tuple[int, ...], wanted: bool = True) -> jax.ShapeDtypeStruct:
    count = math.prod(like.shape[len(channels) :]) if wanted else 0
    return jax.ShapeDtypeStruct((*channels, count), like.dtype)


def _operand(derivative: Array | None, like: Any, rank: int) -> Array:
    if derivative is None:
        return jnp.zeros((1,) * rank + (0,), like.dtype)
    return operands.flat(derivative, rank)


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _live_inputs(problem: Problem, active: Sequence[bool], buffers: dict[str, Array]) -> set[str]:
    """Which of the kernel's inputs have a derivative."""
    flags = jax.tree.unflatten(jax.tree.structure(problem), active)
    # A scalar λ comes as a series, and is all that a policy's loop has derivatives for.
    settings = sum(jax.tree.leaves(flags.filter)) > (forgetting_of(flags.filter) is True)
    known = {
        "x": flags.x,
        "d": flags.d,
        "forgetting": problem.forgetting is None or flags.forgetting,
        "sample_weight": flags.sample_weight,
        "query": flags.query,
        "initial_weights": initial_weights_of(flags.filter),
        "settings": settings,
    }
    return {name for name, a in buffers.items() if known.get(name, is_inexact(a)) and a.shape[-1]}


def run(problem: Problem) -> Solution:
    channels, layout = problem.channels, operands.layout_of(problem)
    tree, buffers = operands.output_shapes(problem, channels), operands.inputs(problem)
    shapes, every_shape = _output_shapes(problem, channels)
    length = problem.samples if problem.length is None else problem.length
    length = jnp.full((1,) * (len(channels) + 1), jnp.squeeze(length), jnp.int32)
    results = [_result(every_shape[name], channels) for name in layout.outputs]
    results.append(jax.ShapeDtypeStruct((*channels, 2), jnp.int32))
    given = [buffers[name] for name in layout.inputs]
    *outputs, tally = _call(_RUN, problem, [*given, length], results)
    found = dict(zip(layout.outputs, outputs, strict=True))
    leaves = [found[name].reshape(like.shape) for name, like in shapes.items()]
    signals, state = jax.tree.unflatten(jax.tree.structure(tree), leaves)
    return Solution(state, signals, tally[..., 0], tally[..., 1])


def jvp(problem: Problem, tangents: Derivative, wanted: Sequence[bool]) -> list[Array]:
    """The tangents of the wanted outputs."""
    rank, active = problem.rank, [t is not None for t in tangents]
    channels, layout = channels_of((problem, tangents), rank), operands.layout_of(problem)
    function, values = of_leaves(problem, active, operands.inputs)
    nonzero = [t for t in tangents if t is not None]
    # Under `vmap` a tangent can have channels that its value lacks.
    pairs = [jnp.broadcast_arrays(value, t) for value, t in zip(values, nonzero, strict=True)]
    buffers, slopes = jax.jvp(function, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
    live = _live_inputs(problem, active, buffers)
    given = [buffers[name] for name in layout.inputs]
    given += [_operand(slopes[n] if n in live else None, buffers[n], rank) for n in layout.inputs]

    shapes, every_shape = _output_shapes(problem, channels)
    names = list(itertools.compress(shapes, wanted))
    results = [_result(every_shape[name], channels, name in names) for name in layout.outputs]
    outputs = _call(_TANGENT, problem, given, results)
    found = dict(zip(layout.outputs, outputs, strict=True))
    return [found[name].reshape(shapes[name].shape) for name in names]


def _reverses(filter: Any) -> bool:
    return operands.KERNELS[type(filter)].reverses and not elapses(filter)


def has_vjp(problem: Problem, active: Sequence[bool]) -> bool:
    return _reverses(problem.filter) or _dual_passes(problem, active) <= _SCAN_PASSES


def _dual_passes(problem: Problem, active: Sequence[bool]) -> float:
    """One for each real number of a channel's active hyperparameters, if nothing else is active."""
    own = list(itertools.compress(jax.tree.leaves(problem.filter), active))
    if len(own) < sum(active) or any(map(jnp.iscomplexobj, own)):
        return math.inf
    return sum(math.prod(leaf.shape[problem.rank :]) for leaf in own)


def vjp(problem: Problem, cotangents: Derivative, active: Sequence[bool]) -> list[Array]:
    """The cotangents of the active leaves, for each channel apart."""
    if _dual_passes(problem, active) <= _MOST_DUAL_PASSES or not _reverses(problem.filter):
        return [_vjp_by_duals(problem, cotangents, i) for i, on in enumerate(active) if on]

    rank = problem.rank
    channels, layout = channels_of((problem, cotangents), rank), operands.layout_of(problem)
    buffers = operands.inputs(problem)
    live = _live_inputs(problem, active, buffers)
    shapes, every_shape = _output_shapes(problem, channels)
    by_name = dict(zip(shapes, cotangents, strict=True))
    given = [buffers[name] for name in layout.inputs]
    # The kernels' gradients are the conjugates of JAX's cotangents.
    given += [
        _operand(by_name.get(name), every_shape[name], rank).conj() for name in layout.outputs
    ]
    results = [_result(buffers[name], channels, name in live) for name in layout.inputs]
    gradients = _call(_COTANGENT, problem, given, results)
    found = dict(zip(layout.inputs, gradients, strict=True))

    def live_inputs(problem: Problem) -> dict[str, Array]:
        return widen({n: a for n, a in operands.inputs(problem).items() if n in live}, channels)

    function, values = of_leaves(problem, active, live_inputs)
    transposed = jax.vjp(function, *widen(values, channels))[1]
    return list(transposed({name: found[name].conj() for name in sorted(live)}))


def _vjp_by_duals(problem: Problem, cotangents: Derivative, index: int) -> Array:
    """A hyperparameter's cotangent: the outputs' sensitivities to it, times their cotangents."""
    leaves, rank = jax.tree.leaves(problem), problem.rank
    channels, leaf = channels_of((problem, cotangents), rank), leaves[index]

    def along(unit: Array) -> Array:
        tangent = jnp.broadcast_to(unit.reshape(leaf.shape[rank:]), leaf.shape)
        tangents = [tangent if i == index else None for i in range(len(leaves))]
        slopes = jvp(problem, tangents, [c is not None for c in cotangents])
        total = jnp.zeros(channels, leaf.dtype)
        for slope, cotangent in zip(slopes, jax.tree.leaves(cotangents), strict=True):
            # A loss may send NaN back to a missing row, on which nothing depends. And a variance
            # that has overflowed has no slope.
            terms = jnp.where((slope == 0) | (cotangent == 0), 0, (slope * cotangent).real)
            total += terms.sum(tuple(range(rank, terms.ndim)))
        return total

    units = jnp.eye(math.prod(leaf.shape[rank:]), dtype=leaf.dtype)
    totals = along(units[0])[None] if len(units) == 1 else jax.lax.map(along, units)
    return jnp.moveaxis(totals, 0, -1).reshape(channels + leaf.shape[rank:])
