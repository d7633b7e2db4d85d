"""Keeping a custom derivative right under `vmap`.

JAX batches a `custom_jvp` function and its rule apart, and takes for granted that both leave the
mapped axis in the same place. If they do not, the derivative is silently transposed. They do where
the rule calls the function for its values, and each result depends on every argument.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ._math import Tree


def batched_like(results: Tree, arguments: Any) -> Tree:
    """The results unchanged. A `vmap` over any of the arguments maps each along its first axis."""
    leaves = jax.tree.leaves(arguments)
    return jax.tree.map(lambda result: _batched_like_p.bind(result, *leaves), results)


def _batch(mapped: Any, arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple:
    if all(axis is None for axis in axes):
        return _batched_like_p.bind(*arrays), None
    result = batching.bdim_at_front(arrays[0], axes[0], mapped.size, mapped.explicit_mesh_axis)
    return _batched_like_p.bind(result, *arrays[1:]), 0


_batched_like_p = Primitive("rls_batched_like")
_batched_like_p.def_impl(lambda result, *_: result)
_batched_like_p.def_abstract_eval(lambda result, *_: result)
batching.fancy_primitive_batchers[_batched_like_p] = _batch
ad.primitive_jvps[_batched_like_p] = lambda arrays, tangents: (
    _batched_like_p.bind(*arrays),
    tangents[0],
)
mlir.register_lowering(_batched_like_p, lambda _, result, *others: [result])
