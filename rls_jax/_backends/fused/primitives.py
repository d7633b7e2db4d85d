"""A scan over channels as JAX primitives: `run`, its derivative `jvp`, and the transpose `vjp`.

Each is one kernel. Each also has a definition in plain JAX, which serves on other devices, in an
exported program and for all higher derivatives. The two derivatives take the operands of `run`,
then its checkpoints, then the nonzero tangents or cotangents.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad, partial_eval
from jaxtyping import Array

from ..blocks import checkpointed_scan
from ..native.definition import Target, define, spread, summed_to, zero_cotangent
from ..native.operands import flat
from ..problem import channels_of, map_channels, of_leaves, vary_with, widen
from . import cpu, gpu, kernels, loops
from .graph import UnsupportedError
from .loops import Flags, Step, is_inexact


@dataclasses.dataclass(frozen=True)
class Job:
    step: Step
    samples: int
    backend: str  # With "auto", plain JAX stands in for a derivative that has no kernel.
    wanted: Flags  # Which of its results the primitive has,
    given: Flags = ()  # and which derivatives among its operands.

    def rank(self, arrays: Sequence[Any]) -> int:
        """The number of channel axes."""
        return arrays[self.step.fixed].ndim - self.step.operands[self.step.fixed].ndim

    def split(self, arrays: Sequence[Any]) -> tuple[list, list, list]:
        operands, derivatives = len(self.step.operands), len(arrays) - sum(self.given)
        rest = list(arrays[operands:derivatives]), spread(arrays[derivatives:], self.given)
        return list(arrays[:operands]), *rest


def scan(
    step: Callable,
    fixed: Any,
    carry: Any,
    series: Any,
    rank: int,
    most_operations: int,
    backend: str,
) -> tuple[Any, Any]:
    """`lax.scan` of `step(fixed, carry, sample)`, where all arrays start with `rank` channel axes.

    Raises `UnsupportedError` if the step cannot be a kernel.
    """
    fixed, static = eqx.partition(fixed, eqx.is_array)
    arrays, structure = jax.tree.flatten((fixed, carry, series))
    counts = [len(jax.tree.leaves(part)) for part in (fixed, carry)]
    structures = []

    def flat_step(*arrays: Array) -> list[Array]:
        fixed, carry, sample = jax.tree.unflatten(structure, arrays)
        after, outputs = step(eqx.combine(fixed, static), carry, sample)
        if jax.tree.structure(after) != jax.tree.structure(carry):  # type: ignore[operator]
            raise UnsupportedError("its step returns a state of another structure than it takes")
        results, results_structure = jax.tree.flatten((after, outputs))
        structures.append(results_structure)
        # A Python number in the state takes the state's type, as it does in `lax.scan`.
        return [
            jnp.asarray(a, b.dtype if b is not None and jax.typeof(a).weak_type else None)
            for a, b in itertools.zip_longest(results, jax.tree.leaves(carry))
        ]

    def one_sample(i: int, a: Array) -> jax.ShapeDtypeStruct:
        shape = a.shape[rank + (i >= sum(counts)) :]
        return jax.ShapeDtypeStruct(shape, a.dtype, weak_type=jax.typeof(a).weak_type)

    shapes = list(itertools.starmap(one_sample, enumerate(arrays)))
    if any(like.weak_type for like in shapes[counts[0] : sum(counts)]):
        for i, like in enumerate(jax.eval_shape(flat_step, *shapes)[: counts[1]], counts[0]):
            if shapes[i].weak_type:
                arrays[i] = arrays[i].astype(jnp.result_type(arrays[i], like.dtype))
                shapes[i] = one_sample(i, arrays[i])
    unrolled = Step(flat_step, shapes, counts[0], counts[1], most_operations)
    wanted = (True,) * len(unrolled.results) + (False,) * unrolled.carried
    job = Job(unrolled, arrays[-1].shape[rank], backend, wanted)
    return jax.tree.unflatten(structures[0], _run_p.bind(*vary_with(arrays, arrays), job=job))


# The shapes of the results.


def _run_shapes(arrays: Sequence[Any], job: Job) -> list:
    step, channels = job.step, channels_of(arrays, job.rank(arrays))
    carry, outputs = step.results[: step.carried], step.results[step.carried :]
    groups = (carry, ()), (outputs, (job.samples,)), (carry, (kernels.block_count(job.samples),))
    shapes = [
        jax.ShapeDtypeStruct((*channels, *time, *a.shape), a.dtype)
        for group, time in groups
        for a in group
    ]
    return list(itertools.compress(shapes, job.wanted))


def _vjp_shapes(arrays: Sequence[Any], job: Job) -> list:
    channels = channels_of(arrays, job.rank(arrays))
    return [
        jax.ShapeDtypeStruct(channels + a.shape[len(channels) :], a.dtype)
        for a in itertools.compress(arrays, job.wanted)
    ]


# The definitions.


def _scanned(job: Job, arrays: list[Array], checkpoints: bool = False) -> list[Array]:
    step, rank = job.step, job.rank(arrays)

    def of_channel(arrays: list[Array]) -> list[Array]:
        def advance(carry: list, sample: list) -> tuple[list, tuple]:
            results = step.function(*arrays[: step.fixed], *carry, *sample)
            return results[: step.carried], (results[step.carried :], carry if checkpoints else [])

        end = step.fixed + step.carried
        carry = vary_with(arrays[step.fixed : end], arrays)
        carry, (outputs, states) = checkpointed_scan(advance, carry, arrays[end:], job.samples)
        return [*carry, *outputs, *(a[:: kernels.block_size(job.samples)] for a in states)]

    return widen(map_channels(of_channel, arrays, rank), channels_of(arrays, rank))


def _run(*arrays: Array, job: Job, target: Target) -> list[Array]:
    checkpoints = any(job.wanted[len(job.step.results) :])
    return list(itertools.compress(_scanned(job, list(arrays), checkpoints), job.wanted))


def _as_function(job: Job, arrays: Sequence[Array], active: Flags) -> tuple[Callable, list, tuple]:
    """The results, as a function of the active operands, each channel apart."""
    channels = channels_of(arrays, job.rank(arrays))
    function, values = of_leaves(
        job.split(arrays)[0], active, lambda operands: widen(_scanned(job, operands), channels)
    )
    return function, widen(values, channels), channels


def _jvp(*arrays: Array, job: Job, target: Target) -> list[Array]:
    function, values, channels = _as_function(job, arrays, job.given)
    tangents = widen(jax.tree.leaves(job.split(arrays)[2]), channels)
    return list(itertools.compress(jax.jvp(function, values, tangents)[1], job.wanted))


def _vjp(*arrays: Array, job: Job, target: Target) -> list[Array]:
    function, values, channels = _as_function(job, arrays, job.wanted)
    results, pullback = jax.vjp(function, *values)
    cotangents = [
        zero_cotangent(result) if given is None else widen(given, channels)
        for result, given in zip(results, job.split(arrays)[2], strict=True)
    ]
    return list(pullback(cotangents))


# The kernels.


def _write_run(job: Job) -> Callable:
    return functools.partial(kernels.forward, loop=job.step.run(job.wanted))


def _write_jvp(job: Job) -> Callable:
    return functools.partial(kernels.forward, loop=loops.jvp(job.step, job.given, job.wanted))


def _write_vjp(job: Job) -> Callable:
    primal, loop = loops.vjp(job.step, job.given, job.wanted)
    return functools.partial(kernels.reverse, primal=primal, loop=loop)


def _define(name: str, shapes: Callable, definition: Callable, writer: Callable) -> Any:
    def by_kernel(device: Any, *arrays: Array, job: Job) -> list[Array]:
        try:
            write = functools.partial(writer(job), samples=job.samples)
        except UnsupportedError as error:
            if job.backend == "fused":
                raise refusal(f"for a derivative, {error}") from None
            return definition(*arrays, job=job, target=Target(on_cpu=device is cpu))
        rank, likes = job.rank(arrays), shapes(arrays, job)
        operands = {
            (kind, i): flat(a, rank)
            for kind, part in zip(
                ("operand", "checkpoints", "given"), job.split(arrays), strict=True
            )
            for i, a in enumerate(part)
            if a is not None and a.size
        }
        results = {
            ("result", i): jax.ShapeDtypeStruct(
                (*a.shape[:rank], math.prod(a.shape[rank:])), a.dtype
            )
            for i, a in enumerate(spread(likes, job.wanted))
            if a is not None and a.size
        }
        found = iter(device.call(write, operands, results, job.samples) if results else ())
        return [
            next(found).reshape(a.shape) if a.size else jnp.zeros(a.shape, a.dtype) for a in likes
        ]

    on_cpu, on_gpu = (functools.partial(by_kernel, device) for device in (cpu, gpu))
    primitive = define(f"fused_{name}", shapes, definition, cpu=on_cpu, cuda=on_gpu)
    partial_eval.dce_rules[primitive] = _without_unused
    return primitive


def refusal(reason: str) -> ValueError:
    return ValueError(f'backend="fused" cannot be used: {reason}. Use "auto".')


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """XLA cannot see into a kernel, so it is written only for the results that are read."""
    equation = others[-1]  # Since JAX 0.12 another argument comes before it.
    if not any(used):
        return [False] * len(equation.invars), None
    job = equation.params["job"]
    job = dataclasses.replace(job, wanted=tuple(map(bool, spread(used, job.wanted))))
    results = list(itertools.compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=results, params={"job": job})


_run_p = _define("run", _run_shapes, _run, _write_run)
_jvp_p = _define("jvp", _run_shapes, _jvp, _write_jvp)
_vjp_p = _define("vjp", _vjp_shapes, _vjp, _write_vjp)


def _differentiate_run(arrays: Sequence[Array], tangents: Sequence[Any], job: Job) -> tuple:
    count = len(job.step.results)
    given = tuple(
        is_inexact(a) and not isinstance(t, ad.Zero) for a, t in zip(arrays, tangents, strict=True)
    )
    kept = job.wanted[:count] + (True,) * job.step.carried
    results = spread(_run_p.bind(*arrays, job=dataclasses.replace(job, wanted=kept)), kept)
    # The checkpoints need no derivative, since the definitions of the others do not read them.
    wanted = tuple(any(given) and a is not None and is_inexact(a) for a in results[:count])
    operands = *arrays, *results[count:], *itertools.compress(tangents, given)
    linear = dataclasses.replace(job, wanted=wanted, given=given)
    slopes = spread(_jvp_p.bind(*operands, job=linear) if any(wanted) else (), wanted)
    pairs = list(itertools.compress(itertools.zip_longest(results, slopes), job.wanted))
    return [a for a, _ in pairs], [
        ad.Zero(jax.typeof(a).to_tangent_aval()) if slope is None else slope for a, slope in pairs
    ]


def _transpose_jvp(cotangents: Sequence[Any], *arrays: Any, job: Job) -> list:
    operands, checkpoints, tangents = job.split(arrays)
    later = spread([None if isinstance(c, ad.Zero) else c for c in cotangents], job.wanted)
    wanted, given = (
        tuple(map(ad.is_undefined_primal, tangents)),
        tuple(c is not None for c in later),
    )
    if not any(given):
        return [None] * len(arrays)
    transposed = dataclasses.replace(job, wanted=wanted, given=given)
    found = _vjp_p.bind(*operands, *checkpoints, *jax.tree.leaves(later), job=transposed)
    pairs = itertools.compress(zip(spread(found, wanted), tangents, strict=True), job.given)
    return [None] * (len(operands) + len(checkpoints)) + [
        None if cotangent is None else summed_to(cotangent, tangent.aval.shape)
        for cotangent, tangent in pairs
    ]


ad.primitive_jvps[_run_p] = _differentiate_run
ad.primitive_transposes[_jvp_p] = _transpose_jvp
