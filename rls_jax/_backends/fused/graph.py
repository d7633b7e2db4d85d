"""Scalar operations, with common terms shared and constants folded.

Every rewrite keeps NaN and infinity, since a run's `status` relies on their spreading.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

BOOL = np.dtype(bool)

# What the back ends implement. All else is made of these, and of "select" and the conversions.
_FOLDS: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "fabs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "rint": np.rint,
}
_COMPARISONS = {"lt", "le", "eq", "ne"}
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}


class UnsupportedError(Exception):
    """Why a step cannot become a kernel."""


def _method(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> "Node":
        other = self.like(other)
        return self.graph.apply(op, *((other, self) if reflected else (self, other)))

    return method


class Node:
    """One real number, integer or flag. `==` compares identity; `equals` compares values."""

    __slots__ = "depth", "dtype", "graph", "number", "op", "operands", "value"

    def __init__(
        self, graph: "Graph", op: str, dtype: np.dtype, operands: tuple, value: Any
    ) -> None:
        self.graph, self.op, self.dtype, self.operands = graph, op, dtype, operands
        self.value = value  # That of a constant, and otherwise None.
        self.number = len(graph.nodes)
        self.depth: int = 1 + max([a.depth for a in operands]) if operands else 0

    def like(self, value: Any) -> "Node":
        """A Python number as a constant of this type."""
        return value if type(value) is Node else self.graph.constant(value, self.dtype)

    def apply(self, op: str) -> "Node":
        return self.graph.apply(op, self)

    def astype(self, dtype: Any) -> "Node":
        if (dtype := np.dtype(dtype)) == self.dtype:
            return self
        if dtype == BOOL:
            return self.differs(0)
        # NumPy and XLA disagree on floats that an integer cannot hold.
        if self.value is None or (self.dtype.kind == "f" and dtype.kind != "f"):
            return self.graph.node("convert", dtype, (self,))
        return self.graph.constant(self.value.astype(dtype), dtype)

    def view(self, dtype: Any) -> "Node":
        """The same bits."""
        if (dtype := np.dtype(dtype)) == self.dtype:
            return self
        if self.value is None:
            return self.graph.node("bitcast", dtype, (self,))
        return self.graph.constant(self.value.view(dtype), dtype)

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return self.apply("fabs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    __add__, __radd__, __sub__ = _method("add"), _method("add"), _method("sub")
    __mul__, __rmul__, __rsub__ = _method("mul"), _method("mul"), _method("sub", True)
    __truediv__, __rtruediv__ = _method("div"), _method("div", True)
    __and__, __or__, __xor__ = _method("and"), _method("or"), _method("xor")
    __lshift__, __rshift__ = _method("shl"), _method("shr")
    __lt__, __le__, equals, differs = map(_method, ("lt", "le", "eq", "ne"))
    __gt__, __ge__ = _method("lt", True), _method("le", True)


def where(condition: Node, chosen: Any, otherwise: Any) -> Node:
    typed = chosen if type(chosen) is Node else otherwise
    return condition.graph.select(condition, typed.like(chosen), typed.like(otherwise))


class Graph:
    """Its nodes are in an order in which each comes after its operands."""

    def __init__(self, most_operations: int) -> None:
        self.nodes: list[Node] = []
        self.most_operations = most_operations
        # While a derivative's linear part is built, a constant zero stands for no term at all.
        self.linear = False
        self._known: dict[tuple, Node] = {}

    def input(self, dtype: np.dtype) -> Node:
        return self._added("input", dtype, (), None)

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(value)
        if (node := self._known.get(key := (dtype, value.tobytes()))) is None:
            node = self._known[key] = self._added("constant", dtype, (), value)
        return node

    def node(self, op: str, dtype: np.dtype, operands: tuple) -> Node:
        if (node := self._known.get(key := (op, dtype, operands))) is None:
            node = self._known[key] = self._added(op, dtype, operands, None)
        return node

    def _added(self, op: str, dtype: np.dtype, operands: tuple, value: Any) -> Node:
        self.require_room(len(self.nodes))
        self.nodes.append(node := Node(self, op, dtype, operands, value))
        return node

    def require_room(self, count: int) -> None:
        if count >= self.most_operations:
            raise UnsupportedError(
                f"its step is too large, with over {self.most_operations} scalar operations"
            )

    def apply(self, op: str, a: Node, b: Node | None = None) -> Node:
        dtype = BOOL if op in _COMPARISONS else a.dtype
        if b is None:
            if a.value is not None:
                return self.constant(_FOLDS[op](a.value), dtype)
            return self.node(op, dtype, (a,))
        if a.value is not None and b.value is not None:
            return self.constant(_FOLDS[op](a.value, b.value), dtype)
        if op in _COMMUTATIVE and b.value is None and (a.value is not None or a.number > b.number):
            a, b = b, a
        if b.value is not None:
            if b.value == _NEUTRAL.get(op):
                return a
            if dtype == BOOL and op in ("and", "or"):
                return a if op == "and" and b.value else b
            if op == "mul" and b.value == 0 and (self.linear or dtype.kind != "f"):
                return b
        elif self.linear and op == "div" and a.value == 0:
            return a
        return self.node(op, dtype, (a, b))

    def select(self, condition: Node, chosen: Node, otherwise: Node) -> Node:
        if condition.value is not None:
            return chosen if condition.value else otherwise
        if chosen is otherwise:
            return chosen
        return self.node("select", chosen.dtype, (condition, chosen, otherwise))

    def substituted(self, new: dict[Node, Node]) -> dict[Node, Node]:
        """What becomes of each node that depends on those which are replaced."""
        new = dict(new)
        for node in list(self.nodes):
            if not new.keys().isdisjoint(node.operands):
                operands = [new.get(a, a) for a in node.operands]
                if node.op in _FOLDS:
                    new[node] = self.apply(node.op, *operands)
                elif node.op == "select":
                    new[node] = self.select(*operands)
                else:
                    cast = Node.astype if node.op == "convert" else Node.view
                    new[node] = cast(operands[0], node.dtype)
        return new


def reached(roots: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    found, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()) not in found:
            found.add(node)
            stack.extend(neighbours(node))
    return found


def schedule(roots: Iterable[Node]) -> list[Node]:
    """The operations that the roots need, in an order that keeps few values waiting.

    A jaxpr goes array by array, and each of those would spill from the registers. This finishes
    one root after the other, the shallow ones first.
    """
    depth = operator.attrgetter("depth")
    order, seen = [], set()
    stack = [(root, False) for root in sorted(roots, key=depth)[::-1]]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node.operands and node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((a, False) for a in sorted(node.operands, key=depth))
    return order
