"""A kernel on a CPU, with a channel in each SIMD lane. runtime/fused.h calls it.

Its arguments are where each array begins for each lane, a function that moves a stretch of an
array between there and the kernel's own memory, and that memory, in which the lanes come last.
"""

import base64
import contextlib
import ctypes
import functools
import hashlib
import math
import platform
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ... import _machine
from ..native import ffi, library
from .ir import Builder, Place, Rows
from .loops import Buffer
from .unroll import scalar_type

# The bytes of a register, and what LLVM calls the instructions beyond x86-64-v2. Its tuning for
# that level would split each load and store of 32 bytes in two.
_AVX = "+fma,-slow-unaligned-mem-32"
_INSTRUCTION_SETS = {
    "avx512": (64, f"+avx512f,+avx512dq,+avx512bw,+avx512vl,{_AVX}"),
    "avx2": (32, f"+avx2,{_AVX}"),
    "baseline": (16, ""),
}
_ALIGNMENT = 64
_linking = threading.Lock()


class _Lanes(Builder):
    def __init__(self, lanes: int, arrays: Mapping[Buffer, Any]) -> None:
        super().__init__(lanes)
        self.arrays, self.memory = arrays, 0
        self.numbers = {buffer: number for number, buffer in enumerate(arrays)}
        if library.load().instruction_set == "avx2":
            # LLVM would make a masked store of a selection, which takes AMD's processors very long.
            self.store_instruction = "store volatile"

    def _allocate(self, size: int) -> int:
        alignment = min(size & -size, _ALIGNMENT)
        start = -(-self.memory // alignment) * alignment
        self.memory = start + size
        return start

    def variable(self, dtype: np.dtype) -> Place:
        return Place("%memory", self._allocate(self.lanes * dtype.itemsize))

    def temporary(self, dtype: np.dtype, count: int) -> Rows:
        pitch = self.lanes * dtype.itemsize
        return Rows(self.address("%memory", self._allocate(count * pitch)), pitch)

    def _starts(self, buffer: Buffer) -> str:
        return self.address("%starts", 8 * self.lanes * self.numbers[buffer])

    def _in_place(self, buffer: Buffer, start: Any) -> Rows:
        first = self.value(f"load ptr, ptr {self._starts(buffer)}")
        return self.after(
            Rows(first, scalar_type(self.arrays[buffer].dtype).itemsize, True), start, 1
        )

    def _move(self, buffer: Buffer, rows: Rows, start: Any, count: Any, outward: bool) -> None:
        numbers = self.lanes, rows.pitch // self.lanes, start, count, int(outward)
        arguments = ", ".join(f"i64 {n}" for n in numbers)
        self.lines.append(
            f"call void %move(ptr {self._starts(buffer)}, ptr {rows.pointer}, {arguments})"
        )

    def reading(self, buffer: Buffer, start: Any, count: Any, most: int) -> Rows:
        array = self.arrays[buffer]
        if self.lanes == 1 or math.prod(array.shape[:-1]) == 1:
            return self._in_place(buffer, start)
        rows = self.temporary(scalar_type(array.dtype), most)
        self._move(buffer, rows, start, count, False)
        return rows

    @contextlib.contextmanager
    def writing(self, buffer: Buffer, start: Any, count: Any, most: int) -> Iterator[Rows]:
        if self.lanes == 1:
            yield self._in_place(buffer, start)
            return
        rows = self.temporary(scalar_type(self.arrays[buffer].dtype), most)
        yield rows
        self._move(buffer, rows, start, count, True)


def call(
    write: Callable[[Builder], None],
    operands: Mapping[Buffer, Array],
    results: Mapping[Buffer, jax.ShapeDtypeStruct],
    samples: int,
) -> list[Array]:
    """Each array is `[*channels, count]`. An operand's channel axes may be 1."""
    arrays: dict[Buffer, Any] = {**operands, **results}
    channels = math.prod(next(iter(results.values())).shape[:-1])
    width, features = _INSTRUCTION_SETS[str(library.load().instruction_set)]
    floats = [scalar_type(a.dtype).itemsize for a in arrays.values() if a.dtype.kind in "fc"]
    # A narrow register takes no longer than a wide one, so every core gets channels first.
    lanes = 1 << (-(-channels // _machine.cores()) - 1).bit_length()
    code = _Lanes(min(lanes, width // max(floats, default=4)), arrays)
    write(code)
    key, machine_code = _compile("\n".join(code.lines), "\n".join(code.declarations), features)
    return ffi.call(
        library.FUSED,
        list(operands.values()),
        list(results.values()),
        key=key,
        code=machine_code,
        lanes=code.lanes,
        memory=code.memory,
        operations=code.operations * samples,
    )


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def _target(features: str) -> Any:
    processor = "x86-64-v2" if platform.machine() == "x86_64" else ""
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(
        processor, features, opt=1, reloc="pic", codemodel="small", jit=True
    )


@functools.lru_cache(64)
def _compile(body: str, declarations: str, features: str) -> tuple[int, str]:
    """The kernel's key and its object file. A program holds both, and no address."""
    key = int.from_bytes(hashlib.sha256((features + body).encode()).digest()[:7])
    module = _llvm().parse_assembly(
        f"define void @kernel{key}(ptr %starts, ptr %move, ptr noalias %memory) #0 {{\nentry:\n"
        f"{body}\nret void\n}}\n{declarations}\n"
        # Without that alignment, each spilled register would straddle two cache lines.
        'attributes #0 = { nounwind alignstack=64 "min-legal-vector-width"="512" }',
        _llvm().create_context(),
    )
    module.triple = _llvm().get_process_triple()
    machine_code = base64.b64encode(_target(features).emit_object(module))
    _link(key, machine_code)
    return key, machine_code.decode()


@functools.cache
def _engine() -> Any:
    # Only llvmlite's own memory manager keeps a kernel's constants within reach of its code.
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _target(""), use_lmm=True)


def _link(key: int, machine_code: bytes) -> None:
    with _linking:
        if not _engine().get_function_address(f"kernel{key}"):
            _engine().add_object_file(
                _llvm().ObjectFileRef.from_data(base64.b64decode(machine_code))
            )
            _engine().finalize_object()
        library.add_kernel(key, _engine().get_function_address(f"kernel{key}"))


# The runtime calls this once for a kernel in a program that another process has compiled.
LINKER = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_char_p)(_link)
