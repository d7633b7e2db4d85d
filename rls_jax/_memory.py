"""Refusing work that cannot fit in memory before anything is allocated."""

import math
import os
from typing import Any

import jax

from . import _machine

LIMIT_VARIABLE = "RLS_JAX_MEMORY_LIMIT_GB"


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the limit."""


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def limit() -> float:
    """The bytes that one process may use: what it is allowed, unless the user says otherwise."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ValueError(f"{LIMIT_VARIABLE} must be a number, not {setting!r}.") from None
    return min(_machine.memory(), _machine.address_space())


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size > 1e11 else f"{size / 1e9:.3g} GB"


def require(needed: float, what: str, remedy: str) -> None:
    if needed > limit():
        how = f"set the environment variable {LIMIT_VARIABLE}"
        how = "see `ulimit -v`" if limit() == _machine.address_space() else how
        raise TooLargeError(
            f"{what} needs about {_gigabytes(needed)} of memory, and the limit is "
            f"{_gigabytes(limit())}. {remedy} To raise the limit, {how}."
        )
