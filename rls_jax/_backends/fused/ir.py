"""Writing LLVM's intermediate representation, in which each value holds some lanes of channels."""

import abc
import collections
import contextlib
import itertools
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import BOOL, Node, schedule
from .loops import Buffer

# The instruction for floats, signed integers, and unsigned ones or flags.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "shr": (None, "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{op: (None, op, op) for op in ("and", "or", "xor", "shl")},
}
# An input that was last used more operations ago is loaded again, and not kept in a register.
_RELOAD_AFTER = 24
# LLVM's time for a basic block grows faster than its length. One has this many operations.
_BLOCK = 256


class Place(NamedTuple):
    """Where one scalar is, for all lanes."""

    pointer: str
    offset: int = 0
    shared: bool = False  # Whether the lanes share one number.


class Rows(NamedTuple):
    """Scalars of one type, each `pitch` bytes after the last."""

    pointer: str
    pitch: int
    shared: bool = False

    def places(self, nodes: Sequence[Node]) -> dict[Node, Place]:
        return {n: Place(self.pointer, i * self.pitch, self.shared) for i, n in enumerate(nodes)}

    def writes(self, nodes: Sequence[Node]) -> list[tuple[Place, Node]]:
        return [(Place(self.pointer, i * self.pitch), node) for i, node in enumerate(nodes)]


