"""A jaxpr with small static shapes as scalar operations. Each array becomes one of nodes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from . import rules
from .complex_numbers import Complex
from .graph import Graph, Node, UnsupportedError

Arrays = Sequence[np.ndarray]


def scalar_type(dtype: Any) -> np.dtype:
    """That of the nodes of an array of this type."""
    if not (isinstance(dtype, np.dtype) and dtype.char in "?bBhHiIlLqQfdFD"):
        raise UnsupportedError(f"it has no numbers of type {dtype}")
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def _array(graph: Graph, like: Any, make: Callable[[np.dtype], list[Node]]) -> np.ndarray:
    graph.require_room(math.prod(like.shape))
    nodes: list = make(scalar_type(like.dtype))
    entries = list(map(Complex, nodes[::2], nodes[1::2])) if like.dtype.kind == "c" else nodes
    return np.array(entries, object).reshape(like.shape)


def inputs(graph: Graph, like: Any) -> np.ndarray:
    def make(real: np.dtype) -> list[Node]:
        count = math.prod(like.shape) * like.dtype.itemsize // real.itemsize
        return [graph.input(real) for _ in range(count)]

    return _array(graph, like, make)


def constants(graph: Graph, values: Any, like: Any) -> np.ndarray:
    def make(real: np.dtype) -> list[Node]:
        array = np.full(like.shape, np.asarray(values), like.dtype)
        return [graph.constant(value, real) for value in array.ravel().view(real)]

    return _array(graph, like, make)


def nodes_of(array: np.ndarray) -> list[Node]:
    """In the order of the array's memory."""
    return [n for a in array.flat for n in ((a.real, a.imag) if isinstance(a, Complex) else (a,))]


@np.errstate(all="ignore")
def unroll(graph: Graph, jaxpr: Any, arguments: Arrays) -> list[np.ndarray]:
    consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    known = [constants(graph, a, v.aval) for a, v in zip(consts, jaxpr.constvars, strict=True)]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *arguments], strict=True))

    def read(v: Any) -> np.ndarray:
        return constants(graph, v.val, v.aval) if isinstance(v, Literal) else values[v]

    for equation in jaxpr.eqns:
        for v in equation.outvars:
            scalar_type(v.aval.dtype)
            graph.require_room(v.aval.size)
        results = _apply(graph, equation, [read(v) for v in equation.invars])
        for v, result in zip(equation.outvars, results, strict=True):
            values[v] = np.asarray(result, object).reshape(v.aval.shape)
    return [read(v) for v in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, operands: Arrays) -> Sequence:
    name, shapes = equation.primitive.name, [v.aval for v in equation.outvars]
    if name in _WITH_GRAPH:
        return _WITH_GRAPH[name](graph, shapes, *operands, **equation.params)
    rule = rules.find(name, [v.aval.dtype for v in equation.invars])
    if not any(like.size for like in shapes):
        return [[] for _ in shapes]
    if name.startswith(("reduce_", "dot_")) and not operands[0].size:
        if name not in rules.IDENTITIES:
            raise UnsupportedError(f"it has no rule for `{name}` of an empty array")
        return [constants(graph, rules.IDENTITIES[name], shapes[0])]
    result = rule(*operands, **equation.params | {"dtype": shapes[0].dtype})
    return result if equation.primitive.multiple_results else [result]


def _call(graph: Graph, _: list, *operands: np.ndarray, **params: Any) -> Sequence:
    jaxpr = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
    return unroll(graph, jaxpr, operands)


def _cond(graph: Graph, _: list, index: Any, *operands: Any, branches: Any, **__: Any) -> Sequence:
    if (known := index.item().value) is not None:
        return unroll(graph, branches[known], operands)
    # The channels of a register may differ, so all branches run, as they do under `vmap`.
    cases = zip(*(unroll(graph, branch, operands) for branch in branches), strict=True)
    return [rules.RULES["select_n"](index, *results) for results in cases]


def _scan(
    graph: Graph, shapes: list, *operands: Any, jaxpr: Any, length: int, reverse: bool, **_: Any
) -> Sequence:
    graph.require_room(length)
    # JAX's versions count the operands in different ways. A series has one axis more than a sample.
    carried = sum(a.ndim == b.ndim for a, b in zip(shapes, jaxpr.out_avals, strict=True))
    whole = sum(a.ndim == b.ndim for a, b in zip(operands, jaxpr.in_avals, strict=True))
    fixed, carry = operands[: whole - carried], list(operands[whole - carried : whole])
    series = [np.empty(like.shape, object) for like in shapes[carried:]]
    for time in range(length)[:: -1 if reverse else 1]:
        results = unroll(graph, jaxpr, [*fixed, *carry, *(a[time, ...] for a in operands[whole:])])
        carry = results[:carried]
        for stacked, result in zip(series, results[carried:], strict=True):
            stacked[time, ...] = result
    return [*carry, *series]


def _while(graph: Graph, shapes: list, *operands: Any, **params: Any) -> Sequence:
    tested, carry = params["cond_nconsts"], list(operands[-len(shapes) :])
    test = functools.partial(unroll, graph, params["cond_jaxpr"])
    while goes_on := test([*operands[:tested], *carry])[0].item().value:
        carry = unroll(graph, params["body_jaxpr"], [*operands[tested : -len(shapes)], *carry])
    if goes_on is None:
        raise UnsupportedError("it cannot unroll a `while` loop whose end depends on the data")
    return carry


def _iota(graph: Graph, shapes: list, dimension: int, **_: Any) -> Sequence:
    return [constants(graph, np.indices(shapes[0].shape, sparse=True)[dimension], shapes[0])]


def _platform_index(graph: Graph, shapes: list, platforms: Sequence, **_: Any) -> Sequence:
    """On any device a kernel is scalar code, as the branch for a CPU is, and calls no library."""
    for number, names in enumerate(platforms):
        if names is None or "cpu" in names:
            return [constants(graph, number, shapes[0])]
    raise UnsupportedError("its `platform_dependent` has no branch for a CPU")


_CALLS = "jit closed_call custom_jvp_call custom_vjp_call custom_vmap_call remat2"
_WITH_GRAPH: dict[str, Callable] = {
    **dict.fromkeys(_CALLS.split(), _call),
    **dict.fromkeys(("empty", "empty2"), lambda g, shapes, **_: [constants(g, 0, shapes[0])]),
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    "iota": _iota,
    "platform_index": _platform_index,
}
