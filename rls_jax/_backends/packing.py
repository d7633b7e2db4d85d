"""The state of `RLS` without the zeros of its triangle, for a loop to carry."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._filters.rls import RLSCore
from .._math import Tree


def packed(state: Tree) -> Tree:
    """With only the entries above the diagonal of each triangle."""
    return _map_triangles(lambda triangle, above, _: triangle[..., *above], state)


def unpacked(state: Tree) -> Tree:
    def unpack(entries: Array, above: tuple, size: int) -> Array:
        square = jnp.zeros((*entries.shape[:-1], size, size), entries.dtype)
        return square.at[..., *above].set(entries)

    return _map_triangles(unpack, state)


def _map_triangles(function: Callable, state: Tree) -> Tree:
    def change(core: Any) -> Any:
        if not isinstance(core, RLSCore):
            return core
        size = core.energies.shape[-1]
        return dataclasses.replace(
            core, triangle=function(core.triangle, np.triu_indices(size, 1), size)
        )

    return jax.tree.map(change, state, is_leaf=lambda node: isinstance(node, RLSCore))
