"""A step, its forward derivative and its reverse one, each as the body of a loop over scalars.

Arrays are known by their numbers. A scan's operands are its fixed arrays, its first carry and its
series. Its results are its last carry, its series, and the carry at the start of each block.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Graph, Node, UnsupportedError, reached
from .unroll import constants, inputs, nodes_of, unroll

# A derivative may take this many times the operations that its step may.
_DERIVATIVE_SIZE = 6

Flags = tuple[bool, ...]
Buffer = tuple[str, int]  # A kind of array, such as "operand" or "result", and which of those.


class Carry(NamedTuple):
    before: list[Node]
    after: list[Node]
    first: Buffer | None = None  # It starts from there, or else from zero,
    last: Buffer | None = None  # and ends there.
    checkpoints: Buffer | None = None


@dataclasses.dataclass
class Loop:
    fixed: dict[Buffer, list[Node]] = dataclasses.field(default_factory=dict)
    series: dict[Buffer, list[Node]] = dataclasses.field(default_factory=dict)
    outputs: dict[Buffer, list[Node]] = dataclasses.field(default_factory=dict)
    carries: list[Carry] = dataclasses.field(default_factory=list)

    def following(self) -> dict[Node, Node]:
        return {a: b for c in self.carries for a, b in zip(c.before, c.after, strict=True)}

    def needed(self, also: Sequence[Node] = ()) -> set[Node]:
        """All that the results depend on, through any number of steps."""
        following = self.following()
        roots = [*also, *itertools.chain(*self.outputs.values())]
        roots += [a for c in self.carries if c.last or c.checkpoints for a in c.before]
        return reached(roots, lambda n: (following[n],) if n in following else n.operands)


@dataclasses.dataclass(eq=False)
class Step:
    """From the flat list of one sample's operands to that of its results, for one channel."""

    function: Callable[..., list]
    operands: list[jax.ShapeDtypeStruct]
    fixed: int
    carried: int
    most_operations: int

    def __post_init__(self) -> None:
        graph = Graph(self.most_operations)
        self._inputs = [inputs(graph, like) for like in self.operands]
        jaxpr = _traced(self.function, *self.operands)[0]
        self.results = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jaxpr.out_avals]
        for a, b in zip(self.operands[self.fixed :], self.results[: self.carried], strict=False):
            if (a.shape, a.dtype) != (b.shape, b.dtype):
                raise UnsupportedError(f"its step turns {a} of its state into {b}")
        self._outputs = unroll(graph, jaxpr, self._inputs)

    def loop(
        self, before: Sequence, after: Sequence, source: str, sink: str, wanted: Sequence[bool]
    ) -> Loop:
        """For these arrays of one sample, which the kernel reads and writes under these names."""
        loop, ends = Loop(), [(sink, i) if on else None for i, on in enumerate(wanted)]
        checkpoints = ends[len(self.results) :] or [None] * self.carried
        for i, nodes in enumerate(map(nodes_of, before)):
            if 0 <= (k := i - self.fixed) < self.carried:
                carry = Carry(nodes, nodes_of(after[k]), (source, i), ends[k], checkpoints[k])
                loop.carries.append(carry)
            else:
                (loop.fixed if k < 0 else loop.series)[source, i] = nodes
        for k in range(self.carried, len(after)):
            if wanted[k]:
                loop.outputs[sink, k] = nodes_of(after[k])
        return loop

    def run(self, wanted: Flags) -> Loop:
        return self.loop(self._inputs, self._outputs, "operand", "result", wanted)


def _traced(function: Callable, *arguments: Any) -> tuple[Any, Any]:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if any(isinstance(a, jax.core.Tracer) for a in jaxpr.consts):
        raise UnsupportedError("its step reads a traced array that is no field of the filter")
    return jaxpr, shapes


def is_inexact(a: Any) -> bool:
    return jnp.issubdtype(a.dtype, jnp.inexact)


