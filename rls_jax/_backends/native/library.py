"""Loading the compiled kernels, and saying why when that cannot be done."""

import ctypes
import functools
import importlib.resources
import os
import re
from pathlib import Path
from typing import NamedTuple

import jax

TARGET = "rls_jax_solve"
_REINSTALL = "Install rls-jax again on a machine with GCC or Clang."


class Library(NamedTuple):
    instruction_set: str | None
    failure: str = ""


def native_instruction_set() -> str | None:
    """What the CPU kernels use here: "avx512", "avx2" or "baseline". None if there are none."""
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
        _check_version(divmod(library.rls_jax_ffi_version(), 1000))
        # Once the back end runs, XLA refuses an unsuitable handler here instead of at its start.
        jax.local_devices(backend="cpu")
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.rls_jax_solve), "cpu")
        jax.ffi.register_ffi_target_as_batch_partitionable(TARGET)
    except (OSError, AttributeError, RuntimeError) as error:
        return Library(None, f"the CPU kernels do not load ({error}). {_REINSTALL}")
    return Library(library.rls_jax_instruction_set().decode())


def _check_version(built: tuple[int, int]) -> None:
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    found = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))
    if found and (built[0] != found[0] or built > found):
        raise RuntimeError(f"they were built for XLA's interface {built}, and jaxlib has {found}")
