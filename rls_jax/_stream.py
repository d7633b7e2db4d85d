"""Filtering more data than fit in memory, or data that are still arriving."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from . import _machine, _memory
from ._backends.problem import Signals
from ._filters.protocol import Filter
from ._hyperparameters import check_count, replaced
from ._inputs import checks
from ._inputs.arrays import as_array
from ._inputs.gaps import GapWatch
from ._inputs.layout import Context, labelled_layout
from ._inputs.request import Request, validate
from ._inputs.state import state_template
from ._result import Result, as_fields
from ._run import Backend, execute

Block = dict[str, Any]

# A CPU updates this many bytes of state in the time of the few launches that a sample costs an
# accelerator. That is reasoned, not measured.
_SMALL_STATE = 2**19


def stream(
    filter: Filter,
    x: Any,
    d: Any,
    *,
    block: int = 65536,
    state: Any = None,
    sample_weight: Any = None,
    context: Any = None,
    query: Any = None,
    axis: int = -1,
    backend: Backend = "auto",
) -> Iterator[Result]:
    """Run a filter block by block, carrying the state, and yield each block's `Result`.

    Memory does not grow with the length, and a block shorter than the first is not compiled anew.
    One channel, or a few small ones, of NumPy data run on the CPU even beside an accelerator.

    Args:
        filter: As for `run`.
        x: An array, such as a memory map, or an iterator of blocks, such as `soundfile.blocks`.
        d: The same, in step with x.
        block: The samples in a block, where x and d are arrays.
        state: As for `run`.
        sample_weight: As for `run`, and like x an array or an iterator.
        context: The same.
        query: The same.
        axis: As for `run`.
        backend: As for `run`, except that blocks never run in parallel over time.

    Example:
        ```python
        for out in rls.stream(rls.RLS(taps=4), x, d, block=300):
            print(out.error.shape, out.weights)
        ```
    """
    checks.check_filter(filter)
    check_count("block", block)
    optional = {"sample_weight": sample_weight, "context": context, "query": query}
    given = {"x": x, "d": d} | {name: a for name, a in optional.items() if a is not None}
    if len({isinstance(a, Iterator) for a in given.values()}) > 1:
        *others, last = map("`{}`".format, given)
        each = "both" if len(given) == 2 else "all"
        raise TypeError(
            f"{', '.join(others)} and {last} must {each} be arrays, or {each} be iterators of "
            "blocks."
        )
    if isinstance(x, Iterator):
        return _results(filter, _paired(given), None, state, axis, backend)
    return _results(filter, *_sliced(filter, given, block, axis), state, axis, backend)


def _paired(given: dict[str, Iterator]) -> Iterator[Block]:
    ended = object()
    for count, items in enumerate(itertools.zip_longest(*given.values(), fillvalue=ended)):
        block = dict(zip(given, items, strict=True))
        for name, item in block.items():
            if item is ended:
                raise ValueError(f"`{name}` ended after {count} blocks, but the other goes on.")
        yield block


def _sliced(filter: Filter, given: Block, block: int, axis: int) -> tuple[Iterator[Block], bool]:
    """The blocks, and whether the context has features."""
    # A memory map is converted only a block at a time.
    arrays = {
        name: a if isinstance(a, np.ndarray) else as_array(name, a) for name, a in given.items()
    }
    layout = labelled_layout(filter, given, arrays, axis)
    blocks = (
        {name: layout.during(name, a, slice(start, start + block)) for name, a in arrays.items()}
        for start in range(0, layout.samples, block)
    )
    return blocks, layout.features


def _results(
    filter: Filter,
    blocks: Iterator[Block],
    features: bool | None,
    state: Any,
    axis: int,
    backend: Backend,
) -> Iterator[Result]:
    capacity = offset = 0
    watch = GapWatch(filter, state is not None)
    filter = watch.quiet_filter()
    for block in blocks:
        if "context" in block and features is not None:
            block["context"] = Context(block["context"], features)
        request = validate(filter, state=state, axis=axis, **block)
        length, features = request.layout.samples, request.layout.features
        watch.follow(request.arrays, request.layout)
        capacity = max(capacity, length)
        with _machine.preferring_cpu() if _suits_cpu(request) else contextlib.nullcontext():
            if state is None:  # With a state, the first block shares the others' program.
                request = request._replace(state=execute(_resized(request, 0), axis, backend).state)
            out = execute(_resized(request, capacity), axis, backend, length=length, offset=offset)
            out = out if length == capacity else _trimmed(out, length)
        state, offset = out.state, offset + length
        yield out


def _suits_cpu(request: Request) -> bool:
    """Whether the blocks are on the host, and a sample is too little work for an accelerator."""
    if any(isinstance(a, jax.Array) for a in request.arrays.values()):
        return False
    channels = math.prod(request.layout.channels)
    state = _memory.size_in_bytes(state_template(request.filter, request.dtype))
    return channels == 1 or channels * state <= _SMALL_STATE


def _resized(request: Request, samples: int) -> Request:
    """The request, cut or padded in NumPy, where a new length compiles nothing."""
    if samples == request.layout.samples:
        return request

    def resize(name: str) -> np.ndarray:
        array = request.layout.during(name, np.asarray(request.arrays[name]), slice(samples))
        axis = request.layout.time_axes[name]
        return np.pad(
            array, [(0, samples - n if i == axis else 0) for i, n in enumerate(array.shape)]
        )

    arrays: dict[str, Any] = {name: resize(name) for name in request.arrays}
    return request._replace(arrays=arrays, layout=request.layout._replace(samples=samples))


def _trimmed(out: Result, length: int) -> Result:
    def trim(signal: jax.Array) -> jax.Array:
        return jax.device_put(
            np.asarray(signal).take(range(length), out.variance.ndim + out.time_axis)
        )

    names = as_fields(dict.fromkeys(Signals._fields))
    signals = {name: signal for name, signal in vars(out).items() if name in names}
    return replaced(out, **jax.tree.map(trim, signals))
