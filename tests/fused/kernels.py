"""Plain functions as kernels, and the kernels of a GPU on the CPU."""

import ctypes
import threading

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np

from rls_jax._backends.fused import primitives


def fused_scan(step, fixed, carry, series):
    """All arrays start with one axis of channels."""
    return primitives.scan(step, fixed, carry, series, 1, 10**6, "fused")


def as_kernel(function):
    """It maps the function over the first axis, like `vmap`."""

    def mapped(*arrays):
        series = [jnp.asarray(a)[:, None] for a in arrays]
        _, results = fused_scan(lambda _, c, a: (c, function(*a)), (), jnp.zeros(1), series)
        return jax.tree.map(lambda a: a[:, 0], results)

    return jax.jit(mapped)


# What `gpu.DEVICE_FUNCTIONS` are on a GPU.
HOST_FUNCTIONS = """
@position = global i32 0
define internal i32 @warp() {
  %p = load i32, ptr @position
  %r = udiv i32 %p, 32
  ret i32 %r
}
define internal i32 @thread() {
  %p = load i32, ptr @position
  %r = urem i32 %p, 32
  ret i32 %r
}
define internal float @div(float %a, float %b) {
  %r = fdiv float %a, %b
  ret float %r
}
define internal float @sqrt(float %a) {
  %r = call float @llvm.sqrt.f32(float %a)
  ret float %r
}
define internal void @prefetch(ptr %p) {
  ret void
}
"""
_one_at_a_time = threading.Lock()  # Several devices may share a kernel, and its position.
GUARD = 2**16  # So many bytes around each array read as NaN, and must stay so.


def launch_on_cpu(function, operands, results, warps):
    """In place of `gpu.launch`: one thread at a time, the last first."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    module = llvm.parse_assembly(HOST_FUNCTIONS + function.replace("ptx_kernel ", ""))
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0, jit=True)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()

    def launch(*arrays):
        with _one_at_a_time:
            return threads(*arrays)

    def threads(*arrays):
        likes = [*arrays, *results]
        memory = [np.full(a.size * a.dtype.itemsize + 2 * GUARD, 255, np.uint8) for a in likes]
        views = [
            m[GUARD:-GUARD].view(a.dtype).reshape(a.shape)
            for m, a in zip(memory, likes, strict=True)
        ]
        for view, array in zip(views, arrays, strict=False):
            view[...] = array
        kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(views))(
            engine.get_function_address("kernel")
        )
        position = ctypes.c_int32.from_address(engine.get_global_value_address("position"))
        for thread in reversed(range(32 * warps)):
            position.value = thread
            kernel(*(view.ctypes.data for view in views))
        assert all((m[:GUARD] == 255).all() and (m[-GUARD:] == 255).all() for m in memory)
        for view, array in zip(views, arrays, strict=False):
            np.testing.assert_array_equal(view, array)
        return views[len(arrays) :]

    return jax.pure_callback(launch, results, *operands)
