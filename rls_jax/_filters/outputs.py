"""The option `outputs`: a recursion for one target, under `vmap`.

The fields of its core that depend on d, `per_output`, gain a last axis. The rest is computed once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from .._hyperparameters import replaced
from .._math import DType
from .options import initial_weights_of
from .protocol import Output, Scalar
from .row import Row


def map_fields(core: Any, own: Callable, shared: Callable) -> Any:
    """Apply one function to the fields that each output has, and another to the rest."""
    fields = {
        name: (own if name in core.per_output else shared)(a) for name, a in vars(core).items()
    }
    return dataclasses.replace(core, **fields)


def axes_of(core: Any) -> Any:
    """For `vmap` over the outputs, which computes what they share only once."""
    return map_fields(core, lambda _: -1, lambda _: None)


def for_each(core: Any, read: Callable[[Any], Any], axis: int) -> Any:
    """`read(core)`, which knows of one output. If there are several, they are on this axis."""
    if not core.has_outputs:
        return read(core)
    return jax.vmap(read, (axes_of(core),), axis)(core)


def start(filter: Any, dtype: DType) -> Any:
    if not filter._target_shape:
        return filter.start(dtype)

    def start_one(initial: Any) -> Any:
        return _for_one(filter, initial).start(dtype)

    initial = initial_weights_of(filter)
    axes = axes_of(jax.eval_shape(start_one, jax.tree.map(lambda a: a[0], initial)))
    return jax.vmap(start_one, out_axes=axes, axis_size=filter.outputs)(initial)


def forecast(filter: Any, core: Any, row: Row) -> Scalar:
    if not filter._target_shape:
        return filter.forecast(core, row)
    return _map(type(filter).forecast, filter, core, row, 0)


def observe(filter: Any, core: Any, row: Row) -> tuple[Any, Output]:
    if not filter._target_shape:
        return filter.observe(core, row)
    axes = axes_of(core), Output(0, 0, 0, None, None)  # type: ignore[arg-type]
    return _map(type(filter).observe, filter, core, row, axes)


def _map(method: Callable, filter: Any, core: Any, row: Row, out_axes: Any) -> Any:
    def for_one(initial: Any, core: Any, d: Scalar) -> Any:
        return method(_for_one(filter, initial), core, row._replace(d=d))

    mapped = jax.vmap(for_one, (0, axes_of(core), 0), out_axes)
    return mapped(initial_weights_of(filter), core, row.d)


def _for_one(filter: Any, initial: Any) -> Any:
    own = {} if initial is None else {"initial_weights": initial}
    return replaced(filter, outputs=None, **own)
