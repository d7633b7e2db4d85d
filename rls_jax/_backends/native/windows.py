"""The kernel for `window.fits.fit`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._filters.sliding_window import SlidingWindowRLS
from ..._math import real_dtype
from ..problem import channels_of, map_channels, vary_with
from ..window import fits
from ..window.fits import Fit, Rows
from . import ffi, library, operands
from .definition import Target, define


@dataclasses.dataclass(frozen=True)
class Job:
    structure: Any  # Of the filter, the rows and the span, whose leaves are the operands.
    shape: tuple[int, int]  # The batches, and the groups in each.
    backend: str


def fit(
    filter: SlidingWindowRLS,
    rows: Rows,
    span: Int[Array, "2"],
    shape: tuple[int, int],
    backend: str,
) -> Fit:
    given = filter, rows, span
    leaves, structure = jax.tree.flatten(vary_with(given, given))
    return Fit(*_fit_p.bind(*leaves, job=Job(structure, shape, backend)))


def _shapes(arrays: list, job: Job) -> list:
    filter, rows, span = jax.tree.unflatten(job.structure, arrays)
    windows = *channels_of(arrays, span.ndim - 1), job.shape[0] * job.shape[1] * filter.stride
    real = jax.ShapeDtypeStruct(windows, real_dtype(rows.dtype))
    weights = jax.ShapeDtypeStruct((*windows, filter.size), rows.dtype)
    return [weights, real, jax.ShapeDtypeStruct(windows, bool), jax.ShapeDtypeStruct(windows, bool)]


def _fit(*arrays: Array, job: Job, target: Target) -> list[Array]:
    given = jax.tree.unflatten(job.structure, arrays)
    fit = functools.partial(fits.fit, shape=job.shape)
    return list(map_channels(lambda channel: fit(*channel), given, given[-1].ndim - 1))


def _fit_natively(*arrays: Array, job: Job) -> list[Array]:
    f, rows, span = jax.tree.unflatten(job.structure, arrays)
    rank, (weights, real, *_) = span.ndim - 1, _shapes(list(arrays), job)
    delta = jnp.zeros((1,) * rank, real.dtype) if f.regularization is None else f.regularization
    buffers = [operands.flat(a, rank) for a in (rows[..., :-1], rows[..., -1], delta, span)]
    results = [jax.eval_shape(lambda a: operands.flat(a, rank), weights), real, real, real]
    cuts = {"size": f.size, "window": f.window, "stride": f.stride, "period": f.period}
    flat, variance, *flags = ffi.call(
        library.FIT_WINDOWS, vary_with(buffers, arrays), results, **cuts
    )
    return [flat.reshape(weights.shape), variance, *(flag > 0 for flag in flags)]


_fit_p = define("fit_windows", _shapes, _fit, cpu=_fit_natively)
