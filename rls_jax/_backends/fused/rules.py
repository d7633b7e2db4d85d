"""What each of JAX's primitives does to arrays of scalars.

A rule takes the operands, the primitive's parameters and the `dtype` of its result. It returns the
result's entries in order, in any shape.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import elementary, indexing
from .complex_numbers import Complex, Scalar, convert, select
from .elementary import maximum, minimum
from .graph import Node, UnsupportedError, where


def _each(function: Callable, *names: str) -> Callable:
    """The rule that applies `function` to every entry, with these of the parameters."""

    def rule(*arrays: np.ndarray, **params: Any) -> Any:
        given = [params[name] for name in names]
        bound = (lambda *a: function(*a, *given)) if given else function
        return np.frompyfunc(bound, len(arrays), 1)(*arrays)

    return rule


def _multiply(a: Any, b: Any, dtype: np.dtype) -> Scalar:
    return convert(a, dtype) * convert(b, dtype)


def _divide(a: Any, b: Any) -> Scalar:
    if isinstance(a, Complex) or a.dtype.kind == "f":
        return a / b
    # These two would trap. The results are XLA's.
    ones = ~b.like(0)
    negates = b.equals(ones) & (ones < 0)
    quotient = a / where(b.equals(0) | negates, 1, b)
    return where(b.equals(0), ones, where(negates, -a, quotient))


def _remainder(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        raise UnsupportedError("it has no rule for `rem` of floats")
    return a - b * _divide(a, b)


def _integer_power(a: Any, exponent: int) -> Scalar:
    if exponent < 1:
        return _divide(a.like(1), _integer_power(a, -exponent)) if exponent else a.like(1)
    if exponent == 1:
        return a
    root = _integer_power(a, exponent // 2)
    return root * root * a if exponent % 2 else root * root


def _select_n(which: Node, first: Scalar, *others: Scalar) -> Scalar:
    for number, case in enumerate(others, 1):
        first = select(which if which.dtype == bool else which >= number, case, first)
    return first


def _round(a: Node, method: Any) -> Node:
    even = method == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return a.apply("rint") if even else elementary.round_half_away(a)


def _rows(a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """A matrix that has these axes in its rows."""
    rest = [axis for axis in range(a.ndim) if axis not in axes]
    count = math.prod(a.shape[axis] for axis in rest)
    return a.transpose(*rest, *axes).reshape(count, a.size // count)


def _reduction(combine: Callable) -> Callable:
    return lambda a, axes, **_: [functools.reduce(combine, row) for row in _rows(a, axes)]


def _cumulative(combine: Callable) -> Callable:
    def rule(a: np.ndarray, axis: int, reverse: bool, **_: Any) -> np.ndarray:
        turn = functools.partial(np.flip, axis=axis if reverse else ())
        return turn(np.frompyfunc(combine, 2, 1).accumulate(turn(a), axis))

    return rule


def _best(is_better: Callable) -> Callable:
    """`argmax` or `argmin`, in which the first NaN wins."""

    def rule(a: np.ndarray, axes: Sequence[int], dtype: np.dtype, **_: Any) -> list[Node]:
        def of_row(best: Node, *others: Node) -> Node:
            index = best.graph.constant(0, dtype)
            for place, value in enumerate(others, 1):
                wins = is_better(value, best) | (value.differs(value) & best.equals(best))
                best, index = where(wins, value, best), where(wins, place, index)
            return index

        return list(itertools.starmap(of_row, _rows(a, axes)))

    return rule


def _dot_general(
    a: np.ndarray, b: np.ndarray, dimension_numbers: Any, dtype: np.dtype, **_: Any
) -> list[Scalar]:
    def batches(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        groups = batch, free, summed
        shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
        x = x.transpose(*batch, *free, *summed).reshape(shape)
        return np.frompyfunc(lambda entry: convert(entry, dtype), 1, 1)(x)

    left, right = map(batches, (a, b), *dimension_numbers)
    pairs = (p for rows in zip(left, right, strict=True) for p in itertools.product(*rows))
    return [functools.reduce(operator.add, u * v) for u, v in pairs]


def _shift_right(a: Node, by: Node) -> Node:
    signed, last = f"i{a.dtype.itemsize}", 8 * a.dtype.itemsize - 1
    by = where((by < 0) | (by > last), last, by)
    return (a.view(signed) >> by.view(signed)).view(a.dtype)


def _bitcast(a: Node, dtype: np.dtype) -> Node:
    if a.dtype.itemsize != dtype.itemsize:
        raise UnsupportedError("it has no rule for `bitcast_convert_type` to another width")
    return a.view(dtype)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


_UNCHANGED = "copy squeeze stop_gradient name pvary reshard sharding_constraint rls_batched_like"

_MOVES: dict[str, Callable] = {
    **dict.fromkeys(_UNCHANGED.split(), lambda a, *_, **__: a),
    "optimization_barrier": lambda *arrays, **_: arrays,
    "reshape": lambda a, dimensions, **_: a if dimensions is None else a.transpose(dimensions),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "rev": lambda a, dimensions, **_: np.flip(a, dimensions),
    "tile": lambda a, reps, **_: np.tile(a, reps),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis, **_: np.stack(arrays, axis),
    "unstack": lambda a, axis, **_: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "slice": _slice,
    "broadcast_in_dim": indexing.broadcast_in_dim,
    "pad": indexing.pad,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": functools.partial(indexing.scatter, lambda _, new: new),
    "select_n": _each(_select_n),
}

_REAL_OR_COMPLEX: dict[str, Callable] = {
    "add": _each(operator.add),
    "add_any": _each(operator.add),
    "sub": _each(operator.sub),
    "mul": _each(_multiply, "dtype"),
    "div": _each(_divide),
    "neg": _each(operator.neg),
    "abs": _each(abs),
    "sign": _each(lambda a: a.sign() if isinstance(a, Complex) else elementary.sign(a)),
    "square": _each(lambda a: a * a),
    "one_minus_square": _each(lambda a: (a.like(1) + a) * (a.like(1) - a)),
    "integer_pow": _each(_integer_power, "y"),
    "eq": _each(lambda a, b: a.equals(b)),
    "ne": _each(lambda a, b: a.differs(b)),
    "convert_element_type": _each(convert, "dtype"),
    "complex": _each(Complex),
    "real": _each(lambda a: a.real),
    "imag": _each(lambda a: a.imag),
    "conj": _each(lambda a, dtype: Complex.conjugate(convert(a, dtype)), "dtype"),
    "dot_general": _dot_general,
    "reduce_sum": _reduction(operator.add),
    "reduce_prod": _reduction(operator.mul),
    "cumsum": _cumulative(operator.add),
    "rls_running_sum": functools.partial(_cumulative(operator.add), axis=-1),
    "cumprod": _cumulative(operator.mul),
    "scatter-add": functools.partial(indexing.scatter, operator.add),
    "scatter-sub": functools.partial(indexing.scatter, operator.sub),
    "scatter-mul": functools.partial(indexing.scatter, operator.mul),
}

_REAL: dict[str, Callable] = {
    **{name: _each(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "xor")},
    "and": _each(operator.and_),
    "or": _each(operator.or_),
    "not": _each(operator.invert),
    "shift_right_arithmetic": _each(_shift_right),
    "bitcast_convert_type": _each(_bitcast, "dtype"),
    "rem": _each(_remainder),
    "max": _each(maximum),
    "min": _each(minimum),
    "clamp": _each(lambda low, a, high: minimum(maximum(a, low), high)),
    "floor": _each(lambda a: a.apply("floor")),
    "ceil": _each(lambda a: -(-a).apply("floor")),
    "round": _each(_round, "rounding_method"),
    "sqrt": _each(lambda a: a.apply("sqrt")),
    "rsqrt": _each(lambda a: 1 / a.apply("sqrt")),
    "polynomial": _each(lambda a, *coefficients: elementary.polynomial(a, coefficients)),
    "fmuladd": _each(lambda a, b, c: a * b + c),
    "log2": _each(lambda a: elementary.log(a) / math.log(2)),
    "pow": _each(elementary.power),
    "exp2": _each(lambda a: elementary.power(a.like(2), a)),
    **{
        name: _each(getattr(elementary, name))
        for name in ("is_finite", "exp", "expm1", "log", "log1p", "tanh", "logistic", "erf", "erfc")
    },
    "reduce_max": _reduction(maximum),
    "reduce_min": _reduction(minimum),
    "reduce_and": _reduction(operator.and_),
    "reduce_or": _reduction(operator.or_),
    "cummax": _cumulative(maximum),
    "cummin": _cumulative(minimum),
    "argmax": _best(operator.gt),
    "argmin": _best(operator.lt),
}

RULES = _MOVES | _REAL_OR_COMPLEX | _REAL
# The result, where there are no terms.
IDENTITIES = {"dot_general": 0, "reduce_sum": 0, "reduce_prod": 1, "reduce_and": 1, "reduce_or": 0}


def find(name: str, dtypes: Sequence[np.dtype]) -> Callable:
    if name not in RULES:
        raise UnsupportedError(f"it has no rule for `{name}`")
    if name in _REAL and any(dtype.kind == "c" for dtype in dtypes):
        raise UnsupportedError(f"it has no rule for `{name}` of complex numbers")
    return RULES[name]