class _Linearized:
    """A step at a point, and its linear map for the `active` operands and all of its carry."""

    def __init__(self, step: Step, active: Flags, transform: Callable) -> None:
        carried = range(step.fixed, step.fixed + step.carried)
        self.sources = [
            i for i, a in enumerate(step.operands) if is_inexact(a) and (active[i] or i in carried)
        ]
        self.targets = [k for k, a in enumerate(step.results) if is_inexact(a)]

        def at_point(*operands: Any) -> tuple[list, Callable]:
            def of_sources(*values: Any) -> tuple[list, list]:
                given = dict(enumerate(operands)) | dict(zip(self.sources, values, strict=True))
                results = step.function(*given.values())
                return [results[k] for k in self.targets], results

            _, linear, results = transform(
                of_sources, *(operands[i] for i in self.sources), has_aux=True
            )
            return results, linear

        jaxpr, (_, self._linear) = _traced(at_point, *step.operands)
        self.graph = Graph(_DERIVATIVE_SIZE * step.most_operations)
        before = [inputs(self.graph, like) for like in step.operands]
        values, count = unroll(self.graph, jaxpr, before), len(step.results)
        self.primal = step.loop(before, values[:count], "operand", "", [False] * count)
        self._residuals = values[count:]
        self.graph.linear = True

    def apply(self, call: Callable, shapes: list, arrays: list[np.ndarray]) -> list[np.ndarray]:
        jaxpr = _traced(call, self._linear, shapes)[0]
        return unroll(self.graph, jaxpr, [*self._residuals, *arrays])


def jvp(step: Step, given: Flags, wanted: Flags) -> Loop:
    at = _Linearized(step, given, jax.linearize)
    before = [np.empty(0, object)] * len(step.operands)
    after = [np.empty(0, object)] * len(step.results)
    for i in at.sources:
        before[i] = inputs(at.graph, step.operands[i])
    shapes, tangents = [step.operands[i] for i in at.sources], [before[i] for i in at.sources]
    found = at.apply(lambda linear, tangents: linear(*tangents), shapes, tangents)
    for k, tangent in zip(at.targets, found, strict=True):
        after[k] = tangent
    loop = step.loop(before, after, "given", "result", wanted)
    loop.carries = [
        carry if given[i] else carry._replace(first=None)
        for i, carry in enumerate(loop.carries, step.fixed)
    ]
    loop, primal = _without_zeros(loop, at.graph), at.primal
    return Loop(
        primal.fixed | loop.fixed,
        primal.series | loop.series,
        loop.outputs,
        primal.carries + loop.carries,
    )


def vjp(step: Step, given: Flags, wanted: Flags) -> tuple[Loop, Loop]:
    """The loop that goes forward through a block again, and the one that then goes back."""
    at, loop = _Linearized(step, wanted, jax.vjp), Loop()
    later = {
        k: inputs(at.graph, step.results[k])
        if given[k] or k < step.carried
        else constants(at.graph, 0, step.results[k])
        for k in at.targets
    }
    shapes = [step.results[k] for k in at.targets]
    found = at.apply(lambda linear, cotangents: linear(cotangents), shapes, list(later.values()))
    loop.series = {
        ("given", k): nodes_of(later[k]) for k in later if given[k] and k >= step.carried
    }
    for i, nodes in zip(at.sources, map(nodes_of, found), strict=True):
        k, last = i - step.fixed, ("result", i) if wanted[i] else None
        if k < 0:  # A sum over time.
            total = [at.graph.input(node.dtype) for node in nodes]
            sums = [a + b for a, b in zip(total, nodes, strict=True)]
            loop.carries.append(Carry(total, sums, None, last))
        elif k < step.carried:
            first = ("given", k) if given[k] else None
            loop.carries.append(Carry(nodes_of(later[k]), nodes, first, last))
        else:
            loop.outputs["result", i] = nodes
    at.primal.carries = [
        carry._replace(first=("checkpoints", k)) for k, carry in enumerate(at.primal.carries)
    ]
    return at.primal, _without_zeros(loop, at.graph)


def _without_zeros(loop: Loop, graph: Graph) -> Loop:
    """A linear loop, less the entries of its carry that start from zero and stay so.

    They would cost time, and make NaN of an infinite factor that no result depends on.
    """
    users = collections.defaultdict(list)
    for node in graph.nodes:
        for operand in node.operands:
            users[operand].append(node)
    for before, after in loop.following().items():
        users[after].append(before)
    sources = [*loop.fixed.values(), *loop.series.values()]
    sources += [carry.before for carry in loop.carries if carry.first]
    nonzero = reached(itertools.chain(*sources), users.__getitem__)
    new = graph.substituted({a: a.like(0) for a in loop.following() if a not in nonzero})

    def renewed(nodes: list[Node]) -> list[Node]:
        return [new.get(node, node) for node in nodes]

    outputs = {buffer: renewed(nodes) for buffer, nodes in loop.outputs.items()}
    carries = [carry._replace(after=renewed(carry.after)) for carry in loop.carries]
    return Loop(loop.fixed, loop.series, outputs, carries)
