"""Letting XLA split a kernel call over the devices that hold the channels."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array


def launch_by_shards(call: Callable, buffers: list[Array], results: list) -> Sequence[Array]:
    """Each device runs its own channels. Without this XLA would gather them all on every device."""
    channels = results[0].shape[:-1]

    def partition(mesh: Any, _: Any, result_shapes: Any) -> tuple:
        spec = (*result_shapes[0].sharding.spec, *[None] * len(channels))

        def sharding(shape: tuple[int, ...]) -> NamedSharding:
            axes = (None if n == 1 else axis for n, axis in zip(shape[:-1], spec, strict=False))
            return NamedSharding(mesh, PartitionSpec(*axes))

        shards = [
            jax.ShapeDtypeStruct(sharding(r.shape).shard_shape(r.shape), r.dtype) for r in results
        ]
        return (
            mesh,
            lambda *buffers: tuple(call(list(buffers), shards)),
            tuple(sharding(result.shape) for result in results),
            tuple(sharding(buffer.shape) for buffer in buffers),
        )

    # An axis of channels is one factor in every array that has it. All other axes stay whole.
    factors = [
        [
            f"channel{axis}" if axis < len(channels) and n > 1 else f"whole{i}_{axis}"
            for axis, n in enumerate(array.shape)
        ]
        for i, array in enumerate([*buffers, *results])
    ]
    rule = ", ".join(map(" ".join, factors[: len(buffers)]))
    rule += " -> " + ", ".join(map(" ".join, factors[len(buffers) :]))
    whole = tuple(name for names in factors for name in names if name.startswith("whole"))
    partitioned: Any = custom_partitioning(lambda *buffers: tuple(call(list(buffers), results)))
    partitioned.def_partition(partition, sharding_rule=rule, need_replication_factors=whole)
    return partitioned(*buffers)
