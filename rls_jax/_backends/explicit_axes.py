"""Meshes with explicit axes, on which the sharding is part of every array's type."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from .._filters.policy import axis_names_of
from .problem import Problem, vary_with


def by_shards(function: Callable[..., Any], problem: Problem, *others: Any) -> Any:
    """Call it, with each device on its own channels if the types say which they are."""
    arrays, rest = eqx.partition((problem, *others), eqx.is_array)
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays)]
    sharded = [s for s in shardings if any(axis is not None for axis in s.spec)]
    if not sharded:
        return function(*eqx.combine(_alike(arrays), rest))
    mesh, rank = sharded[0].mesh, problem.rank
    axes = [next((s.spec[i] for s in sharded if s.spec[i] is not None), None) for i in range(rank)]
    # A policy pools over whole axes, so every device needs all of those.
    named = len(axis_names_of(problem.filter))
    axes[rank - named :] = [None] * named

    def spec_of(leaf: jax.Array) -> PartitionSpec:
        return PartitionSpec(
            *(None if n == 1 else a for n, a in zip(leaf.shape, axes, strict=False))
        )

    arrays = jax.tree.map(
        lambda a: jax.sharding.reshard(a, NamedSharding(mesh, spec_of(a))), arrays
    )
    return jax.shard_map(
        lambda arrays: function(*eqx.combine(arrays, rest)),
        mesh=mesh,
        in_specs=(jax.tree.map(spec_of, arrays),),
        out_specs=PartitionSpec(*axes),
        axis_names=set(mesh.explicit_axes),
        check_vma=not named,  # That check takes the name of a `vmap` for one of the mesh.
    )(arrays)


def _alike(arrays: Any) -> Any:
    """A `vmap` over an explicit axis fails where arrays that it maps meet others, or NumPy's."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return arrays
    whole = NamedSharding(mesh, PartitionSpec())
    arrays = jax.tree.map(
        lambda a: jax.sharding.reshard(a, whole) if jax.typeof(a).sharding.mesh.empty else a, arrays
    )
    return vary_with(arrays, arrays)


def along_first(function: Callable, arrays: list[jax.Array], names: Any) -> Any:
    """For a `vmap` over these axes of the mesh, if any. The first axis of an array may be 1."""
    if not names:
        return function(*arrays)
    mesh = next(s.mesh for s in (jax.typeof(a).sharding for a in arrays) if not s.mesh.empty)
    specs = tuple(PartitionSpec(None if len(a) == 1 else names) for a in arrays)
    arrays = [
        jax.sharding.reshard(a, NamedSharding(mesh, s)) for a, s in zip(arrays, specs, strict=True)
    ]
    return jax.shard_map(
        lambda *arrays: function(*vary_with(arrays, arrays)),
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(names),
        axis_names=set(names if isinstance(names, tuple) else [names]),
    )(*arrays)
