"""Compiling functions of pytrees, of which only the arrays are traced.

`equinox.filter_jit` does the same, but takes longer than a short block does to filter.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_TRACED = np.ndarray, np.generic, jax.Array, float, complex


def jit_arrays(function: Callable) -> Callable:
    """For a `function(tree, *options)`, whose options are hashable."""

    @functools.partial(jax.jit, static_argnums=1)
    def compiled(traced: list, static: tuple) -> Any:
        structure, fixed, options = static
        leaves = [b if a is None else a for a, b in zip(traced, fixed, strict=True)]
        return function(jax.tree.unflatten(structure, leaves), *options)

    def call(tree: Any, *options: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        fixed = tuple([None if isinstance(leaf, _TRACED) else leaf for leaf in leaves])
        traced = [_fresh(a) if b is None else None for a, b in zip(leaves, fixed, strict=True)]
        return compiled(traced, (structure, fixed, options))

    return call


def _fresh(leaf: Any) -> Any:
    """JAX remembers a NumPy array's type by its identity, even once its x64 setting changes."""
    return leaf.view() if type(leaf) is np.ndarray else leaf
