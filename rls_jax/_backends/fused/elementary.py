"""Elementary functions as arithmetic, so that they vectorize and need no library on any device."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from .graph import Node, where

# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2 = {4: (0.693359375, -2.1219444005469057e-4), 8: (0.6931471803691238, 1.9082149292705877e-10)}


def _by_precision(x: Node, single: Any, double: Any) -> Any:
    return single if x.dtype.itemsize == 4 else double


def _bits(x: Node) -> Node:
    return x.view(f"i{x.dtype.itemsize}")


def polynomial(x: Node, coefficients: Sequence[Node | float]) -> Node:
    """The constant term comes first."""
    *rest, highest = coefficients
    return functools.reduce(lambda total, c: total * x + c, rest[::-1], x.like(highest))


def is_finite(x: Node) -> Node:
    return abs(x) < np.inf


def maximum(a: Node, b: Any) -> Node:
    a, b = (a.like(b), a) if a.value is not None else (a, a.like(b))
    return where((a < b) | b.differs(b), b, a)


def minimum(a: Node, b: Any) -> Node:
    a, b = (a.like(b), a) if a.value is not None else (a, a.like(b))
    return where((a > b) | b.differs(b), b, a)


def sign(x: Node) -> Node:
    positive = where(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else where(x < 0, -1, positive)


def round_half_away(x: Node) -> Node:
    whole = abs(x).apply("floor")
    return sign(x) * where(abs(x) - whole >= 0.5, whole + 1, whole)


def _reduced(x: Node) -> tuple[Node, Node]:
    """The integer n and the small q for which eˣ = 2ⁿ (1 + q)."""
    # Adding this rounds to an integer, which then stands in the last bits.
    shifter = x.like(1.5 * 2.0 ** np.finfo(x.dtype).nmant)
    shifted = x * (1 / math.log(2)) + shifter
    high, low = _LN2[x.dtype.itemsize]
    rest = x - (shifted - shifter) * high - (shifted - shifter) * low
    series = [1 / math.factorial(n) for n in range(2, _by_precision(x, 8, 14))]
    return _bits(shifted) - _bits(shifter), rest + rest * rest * polynomial(rest, series)


def _two_to(n: Node, dtype: np.dtype) -> Node:
    info = np.finfo(dtype)
    return ((n + (info.maxexp - 1)) << info.nmant).view(dtype)


def exp(x: Node) -> Node:
    limit = _by_precision(x, 110, 750)  # Beyond this the result is 0 or infinite already.
    n, q = _reduced(maximum(minimum(x, limit), -limit))
    # 2ⁿ itself may be out of range where the result is not.
    return (q + 1) * _two_to(n >> 1, x.dtype) * _two_to(n - (n >> 1), x.dtype)


def _bounded_expm1(x: Node) -> Node:
    """For x clipped to ±40."""
    n, q = _reduced(maximum(minimum(x, 40), -40))
    return q * _two_to(n, x.dtype) + (_two_to(n, x.dtype) - 1)


def expm1(x: Node) -> Node:
    return where(x > 39, exp(x), _bounded_expm1(x))


def tanh(x: Node) -> Node:
    excess = _bounded_expm1(x + x)
    return excess / (excess + 2)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def log(x: Node) -> Node:
    info = np.finfo(x.dtype)
    subnormal = x < info.tiny
    bits = _bits(where(subnormal, x * 2.0**info.nmant, x))
    # x = 2ⁿ m with m between √½ and √2, and ln m = 2 artanh((m − 1)/(m + 1)).
    n = (bits - _bits(x.like(0.5**0.5))) >> info.nmant
    m = (bits - (n << info.nmant)).view(x.dtype)
    s = (m - 1) / (m + 1)
    series = polynomial(s * s, [2 / k for k in range(1, _by_precision(x, 10, 22), 2)])
    n = where(subnormal, n - info.nmant, n).astype(np.int32).astype(x.dtype)
    special = where(x < 0, np.nan, where(x.equals(0), -np.inf, x))
    return where((x > 0) & (x < np.inf), n * math.log(2) + s * series, special)


def log1p(x: Node) -> Node:
    total = 1 + x
    lost = (x - (total - 1)) / total  # What the sum has rounded away, to first order.
    return log(total) + where(is_finite(lost), lost, 0)


def power(x: Node, y: Node) -> Node:
    # The product's rounding error is multiplied by its size, so it is formed in float64.
    wide = y.astype(np.float64)
    size = exp(wide * log(abs(x).astype(np.float64))).astype(x.dtype)
    size = where(abs(x).equals(1) & wide.equals(wide), 1, size)
    whole = wide.apply("floor").equals(wide)
    odd = whole & (wide / 2).apply("floor").differs(wide / 2)
    signed = where(odd & (_bits(x) < 0), -size, size)
    signed = where((x < 0) & is_finite(x) & ~whole, np.nan, signed)
    return where(wide.equals(0) | x.equals(1), 1, signed)


@functools.cache
def _erfcx_series(degree: int) -> list[float]:
    """(1 + 2x) exp(x²) erfc(x), for x ≥ 0, is smooth in t = (x − 4)/(x + 4)."""
    chebyshev = np.polynomial.chebyshev
    t = chebyshev.chebpts1(200)
    x = 4 * (1 + t) / (1 - t)
    return list(
        chebyshev.cheb2poly(chebyshev.chebfit(t, (1 + 2 * x) * scipy.special.erfcx(x), degree))
    )


def erfc(x: Node) -> Node:
    size = minimum(abs(x), 30)
    series = polynomial((size - 4) / (size + 4), _erfcx_series(_by_precision(x, 11, 22)))
    tail = exp(-size * size) * (series / (1 + 2 * size))
    return where(x < 0, 2 - tail, tail)


def erf(x: Node) -> Node:
    terms = range(_by_precision(x, 10, 18))
    series = [2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in terms]
    return where(abs(x) < 1, x * polynomial(x * x, series), 1 - erfc(x))
