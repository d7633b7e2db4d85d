"""The foreign call itself, marked so that XLA can split it over the devices that hold the channels.

`jax.ffi.ffi_call` has no way to carry those marks, and without them XLA gathers every channel on
every device.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jaxtyping import Array

from ..problem import widen

_call_p = Primitive("rls_kernel")
_call_p.multiple_results = True


def call(
    target: str, buffers: Sequence[Array], results: Sequence[Any], **attributes: int | str
) -> list[Array]:
    """Buffers and results are `[*channels, count]`. A buffer's channel axes may be 1."""
    return _call_p.bind(
        *buffers, target=target, results=tuple(results), attributes=tuple(attributes.items())
    )


def typed_like(operand: Any, shapes: Sequence[Any]) -> list[Any]:
    """Types with these shapes, which keep what `shard_map` knows of an operand's type."""
    whole = operand.sharding.update(spec=jax.sharding.PartitionSpec())
    return [
        operand.update(shape=s.shape, dtype=s.dtype, weak_type=False, sharding=whole)
        for s in shapes
    ]


def _lower(context: Any, *operands: Any, target: str, results: tuple, attributes: tuple) -> Any:
    channels, marks = results[0].shape[:-1], {}
    if channels and devices(context.module_context.axis_context) > 1:
        if any(aval.shape[:-1] != channels for aval in context.avals_in):

            def widened(*buffers: Array) -> list[Array]:
                """XLA splits all operands alike, so each needs all the channels."""
                return call(target, widen(buffers, channels), results, **dict(attributes))

            return mlir.lower_fun(widened, True)(context, *operands)
        marks = {
            "mhlo.frontend_attributes": ir.DictAttr.get(
                {"num_batch_dims": ir.StringAttr.get(str(len(channels)))}
            ),
            "sdy.sharding_rule": _sharding_rule(channels, context.avals_in, results),
        }
    typed = {name: a if isinstance(a, str) else np.int64(a) for name, a in attributes}
    return jax.ffi.ffi_lowering(target, extra_attributes=marks)(context, *operands, **typed)


def devices(context: Any) -> int:
    """Those over which XLA may yet split the call. Over its own axes, `shard_map` has done so."""
    if hasattr(context, "manual_axes"):
        return math.prod(
            n for name, n in context.mesh.shape.items() if name not in context.manual_axes
        )
    return getattr(context, "num_devices", 1)


def _sharding_rule(channels: tuple[int, ...], buffers: Sequence, results: Sequence) -> Any:
    """The arrays have their channel axes in common, and each has a last axis of its own."""
    names = itertools.chain("ijklmnopqrstuvwxyz", (f"z_{n}" for n in itertools.count(1)))
    sizes = {next(names): n for n in (*channels, *(a.shape[-1] for a in (*buffers, *results)))}
    common, own = list(sizes)[: len(channels)], list(sizes)[len(channels) :]
    arrays = [f"[{', '.join([*common, name])}]" for name in own]
    return ir.Attribute.parse(
        f"#sdy.op_sharding_rule<({', '.join(arrays[: len(buffers)])})"
        f"->({', '.join(arrays[len(buffers) :])}) "
        f"{{{', '.join(f'{name}={n}' for name, n in sizes.items())}}} "
        f"need_replication={{{', '.join(own)}}}, custom>"
    )


_call_p.def_abstract_eval(lambda *avals, results, **_: typed_like(avals[0], results))
mlir.register_lowering(_call_p, _lower, platform="cpu")
