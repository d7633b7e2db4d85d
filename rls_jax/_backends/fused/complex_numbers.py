"""A complex number as two nodes."""

import dataclasses
from typing import Any

import numpy as np

from . import elementary
from .graph import Node, where


@dataclasses.dataclass(frozen=True, slots=True)
class Complex:
    real: Node
    imag: Node

    def like(self, value: float) -> "Complex":
        return Complex(self.real.like(value), self.real.like(0))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: "Complex") -> "Complex":
        """Smith's method (1962), which forms no square that could leave the range."""
        flat = abs(other.real) >= abs(other.imag)
        large, small = where(flat, other.real, other.imag), where(flat, other.imag, other.real)
        ratio = where(small.equals(0), 0, small / large)
        cosine, sine = where(flat, 1, ratio), where(flat, ratio, 1)
        size, turned = large + small * ratio, self * Complex(cosine, -sine)
        return Complex(turned.real / size, turned.imag / size)

    def __abs__(self) -> Node:
        a, b = abs(self.real), abs(self.imag)
        large, small = elementary.maximum(a, b), elementary.minimum(a, b)
        ratio = where(small.equals(large), 1, small / large)
        size = large * (1 + ratio * ratio).apply("sqrt")
        return where(a.equals(np.inf) | b.equals(np.inf), np.inf, size)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def sign(self) -> "Complex":
        size = where(abs(self).equals(0), 1, abs(self))
        return Complex(self.real / size, self.imag / size)

    def equals(self, other: "Complex") -> Node:
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    def differs(self, other: "Complex") -> Node:
        return ~self.equals(other)


Scalar = Node | Complex


def select(condition: Node, chosen: Any, otherwise: Any) -> Scalar:
    if type(chosen) is Node:
        return condition.graph.select(condition, chosen, otherwise)
    return Complex(
        where(condition, chosen.real, otherwise.real), where(condition, chosen.imag, otherwise.imag)
    )


def convert(a: Scalar, dtype: np.dtype) -> Any:
    if dtype.kind == "c":
        real = np.finfo(dtype).dtype
        if isinstance(a, Complex):
            return Complex(a.real.astype(real), a.imag.astype(real))
        return Complex(a.astype(real), a.graph.constant(0, real))
    if isinstance(a, Complex):
        return a.differs(a.like(0)) if dtype.kind == "b" else a.real.astype(dtype)
    return a.astype(dtype)
