"""Rules that only move scalars. An index that is not a constant becomes a chain of selections."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from .complex_numbers import Scalar, select
from .elementary import maximum, minimum
from .graph import Node

Index = tuple[int, ...]
_CLIP = jax.lax.GatherScatterMode.CLIP


def broadcast_in_dim(a: np.ndarray, shape: Index, broadcast_dimensions: Index, **_: Any) -> Any:
    order = np.argsort(broadcast_dimensions)
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(a.transpose(order), new), shape)


def pad(a: np.ndarray, filler: np.ndarray, padding_config: Sequence[Index], **_: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        count = a.shape[axis]
        length = low + high + count + between * max(count - 1, 0)
        places = low + (between + 1) * np.arange(count)
        inside = (places >= 0) & (places < length)
        padded = np.full((*a.shape[:axis], length, *a.shape[axis + 1 :]), filler.item(), object)
        np.moveaxis(padded, axis, 0)[places[inside]] = np.moveaxis(a, axis, 0)[inside]
        a = padded
    return a


def _windows(
    starts: Sequence[Node | int], shape: Index, sizes: Index, clip: bool
) -> list[tuple[Node | None, Index]]:
    """Where a window may start, each under its condition. None is always."""
    found: list[tuple[Node | None, Index]] = [(None, ())]
    for start, length, size in zip(starts, shape, sizes, strict=True):
        last = length - size
        options: list[tuple[Node | None, int]]
        if isinstance(start, int):
            options = [(None, start)]
        elif start.value is not None:
            place = int(start.value)
            options = [(None, min(max(place, 0), last))] if clip or 0 <= place <= last else []
        else:
            start = start.astype(np.int64 if start.dtype.itemsize > 2 else np.int32)
            start = maximum(minimum(start, last), 0) if clip else start
            options = [(start.equals(place), place) for place in range(last + 1)]
        found = [
            (b if a is None else a if b is None else a & b, (*earlier, place))
            for a, earlier in found
            for b, place in options
        ]
    return found


def _window(start: Index, sizes: Index) -> tuple:
    return *(slice(a, a + n) for a, n in zip(start, sizes, strict=True)), ...


def _where(condition: Node | None, chosen: Any, otherwise: Any) -> Any:
    if condition is None:
        return chosen
    return np.frompyfunc(functools.partial(select, condition), 2, 1)(chosen, otherwise)


def _read(a: np.ndarray, starts: Sequence, sizes: Index, filler: Scalar | None = None) -> Any:
    """With no filler, a window that would stick out is moved inside."""
    found = None if filler is None else np.full(sizes, filler, object)
    for condition, start in _windows(starts, a.shape, sizes, filler is None):
        part = a[_window(start, sizes)]
        found = part if found is None else _where(condition, part, found)
    return np.asarray(found, object)


def _write(a: np.ndarray, starts: Sequence, new: np.ndarray, combine: Callable, clip: bool) -> None:
    for condition, start in _windows(starts, a.shape, new.shape, clip):
        part = a[_window(start, new.shape)]
        part[...] = _where(condition, np.frompyfunc(combine, 2, 1)(part, new), part)


def dynamic_slice(a: np.ndarray, *starts: np.ndarray, slice_sizes: Index, **_: Any) -> np.ndarray:
    return _read(a, [start.item() for start in starts], slice_sizes)


def dynamic_update_slice(
    a: np.ndarray, new: np.ndarray, *starts: np.ndarray, **_: Any
) -> np.ndarray:
    _write(a := a.copy(), [start.item() for start in starts], new, lambda _, b: b, True)
    return a


def _starts(
    indices: np.ndarray, rank: int, axes: Index, batch_axes: Index, index_batch_axes: Index
) -> Iterator[tuple[Index, list]]:
    """For each window of a gather or a scatter, its place among the indices and its start."""
    for place in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(axes, indices[place], strict=True))
        starts |= {a: place[b] for a, b in zip(batch_axes, index_batch_axes, strict=True)}
        yield place, [starts.get(axis, 0) for axis in range(rank)]


def gather(
    a: np.ndarray,
    indices: np.ndarray,
    dimension_numbers: Any,
    slice_sizes: Index,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> np.ndarray:
    offsets, collapsed, *axes = dimension_numbers
    kept = [n for axis, n in enumerate(slice_sizes) if axis not in (*collapsed, *axes[1])]
    fills = mode == jax.lax.GatherScatterMode.FILL_OR_DROP
    filler = a.flat[0].like(fill_value) if fills else None
    found: Any = np.empty((*indices.shape[:-1], *kept), object)
    for place, starts in _starts(indices, a.ndim, *axes):
        found[*place, ...] = _read(a, starts, slice_sizes, filler).reshape(kept)
    return np.moveaxis(found, range(indices.ndim - 1, found.ndim), offsets)


def scatter(
    combine: Callable,
    a: np.ndarray,
    indices: np.ndarray,
    updates: Any,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> np.ndarray:
    offsets, inserted, *axes = dimension_numbers
    a, updates = a.copy(), np.moveaxis(updates, offsets, range(indices.ndim - 1, updates.ndim))
    for place, starts in _starts(indices, a.ndim, *axes):
        new = np.expand_dims(updates[*place, ...], (*inserted, *axes[1]))
        _write(a, starts, new, combine, mode == _CLIP)
    return a
