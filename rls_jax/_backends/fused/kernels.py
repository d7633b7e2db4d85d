"""The loops over time, for one group of channels on any device.

Time goes in blocks of about its square root. A run can leave its carry at the start of each. From
those checkpoints the reverse pass goes through each block again, and keeps all of its states.
"""

import contextlib
import math
from collections.abc import Collection, Iterator
from typing import Any

from .graph import Node
from .ir import Builder, Place, Rows
from .loops import Buffer, Loop

Places = dict[Node, Place]
Series = list[tuple[Rows, list[Node]]]


def block_size(samples: int) -> int:
    return min(max(math.isqrt(samples), 32), samples)


def block_count(samples: int) -> int:
    return -(-samples // block_size(samples))


def forward(code: Builder, loop: Loop, samples: int) -> None:
    needed = loop.needed()
    reads, state = _fixed(code, loop.fixed, needed), _variables(code, loop, needed)
    _start(code, loop, state)
    for block, span in _blocks(code, samples):
        for carry in loop.carries:
            _save(code, carry.checkpoints, carry.before, state, block)
        series = span.reading(loop.series, needed)
        with span.writing(loop.outputs) as outputs, code.repeat(span.count) as time:
            span.prefetch(series, time, 1, needed)
            _step(code, loop, state, reads | _at(code, series, time), outputs, time)
    _finish(code, loop, state)


def reverse(code: Builder, primal: Loop, loop: Loop, samples: int) -> None:
    needed = loop.needed()
    taped = [node for node in primal.following() if node in needed]
    repeated = primal.needed(taped)
    reads = _fixed(code, primal.fixed, needed | repeated)
    state, cotangents = _variables(code, primal, repeated), _variables(code, loop, needed)
    groups = [
        [n for n in taped if n.dtype == dtype] for dtype in dict.fromkeys(n.dtype for n in taped)
    ]
    tape = [(code.temporary(a[0].dtype, len(a) * block_size(samples)), a) for a in groups]
    _start(code, loop, cotangents)
    for block, span in _blocks(code, samples, backwards=True):
        _start(code, primal, state, block)
        series = span.reading(primal.series, needed | repeated)
        with code.repeat(span.count) as time:
            span.prefetch(series, time, 1, repeated)
            _step(code, primal, state, reads | _at(code, series, time), tape, time)
        series += span.reading(loop.series, needed) + tape
        with span.writing(loop.outputs) as outputs, code.repeat(span.count, True) as time:
            span.prefetch(series, time, -1, needed)
            _step(code, loop, cotangents, reads | _at(code, series, time), outputs, time)
    _finish(code, loop, cotangents)


class _Span:
    """The samples of one block."""

    def __init__(self, code: Builder, samples: int, block: str) -> None:
        self.code, self.most = code, block_size(samples)
        self.start = code.index("mul", block, self.most)
        self.count = code.index("smin", code.index("sub", samples, self.start), self.most)

    def _extent(self, nodes: list[Node]) -> tuple[Any, Any, int]:
        start, count = (self.code.index("mul", n, len(nodes)) for n in (self.start, self.count))
        return start, count, self.most * len(nodes)

    def reading(self, series: dict[Buffer, list[Node]], needed: set[Node]) -> Series:
        return [
            (self.code.reading(buffer, *self._extent(nodes)), nodes)
            for buffer, nodes in series.items()
            if not needed.isdisjoint(nodes)
        ]

    @contextlib.contextmanager
    def writing(self, outputs: dict[Buffer, list[Node]]) -> Iterator[Series]:
        with contextlib.ExitStack() as stack:
            yield [
                (stack.enter_context(self.code.writing(buffer, *self._extent(nodes))), nodes)
                for buffer, nodes in outputs.items()
                if nodes
            ]

    def prefetch(self, series: Series, time: str, direction: int, needed: set[Node]) -> None:
        code = self.code
        time = code.index("smax", code.index("add", time, direction), 0)
        time = code.index("smin", time, code.index("sub", self.count, 1))
        code.prefetch([place for n, place in _at(code, series, time).items() if n in needed])


def _blocks(code: Builder, samples: int, backwards: bool = False) -> Iterator[tuple[str, _Span]]:
    with code.repeat(block_count(samples), backwards) as block:
        yield block, _Span(code, samples, block)


def _at(code: Builder, series: Series, time: str) -> Places:
    places: Places = {}
    for rows, nodes in series:
        places |= code.after(rows, time, len(nodes)).places(nodes)
    return places


def _step(
    code: Builder, loop: Loop, state: Places, reads: Places, outputs: Series, time: str
) -> None:
    writes = [
        (state[before], after) for before, after in loop.following().items() if before in state
    ]
    for rows, nodes in outputs:
        writes += code.after(rows, time, len(nodes)).writes(nodes)
    code.evaluate(reads | state, writes)


def _read(code: Builder, buffer: Buffer, nodes: list[Node], block: Any = 0) -> Places:
    start = code.index("mul", block, len(nodes))
    return code.reading(buffer, start, len(nodes), len(nodes)).places(nodes)


def _save(
    code: Builder, buffer: Buffer | None, nodes: list[Node], state: Places, block: Any = 0
) -> None:
    if buffer and nodes:
        start = code.index("mul", block, len(nodes))
        with code.writing(buffer, start, len(nodes), len(nodes)) as rows:
            code.evaluate(state, rows.writes(nodes))


def _fixed(code: Builder, fixed: dict[Buffer, list[Node]], needed: set[Node]) -> Places:
    places: Places = {}
    for buffer, nodes in fixed.items():
        if not needed.isdisjoint(nodes):
            places |= _read(code, buffer, nodes)
    return places


def _variables(code: Builder, loop: Loop, needed: Collection[Node]) -> Places:
    return {node: code.variable(node.dtype) for node in loop.following() if node in needed}


def _start(code: Builder, loop: Loop, state: Places, block: Any = 0) -> None:
    for carry in loop.carries:
        live = [node for node in carry.before if node in state]
        if live and carry.first:
            reads = _read(code, carry.first, carry.before, block)
            code.evaluate(reads, [(state[node], node) for node in live])
        else:
            code.evaluate({}, [(state[node], node.like(0)) for node in live])


def _finish(code: Builder, loop: Loop, state: Places) -> None:
    for carry in loop.carries:
        _save(code, carry.last, carry.before, state)