class Builder(abc.ABC):
    """One function. A device says how the function reaches its arrays."""

    store_instruction = "store"

    def __init__(self, lanes: int) -> None:
        self.lanes, self.operations = lanes, 0
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._block, self._names = "entry", itertools.count()

    @abc.abstractmethod
    def variable(self, dtype: np.dtype) -> Place:
        """Room for a scalar of the carry."""

    @abc.abstractmethod
    def temporary(self, dtype: np.dtype, count: int) -> Rows:
        """Room for scalars that are reached by an index."""

    @abc.abstractmethod
    def reading(self, buffer: Buffer, start: Any, count: Any, most: int) -> Rows:
        """These scalars of an operand. `most` bounds the count."""

    @abc.abstractmethod
    def writing(
        self, buffer: Buffer, start: Any, count: Any, most: int
    ) -> contextlib.AbstractContextManager[Rows]:
        """The same for a result, which has them when the context ends."""

    def prefetch(self, places: Sequence[Place]) -> None:  # noqa: B027
        """These will be read soon."""

    def cut(self) -> None:
        """Begin a basic block, by a jump that LLVM cannot remove and that costs nothing."""
        self._block = f"part{next(self._names)}"
        self.lines += [f'callbr void asm "", ""() to label %{self._block} []', f"{self._block}:"]

    def value(self, instruction: str) -> str:
        name = f"%v{next(self._names)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def index(self, op: str, a: Any, b: Any) -> str:
        if op in ("smin", "smax"):
            return self.call("i64", f"llvm.{op}.i64", [f"i64 {a}", f"i64 {b}"])
        return self.value(f"{op} i64 {a}, {b}")

    def call(self, result: str, name: str, arguments: Sequence[str]) -> str:
        """Each argument is a type and a name. A constant's text may have spaces too."""
        types = [a[: a.index(">") + 1] if a[0] == "<" else a.split()[0] for a in arguments]
        self.declarations[f"declare {result} @{name}({', '.join(types)})"] = None
        return self.value(f"call {result} @{name}({', '.join(arguments)})")

    def address(self, pointer: str, offset: Any) -> str:
        return self.value(f"getelementptr i8, ptr {pointer}, i64 {offset}") if offset else pointer

    def after(self, rows: Rows, steps: Any, count: int) -> Rows:
        """The rows that follow so many steps of `count` each."""
        offset = self.index("mul", steps, count * rows.pitch)
        return rows._replace(pointer=self.address(rows.pointer, offset))

    @contextlib.contextmanager
    def repeat(self, count: Any, backwards: bool = False) -> Iterator[str]:
        """A loop, which runs at least once. Yields its index."""
        label, entry = f"loop{next(self._names)}", self._block
        self.lines += [f"br label %{label}", f"{label}:", "the counter"]
        self._block, head, index = label, len(self.lines) - 1, f"%{label}.index"
        yield self.index("sub", self.index("sub", count, 1), index) if backwards else index
        following = self.index("add", index, 1)
        self.lines[head] = f"{index} = phi i64 [0, %{entry}], [{following}, %{self._block}]"
        more = self.index("icmp slt", following, count)
        self.lines += [f"br i1 {more}, label %{label}, label %{label}.end", f"{label}.end:"]
        self._block = f"{label}.end"

    def evaluate(self, reads: Mapping[Node, Place], writes: Sequence[tuple[Place, Node]]) -> None:
        """Store these nodes. An input keeps the value that its place had before any of that."""
        writes = [(place, node) for place, node in writes if reads.get(node) != place]
        order, stores = schedule(node for _, node in writes), collections.defaultdict(list)
        for place, node in writes:
            stores[node].append(place)
        uses = collections.Counter(itertools.chain(stores, *(node.operands for node in order)))
        products = _fused_products(order, uses)
        fused, holders = set(products.values()), {place: node for node, place in reads.items()}
        values: dict[Node, str] = {}
        loaded_at: dict[Node, float] = {}

        def get(node: Node) -> str:
            if node.value is not None:
                return self._constant(node)
            if not node.operands and self.operations > loaded_at.get(node, -np.inf) + _RELOAD_AFTER:
                values[node], loaded_at[node] = self._load(reads[node], node.dtype), self.operations
            return values[node]

        def use(node: Node) -> str:
            uses[node] -= 1
            return get(node)

        def store(node: Node) -> None:
            value = use(node)
            for place in stores[node]:
                if (old := holders.get(place)) is not None and uses[old]:
                    get(old)
                    loaded_at[old] = np.inf
                self._store(place, node.dtype, value)

        for node in order:
            self.operations += 1
            if node in products:
                values[node] = self._multiply_add(node, products[node], use)
            elif node not in fused:
                values[node] = self.operation(node, *map(use, node.operands))
            if node in stores:
                store(node)
            if self.operations % _BLOCK == 0:
                self.cut()
        # A delay line moves from its far end, so that no entry has to wait in a register.
        for node in [node for node in stores if not node.operands][::-1]:
            store(node)

    def _scalar(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "float" if dtype.itemsize == 4 else "double"
        return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"

    def _type(self, dtype: np.dtype) -> str:
        return self._scalar(dtype) if self.lanes == 1 else f"<{self.lanes} x {self._scalar(dtype)}>"

    def _suffix(self, dtype: np.dtype) -> str:
        lanes = "" if self.lanes == 1 else f"v{self.lanes}"
        return f"{lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _constant(self, node: Node) -> str:
        if node.dtype.kind == "f":
            text = "0x" + struct.pack(">d", node.value).hex()
        else:
            text = str(int(node.value))
        return text if self.lanes == 1 else f"splat ({self._scalar(node.dtype)} {text})"

    def _load(self, place: Place, dtype: np.dtype) -> str:
        stored = np.dtype("u1") if dtype == BOOL else dtype
        whole, one = self._type(stored), self._scalar(stored)
        source = f"ptr {self.address(place.pointer, place.offset)}, align {dtype.itemsize}"
        value = self.value(f"load {one if place.shared else whole}, {source}")
        if place.shared and self.lanes > 1:
            value = self.value(f"insertelement {whole} poison, {one} {value}, i32 0")
            mask = f"<{self.lanes} x i32> zeroinitializer"
            value = self.value(f"shufflevector {whole} {value}, {whole} poison, {mask}")
        return self.value(f"icmp ne {whole} {value}, zeroinitializer") if dtype == BOOL else value

    def _store(self, place: Place, dtype: np.dtype, value: str) -> None:
        whole = self._type(np.dtype("u1") if dtype == BOOL else dtype)
        if dtype == BOOL:
            value = self.value(f"zext {self._type(BOOL)} {value} to {whole}")
        address = self.address(place.pointer, place.offset)
        self.lines.append(
            f"{self.store_instruction} {whole} {value}, ptr {address}, align {dtype.itemsize}"
        )

    def _intrinsic(self, name: str, dtype: np.dtype, *values: str) -> str:
        whole = self._type(dtype)
        return self.call(
            whole, f"llvm.{name}.{self._suffix(dtype)}", [f"{whole} {v}" for v in values]
        )

    def _multiply_add(self, node: Node, product: Node, use: Any) -> str:
        is_first = node.operands[0] is product
        a, b, c = map(use, (*product.operands, node.operands[is_first]))
        if node.op == "sub":
            negated = self.value(f"fneg {self._type(node.dtype)} {c if is_first else a}")
            a, c = (a, negated) if is_first else (negated, c)
        return self._intrinsic("fmuladd", node.dtype, a, b, c)

    def operation(self, node: Node, *values: str) -> str:
        source, whole = node.operands[0].dtype, self._type(node.dtype)
        first = f"{self._type(source)} {values[0]}"
        if node.op in _INSTRUCTIONS:
            instruction = _INSTRUCTIONS[node.op][{"f": 0, "i": 1}.get(source.kind, 2)]
            return self.value(f"{instruction} {first}, {values[1]}")
        if node.op == "select":
            return self.value(f"select {first}, {whole} {values[1]}, {whole} {values[2]}")
        if node.op == "neg":
            return self.value(f"fneg {first}")
        if node.op == "bitcast":
            return self.value(f"bitcast {first} to {whole}")
        if node.op != "convert":
            return self._intrinsic(node.op, node.dtype, *values)
        if source.kind == "f" and node.dtype.kind != "f":  # XLA saturates too.
            name = f"llvm.fpto{'s' if node.dtype.kind == 'i' else 'u'}i.sat"
            return self.call(
                whole, f"{name}.{self._suffix(node.dtype)}.{self._suffix(source)}", [first]
            )
        return self.value(f"{_cast(source, node.dtype)} {first} to {whole}")


def _cast(source: np.dtype, target: np.dtype) -> str:
    widens = source == BOOL or source.itemsize < target.itemsize
    if source.kind == "f":
        return "fpext" if widens else "fptrunc"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if widens:
        return "sext" if source.kind == "i" else "zext"
    return "bitcast" if source.itemsize == target.itemsize else "trunc"


def _fused_products(order: Sequence[Node], uses: Mapping[Node, int]) -> dict[Node, Node]:
    """For each sum, a product that it need not round, since nothing else sees it."""
    return {
        node: operand
        for node in order
        if node.op in ("add", "sub") and node.dtype.kind == "f"
        for operand in node.operands
        if operand.op == "mul" and uses[operand] == 1
    }
