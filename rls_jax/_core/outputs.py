"""Cores for several outputs. The fields that depend on d, `per_output`, gain a last axis."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax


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
