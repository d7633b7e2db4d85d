"""A kernel on an NVIDIA GPU, with a channel in each thread. XLA launches its PTX.

Its arguments are the operands and then the results. In each the channels come last, so that the
threads of a warp read neighbouring addresses.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problem import widen
from .graph import Node
from .ir import Builder, Place, Rows
from .loops import Buffer

WARP = 32
# The driver translates this for any later GPU.
_ARCHITECTURE = "sm_70", "+ptx70"
# Subnormal numbers count as zero, as on a CPU. That spares each division three instructions.
_FLUSHING = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'
# What a kernel needs of the device. The division and the root are XLA's own, to 2 ulp: the exact
# ones branch, which keeps the compiler from overlapping them.
DEVICE_FUNCTIONS = """
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define internal i32 @warp() alwaysinline {
  %r = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  ret i32 %r
}
define internal i32 @thread() alwaysinline {
  %r = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  ret i32 %r
}
define internal float @div(float %a, float %b) alwaysinline {
  %r = call float asm "div.full.ftz.f32 $0, $1, $2;", "=f,f,f"(float %a, float %b) memory(none)
  ret float %r
}
define internal float @sqrt(float %a) alwaysinline {
  %r = call float asm "sqrt.approx.ftz.f32 $0, $1;", "=f,f"(float %a) memory(none)
  ret float %r
}
define internal void @prefetch(ptr %p) alwaysinline {
  call void asm sideeffect "prefetch.L1 [$0];", "l"(ptr %p)
  ret void
}
"""


class _Threads(Builder):
    def __init__(
        self, channels: int, operands: dict[Buffer, Any], results: dict[Buffer, Any]
    ) -> None:
        super().__init__(1)
        self.channels, self.operands, self.arrays = channels, operands, operands | results
        self.variables: list[str] = []
        self.warp, self.thread = (
            self.value(f"zext i32 {self.value(f'call i32 @{name}()')} to i64")
            for name in ("warp", "thread")
        )
        self.channel = self.index("add", self.index("mul", self.warp, WARP), self.thread)
        beyond = self.index("icmp sge", self.channel, channels)
        self.lines += [f"br i1 {beyond}, label %idle, label %work", "idle:", "ret void", "work:"]
        self._block = "work"

    def variable(self, dtype: np.dtype) -> Place:
        name = f"%variable{len(self.variables)}"
        self.variables.append(f"{name} = alloca i{8 * dtype.itemsize}")
        return Place(name)

    def temporary(self, dtype: np.dtype, count: int) -> Rows:
        buffer, warps = ("temporary", len(self.arrays)), -(-self.channels // WARP)
        self.arrays[buffer] = jax.ShapeDtypeStruct((warps, count, WARP), dtype)
        first = self.index("add", self.index("mul", self.warp, count * WARP), self.thread)
        pointer = self.address(_name(buffer), self.index("mul", first, dtype.itemsize))
        return Rows(pointer, WARP * dtype.itemsize)

    def reading(self, buffer: Buffer, start: Any, count: Any, most: int) -> Rows:
        columns, size = self.arrays[buffer].shape[1], self.arrays[buffer].dtype.itemsize
        column = 0 if columns == 1 else self.index("mul", self.channel, size)
        return self.after(Rows(self.address(_name(buffer), column), columns * size), start, 1)

    @contextlib.contextmanager
    def writing(self, buffer: Buffer, start: Any, count: Any, most: int) -> Iterator[Rows]:
        yield self.reading(buffer, start, count, most)

    def prefetch(self, places: Sequence[Place]) -> None:
        for place in places:
            self.lines.append(
                f"call void @prefetch(ptr {self.address(place.pointer, place.offset)})"
            )

    def operation(self, node: Node, *values: str) -> str:
        if node.op in ("div", "sqrt") and node.dtype == np.float32:
            return self.value(f"call float @{node.op}({', '.join(f'float {v}' for v in values)})")
        return super().operation(node, *values)

    def function(self) -> str:
        arguments = ", ".join(
            f"ptr noalias {'readonly ' * (buffer in self.operands)}align 16 {_name(buffer)}"
            for buffer in self.arrays
        )
        head = f"define ptx_kernel void @kernel({arguments}) {_FLUSHING} {{"
        return "\n".join(
            [head, "entry:", *self.variables, *self.lines, "ret void", "}", *self.declarations]
        )


def _name(buffer: Buffer) -> str:
    return "%{}{}".format(*buffer)


def call(
    write: Callable[[Builder], None],
    operands: Mapping[Buffer, Array],
    results: Mapping[Buffer, jax.ShapeDtypeStruct],
    samples: int,
) -> list[Array]:
    """Each array is `[*channels, count]`. An operand's channel axes may be 1."""
    channels = next(iter(results.values())).shape[:-1]

    def channels_last(a: Array) -> Array:
        a = a if math.prod(a.shape[:-1]) == 1 else widen(a, channels)
        count = math.prod(a.shape[:-1])
        return (jnp.stack([a.real, a.imag], -1) if jnp.iscomplexobj(a) else a).reshape(count, -1).T

    def channels_first(a: Array, like: Any) -> Array:
        a = jax.lax.complex(a[::2], a[1::2]) if like.dtype.kind == "c" else a
        return a.T.reshape(like.shape)

    given = {buffer: channels_last(a) for buffer, a in operands.items()}
    shapes = {buffer: jax.eval_shape(channels_last, like) for buffer, like in results.items()}
    code = _Threads(math.prod(channels), given, shapes)
    write(code)
    written = list(code.arrays.values())[len(given) :]
    found = launch(code.function(), list(given.values()), written, -(-code.channels // WARP))
    return list(map(channels_first, found, results.values()))


def launch(function: str, operands: list[Array], results: list, warps: int) -> Sequence[Array]:
    grid = {"grid_x": warps, "grid_y": 1, "grid_z": 1, "block_x": WARP, "block_y": 1, "block_z": 1}
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results, custom_call_api_version=4)(
        *operands,
        name="kernel",
        kernel_type="ptx",
        kernel_data=to_ptx(function),
        **{name: np.int32(n) for name, n in (grid | {"shared_mem_bytes": 0}).items()},
    )


@functools.lru_cache(64)
def to_ptx(function: str) -> str:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = llvm.parse_assembly(DEVICE_FUNCTIONS + function, llvm.create_context())
    module.triple = "nvptx64-nvidia-cuda"
    machine = llvm.Target.from_triple(module.triple).create_target_machine(*_ARCHITECTURE, opt=2)
    module.data_layout = str(machine.target_data)
    # The variables become registers. All else is for the driver's own compiler to optimize.
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_assembly(module)
