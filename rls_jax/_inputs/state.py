"""Checking a state that the user brought against the filter."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._filters.protocol import Filter
from .._hyperparameters import map_arrays
from .._math import DType


def state_template(filter: Filter, dtype: DType) -> Any:
    """The shapes and types of one channel's state. Nothing is allocated."""
    single = map_arrays(
        lambda a, rank: jax.ShapeDtypeStruct(
            a.shape[a.ndim - rank :], jax.dtypes.canonicalize_dtype(a.dtype)
        ),
        filter,
    )
    leaves, structure = jax.tree.flatten(single)
    return _template(tuple(leaves), structure, dtype)


@functools.lru_cache(maxsize=256)
def _template(leaves: tuple, structure: Any, dtype: DType) -> Any:
    return eqx.filter_eval_shape(lambda f: f.init(dtype), jax.tree.unflatten(structure, leaves))


def state_channels(filter: Filter, state: Any, template: Any) -> tuple[int, ...]:
    """The channel axes of a state, which must be one of this filter's."""
    if state is None:
        return ()
    expected, wanted = jax.tree.flatten(template)
    given, structure = jax.tree.flatten(state)
    shapes = [(np.shape(leaf), one.shape) for leaf, one in zip(given, expected, strict=False)]
    fits = operator.eq(structure, wanted) and all(
        shape[len(shape) - len(own) :] == own for shape, own in shapes
    )
    if not fits:
        owner = getattr(state, "owner", None)
        found = f"belongs to {owner}" if owner else f"is a {type(state).__name__}"
        if owner == filter.name:
            found += " with other settings (its size, or its forgetting policy)"
        raise ValueError(
            f"`state` {found}, and {filter.name} cannot go on from it. Pass the `.state` of a "
            "result of this filter, or leave `state` out to start afresh."
        )
    return jnp.broadcast_shapes(*{shape[: len(shape) - len(own)] for shape, own in shapes})
