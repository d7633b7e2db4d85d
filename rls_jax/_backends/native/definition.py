"""Making a primitive that is a kernel on some devices, and plain JAX elsewhere and for derivatives.

Its operands and results start with the same channel axes, so `vmap` only adds one more. Its one
parameter is a `job`, whose `backend` is the user's choice. Only with "native" does `jax.export` get
the kernel, which the importer must then have too.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ... import _machine
from .. import explicit_axes
from ..problem import of_leaves
from . import ffi, library


class Target(NamedTuple):
    """What a definition is compiled for."""

    on_cpu: bool
    fuses: bool = False  # Whether it may hold fused kernels.


def define(name: str, shapes: Callable, definition: Callable, **kernels: Callable) -> Primitive:
    """The kernels are named by platform, "cpu" or "cuda"."""
    primitive = Primitive(f"rls_{name}")
    primitive.multiple_results = True

    def abstract(*avals: Any, job: Any) -> list:
        return ffi.typed_like(
            avals[0], shapes([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals], job)
        )

    def batch(mapped: Any, arrays: Sequence[Array], axes: Sequence[int | None], job: Any) -> tuple:
        if all(axis is None for axis in axes):
            results = primitive.bind(*arrays, job=job)
            return results, [None] * len(results)
        moved = [
            a[None] if n is None else jnp.moveaxis(a, n, 0)
            for a, n in zip(arrays, axes, strict=True)
        ]
        bind = functools.partial(primitive.bind, job=job)
        results = explicit_axes.along_first(bind, moved, mapped.explicit_mesh_axis)
        return results, [0] * len(results)

    def evaluate(*arrays: Array, job: Any) -> list[Array]:
        return definition(*arrays, job=job, target=Target(_machine.computes_on_cpu()))

    def differentiate(
        arrays: Sequence[Array], tangents: Sequence[Any], job: Any
    ) -> tuple[list, list]:
        active = [not isinstance(t, ad.Zero) for t in tangents]
        function, values = of_leaves(list(arrays), active, lambda a: evaluate(*a, job=job))
        return jax.jvp(function, values, list(itertools.compress(tangents, active)))

    def lower(context: Any, *operands: Any, job: Any, platform: str | None = None) -> Any:
        module, on_cpu = context.module_context, platform == "cpu"
        if job.backend == "native" and not on_cpu:
            raise ValueError('backend="native" runs only on a CPU. Use "auto" on this device.')
        usable = platform is not None and not (on_cpu and library.load().failure)
        usable &= job.backend == "native" or not module.lowering_parameters.for_export
        # XLA cannot split a launch over several GPUs. Each would run all the channels.
        usable &= on_cpu or job.backend == "fused" or ffi.devices(module.axis_context) == 1
        if usable and platform in kernels:
            function = functools.partial(kernels[platform], job=job)
        else:
            function = functools.partial(definition, job=job, target=Target(on_cpu, usable))
        return mlir.lower_fun(function, True)(context, *operands)

    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(abstract)
    batching.fancy_primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = differentiate
    mlir.register_lowering(primitive, lower)
    for platform in "cpu", "cuda":
        mlir.register_lowering(primitive, functools.partial(lower, platform=platform), platform)
    return primitive


class _Job(NamedTuple):
    backend: str


_identity_p = define("identity", lambda arrays, _: arrays, lambda a, **_: [a])


def only_on_cpu(array: Array) -> Array:
    """The array, in a program that is refused on other devices, as one with a C++ kernel is."""
    return _identity_p.bind(array, job=_Job("native"))[0]


def spread(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The values where the flags are set, and None elsewhere."""
    rest = iter(values)
    return [next(rest) if on else None for on in flags]


def zero_cotangent(output: Array) -> Any:
    return ad.instantiate_zeros(ad.Zero(jax.typeof(output).to_tangent_aval()))


def summed_to(cotangent: Array, shape: tuple[int, ...]) -> Array:
    """Over the channels that share an operand of this shape."""
    shared = tuple(axis for axis, n in enumerate(shape) if n != cotangent.shape[axis])
    return cotangent.sum(shared, keepdims=True)
