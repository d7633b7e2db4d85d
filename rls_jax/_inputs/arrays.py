"""From lists, frames, masked arrays and the like to plain arrays, with NaN for what is missing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _machine
from .._math import DType

Data = jax.Array | np.ndarray

_USUAL = frozenset(map(np.dtype, "fdFD"))


def as_array(name: str, value: Any) -> Data:
    """An array of numbers that JAX accepts. It stays where it is, on a device or not."""
    if isinstance(value, jax.Array) or (type(value) is np.ndarray and value.dtype in _USUAL):
        return value
    if value is None:
        hint = " To predict without learning, pass NaN for each sample." if name == "d" else ""
        raise TypeError(f"`{name}` is None, but it must be an array over time.{hint}")
    if isinstance(value, list | tuple) and _holds_tracers(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        numbers = _numbers(name, value.data)
        return np.where(np.ma.getmaskarray(value), np.nan, numbers)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, [*value[:1], *value[-1:]])):
        return np.stack([as_array(name, row) for row in value])
    return _numbers(name, value)


def readable(array: Data) -> Any:
    """For a check: as NumPy's if that copies nothing, and otherwise left on its device."""
    on_device = isinstance(array, jax.Array) and not _machine.is_on_cpu(array)
    return array if on_device else np.asarray(array)


def _holds_tracers(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"The rows of `{name}` differ in length. Pad the shorter channels with NaN."
        ) from error
    if array.dtype == object:
        array = _from_objects(name, array)
    if array.dtype.kind in "US":
        raise _not_numbers(name, "text")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool) or (
        array.dtype.kind == "m"
    ):
        raise _not_numbers(name, f"values of type {array.dtype}")
    if array.dtype.kind in "iu" and array.itemsize > 4:
        # Without x64 JAX would wrap these around to 32 bits.
        return array.astype(float)
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    """Frames with nulls or with mixed columns, and lists that hold None, arrive as objects."""

    def number(item: Any) -> complex:
        if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
            return np.nan
        if isinstance(item, str | bytes):
            raise _not_numbers(name, f"text, such as {item!r}")
        try:
            return complex(item)
        except TypeError:
            raise _not_numbers(name, f"values of type {type(item).__name__}") from None

    numbers = np.array([number(item) for item in array.flat], complex).reshape(array.shape)
    return numbers if any(map(np.iscomplexobj, array.flat)) else numbers.real


def _not_numbers(name: str, found: str) -> TypeError:
    return TypeError(
        f"`{name}` must hold numbers, but it holds {found}. Select the numeric columns, or convert "
        "the values to floats, with NaN for the missing ones."
    )


def working_dtype(*arrays: Any) -> DType:
    """The widest floating-point type among the arrays, within JAX's x64 setting."""
    inexact = [np.dtype(a.dtype) for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact)]
    wide = not inexact or any(jnp.finfo(dtype).bits > 32 for dtype in inexact)
    if any(dtype.kind == "c" for dtype in inexact):
        return jax.dtypes.canonicalize_dtype(np.complex128 if wide else np.complex64)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def narrowed(array: Data) -> Data:
    """The array in a type that JAX keeps. What overflows becomes infinite, and is refused."""
    if isinstance(array, jax.Array) or array.dtype == np.float32:
        return array
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
