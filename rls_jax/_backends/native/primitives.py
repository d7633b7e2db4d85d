"""The kernels as JAX primitives, so that every transformation applies to them.

There are three: `run`, its forward derivative `jvp`, and the transpose of that, `vjp`. Each also
has a definition in plain JAX, which serves on other devices and for all higher derivatives.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from ..problem import Problem, Solution, channels_of, of_leaves, vary_with, widen
from . import calls, operands
from .definition import Target, define, spread, summed_to, zero_cotangent

# Solves a problem without these kernels.
Definition = Callable[[Problem, Target], Solution]


@dataclasses.dataclass(frozen=True)
class Job:
    """A primitive's operands are the leaves of a problem, then the nonzero derivatives."""

    structure: Any
    definition: Definition
    backend: str
    hands_over: bool  # Whether a tangent for x needs the handover, which dual numbers lack.
    inputs: tuple[bool, ...] = ()  # Which leaves of the problem have derivatives,
    outputs: tuple[bool, ...] = ()  # and which of (signals, state).

    def split(self, arrays: Sequence[Any], flags: Sequence[bool] = ()) -> tuple[Problem, list]:
        count = self.structure.num_leaves
        return jax.tree.unflatten(self.structure, arrays[:count]), spread(arrays[count:], flags)


def _leaves(solution: Solution) -> list[Array]:
    return jax.tree.leaves((solution.signals, solution.state, solution.guarded, solution.infinite))


def solve(
    problem: Problem, definition: Definition, backend: str, hands_over: bool = False
) -> Solution:
    """The kernel on a CPU. The choice is made when the program is compiled for a device."""
    leaves, structure = jax.tree.flatten(vary_with(problem, problem))
    job = Job(structure, definition, backend, hands_over)
    *outputs, guarded, infinite = _run_p.bind(*leaves, job=job)
    shapes = jax.tree.structure(operands.output_shapes(problem, problem.channels))
    signals, state = jax.tree.unflatten(shapes, outputs)
    return Solution(state, signals, guarded, infinite)


# The definitions.


def _run(*arrays: Array, job: Job, target: Target) -> list[Array]:
    problem = job.split(arrays)[0]
    if not any(job.inputs):
        return _leaves(job.definition(problem, target))
    function, values = _as_function(job, problem, problem.channels, target)
    forward = jax.vjp(function, *values)
    return _needing_all(forward, forward[0])


def _as_function(
    job: Job, problem: Problem, channels: tuple[int, ...], target: Target
) -> tuple[Callable, list]:
    """The outputs, as a function of the inputs that have derivatives, each channel apart."""
    function, values = of_leaves(
        problem,
        job.inputs,
        lambda problem: widen(_leaves(job.definition(problem, target)), channels),
    )
    return function, widen(values, channels)


def _needing_all(forward: Any, results: list[Array]) -> list[Array]:
    """The results unchanged, but seeming to the compiler to need all of a forward pass.

    `run` needs only that pass's outputs, and `vjp` only its checkpoints. Were each pruned to that,
    XLA would not see that they are one and the same, and would run it twice.
    """
    never = jax.lax.optimization_barrier(jnp.zeros((), bool))
    leaves = [a for a in jax.tree.leaves(forward) if a.size and a.dtype != jax.dtypes.float0]
    never &= jnp.stack([leaf[(0,) * leaf.ndim].real.astype(bool) for leaf in leaves]).any()
    return [jnp.where(never, jnp.zeros_like(a), a) for a in results]


def _jvp(*arrays: Array, job: Job, target: Target) -> list[Array]:
    problem, tangents = job.split(arrays, job.inputs)
    channels = channels_of(arrays, problem.rank)
    function, values = _as_function(job, problem, channels, target)
    tangents_out = jax.jvp(function, values, widen(jax.tree.leaves(tangents), channels))[1]
    return list(itertools.compress(tangents_out, job.outputs))


