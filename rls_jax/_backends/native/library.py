"""Loading the compiled kernels, and saying why when that cannot be done."""

import ctypes
import functools
import importlib.resources
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jaxlib

from ... import _machine

SOLVE, FIT_WINDOWS, FUSED = TARGETS = "rls_jax_solve", "rls_jax_fit_windows", "rls_jax_fused"
_REINSTALL = "Install rls-jax again on a machine with GCC or Clang."
_TOO_WIDE = (
    "the CPU kernels were built for wider instructions than this processor has, or than "
    "RLS_JAX_INSTRUCTION_SET allows. To build them for every processor, install rls-jax again with "
    "`pip install --no-cache-dir --force-reinstall -C cmake.define.RLS_HOST_ONLY=OFF`."
)


class Layout(NamedTuple):
    """A kernel's number, and the order in which it takes its buffers and settings."""

    kind: int
    inputs: list[str]
    settings: list[str]
    outputs: list[str]
    for_horizon: list[str]  # Those buffers that only a filter with a horizon has.


class Library(NamedTuple):
    instruction_set: str | None
    failure: str = ""
    layouts: Mapping[str, Layout] = {}
    functions: Any = None


def native_instruction_set() -> str | None:
    """What the CPU kernels use here: "avx512", "avx2" or "baseline". None if there are none.

    Example:
        ```python
        backend = "native" if rls.native_instruction_set() else "scan"
        ```
    """
    return load().instruction_set


@functools.cache
def load() -> Library:
    built = importlib.resources.files(__package__) / "libkernels.so"
    path = os.environ.get("RLS_JAX_KERNELS") or str(built)
    if not os.path.exists(path):
        return Library(None, f"the CPU kernels were not built. {_REINSTALL}")
    try:
        library = ctypes.CDLL(path)
        library.rls_jax_instruction_set.restype = ctypes.c_char_p
        if (name := library.rls_jax_instruction_set()) is None:
            return Library(None, _TOO_WIDE)
        library.rls_jax_use_cores(_machine.cores())
        for target in TARGETS:
            _register(target, jax.ffi.pycapsule(getattr(library, target)))
            jax.ffi.register_ffi_target_as_batch_partitionable(target)
        library.rls_jax_layouts.restype = ctypes.c_char_p
        layouts = _parse(library.rls_jax_layouts().decode())
    except (OSError, AttributeError, RuntimeError) as error:
        return Library(None, f"the CPU kernels do not load ({error}). {_REINSTALL}")
    return Library(name.decode(), layouts=layouts, functions=library)


def add_kernel(key: int, address: int) -> None:
    """Tell the runtime where a fused kernel is."""
    load().functions.rls_jax_add_kernel(ctypes.c_int64(key), ctypes.c_void_p(address))


def use_linker(linker: Any) -> None:
    """Tell it what to call for a fused kernel that it has not been told of."""
    if not load().failure:
        load().functions.rls_jax_use_linker(linker)


def _parse(description: str) -> dict[str, Layout]:
    lines = (line.split(";") for line in description.splitlines())
    return {name: Layout(kind, *map(str.split, lists)) for kind, (name, *lists) in enumerate(lines)}


def _register(target: str, handler: Any) -> None:
    """At once, if jaxlib allows it, and without starting a back end.

    The public way waits for the back end. Should XLA then refuse the handler, for being built
    against another version, all of JAX would fail with it.
    """
    at_once = getattr(getattr(jaxlib, "_jax", None), "register_custom_call_target", None)
    (at_once or jax.ffi.register_ffi_target)(target, handler, "cpu", api_version=1)