def _vjp(*arrays: Array, job: Job, target: Target) -> list[Array]:
    problem, cotangents = job.split(arrays, job.outputs)
    channels = channels_of(arrays, problem.rank)
    function, values = _as_function(job, problem, channels, target)
    forward = jax.vjp(function, *values)
    given = [
        zero_cotangent(output) if cotangent is None else widen(cotangent, channels)
        for output, cotangent in itertools.zip_longest(forward[0], cotangents)
    ]
    return _needing_all(forward, list(forward[1](given)))


# The same on a CPU.


def _run_natively(*arrays: Array, job: Job) -> list[Array]:
    return _leaves(calls.run(job.split(arrays)[0]))


def _jvp_natively(*arrays: Array, job: Job) -> list[Array]:
    if job.hands_over and jax.tree.unflatten(job.structure, job.inputs).x:
        return _jvp(*arrays, job=job, target=Target(on_cpu=True, fuses=True))
    return calls.jvp(*job.split(arrays, job.inputs), job.outputs)


def _vjp_natively(*arrays: Array, job: Job) -> list[Array]:
    problem, cotangents = job.split(arrays, job.outputs)
    if not calls.has_vjp(problem, job.inputs):
        return _vjp(*arrays, job=job, target=Target(on_cpu=True, fuses=True))
    return calls.vjp(problem, cotangents, job.inputs)


# The shapes of the results.


def _run_shapes(arrays: list, job: Job) -> list:
    problem = job.split(arrays)[0]
    channels = channels_of(arrays, problem.rank)
    count = jax.ShapeDtypeStruct(channels, jnp.int32)
    return [*jax.tree.leaves(operands.output_shapes(problem, channels)), count, count]


def _jvp_shapes(arrays: list, job: Job) -> list:
    return list(itertools.compress(_run_shapes(arrays, job), job.outputs))


def _vjp_shapes(arrays: list, job: Job) -> list:
    channels = channels_of(arrays, job.split(arrays)[0].rank)
    return [
        jax.ShapeDtypeStruct(channels + a.shape[len(channels) :], a.dtype)
        for a in itertools.compress(arrays, job.inputs)
    ]


_run_p = define("run", _run_shapes, _run, cpu=_run_natively)
_jvp_p = define("jvp", _jvp_shapes, _jvp, cpu=_jvp_natively)
_vjp_p = define("vjp", _vjp_shapes, _vjp, cpu=_vjp_natively)


def _differentiate_run(
    arrays: Sequence[Array], tangents: Sequence[Any], job: Job
) -> tuple[list, list]:
    inputs = tuple(
        calls.is_inexact(a) and not isinstance(t, ad.Zero)
        for a, t in zip(arrays, tangents, strict=True)
    )
    results = _run_p.bind(*arrays, job=dataclasses.replace(job, inputs=inputs))
    outputs = tuple(any(inputs) and calls.is_inexact(result) for result in results[:-2])
    job = dataclasses.replace(job, inputs=inputs, outputs=outputs)
    tangents_out = (
        _jvp_p.bind(*arrays, *itertools.compress(tangents, inputs), job=job) if any(inputs) else []
    )
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if tangent is None else tangent
        for result, tangent in zip(
            results, spread(tangents_out, (*outputs, False, False)), strict=True
        )
    ]


def _jvp_transpose(cotangents: Sequence[Any], *arrays: Any, job: Job) -> list:
    count = job.structure.num_leaves
    tangents = spread(arrays[count:], job.inputs)
    given = spread([None if isinstance(c, ad.Zero) else c for c in cotangents], job.outputs)
    inputs, outputs = (
        tuple(map(ad.is_undefined_primal, tangents)),
        tuple(c is not None for c in given),
    )
    if not any(outputs):
        return [None] * len(arrays)
    transposed = dataclasses.replace(job, inputs=inputs, outputs=outputs)
    cotangents_in = spread(
        _vjp_p.bind(*arrays[:count], *jax.tree.leaves(given), job=transposed), inputs
    )

    return [None] * count + [
        None if cotangent is None else summed_to(cotangent, tangent.aval.shape)
        for cotangent, tangent in itertools.compress(
            zip(cotangents_in, tangents, strict=True), job.inputs
        )
    ]


ad.primitive_jvps[_run_p] = _differentiate_run
ad.primitive_transposes[_jvp_p] = _jvp_transpose
