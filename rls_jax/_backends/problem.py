"""What a back end is given and what it returns."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, Shaped

from .._filters.policy import Decision
from .._filters.protocol import Output
from .._filters.row import fill_nan

Series = Inexact[Array, "*channels time"]


@jax.tree_util.register_static
class Every(int):
    """The samples from one entry of a history to the next. In a pytree it is no leaf."""


class Problem(NamedTuple):
    """One run. Every array in it starts with the same number of channel axes, each full or 1."""

    filter: Any
    state: Any  # None for a fresh start.
    x: Inexact[Array, "*channels time inputs"]
    d: Series  # With several outputs, they are a last axis here and in the signals.
    forgetting: Float[Array, "*channels time"] | None = None
    sample_weight: Float[Array, "*channels time"] | None = None
    length: Int[Array, "*channels"] | None = None  # Samples from here on are padding.
    context: Shaped[Array, "*channels_time_and_features"] | None = None
    query: Inexact[Array, "*channels time size"] | None = None
    every: Every | None = None
    # Where a factor was given as zero, never in padding. `forgetting` has what takes its place.
    restarts: Bool[Array, "*channels time"] | None = None

    @property
    def rank(self) -> int:
        """The number of channel axes, and so the axis of time."""
        return self.x.ndim - 2

    @property
    def samples(self) -> int:
        return self.x.shape[-2]

    @property
    def channels(self) -> tuple[int, ...]:
        return channels_of(self, self.rank)

    @property
    def series(self) -> tuple:
        """What a recursion reads over time, in the order of the fields."""
        return self.x, self.d, self.forgetting, self.sample_weight

    def map_time(self, function: Callable[[Array, int], Array]) -> "Problem":
        """Apply `function(array, time_axis)` to the arrays that run over time."""
        names = "x", "d", "forgetting", "sample_weight", "context", "query", "restarts"
        series = {name: getattr(self, name) for name in names}
        return self._replace(**jax.tree.map(lambda a: function(a, self.rank), series))

    def during(self, start: int, stop: int | None) -> "Problem":
        part = self.map_time(lambda a, axis: jax.lax.slice_in_dim(a, start, stop, axis=axis))
        return (
            part
            if self.length is None
            else part._replace(length=jnp.clip(self.length - start, 0, part.samples))
        )

    def started(self) -> "Problem":
        """The same problem with its state made explicit."""
        if self.state is not None:
            return self
        state = map_channels(lambda f: f.init(self.d.dtype), self.filter, self.rank)
        return self._replace(state=state)

    def fresh_state(self) -> Any:
        return self._replace(state=None).started().state

    def infinite(self) -> Int[Array, "*channels"]:
        """Not zero where x or d holds an infinity."""
        x, d = (jnp.isinf(a).any(tuple(range(self.rank, a.ndim))) for a in (self.x, self.d))
        return (x | d).astype(jnp.int32)


class Signals(NamedTuple):
    """The results that run over time. All but the last are fields of `Result` too."""

    prediction: Series
    error: Series
    posterior_error: Series
    variance: Float[Array, "*channels time"]
    forgetting: Float[Array, "*channels_time_and_weights"] | None = None
    row_weight: Float[Array, "*channels time"] | None = None
    # d − wᵀx with the newest weights, where a horizon or the limiter hides it from the others.
    exact_error: Series | None = None
    query_prediction: Series | None = None
    query_variance: Float[Array, "*channels time"] | None = None
    # These two have an entry after every `Problem.every` samples. For the second see precision.py.
    history: Inexact[Array, "*channels_time_and_weights"] | None = None
    shrinkage: Float[Array, "*channels time"] | None = None

    @classmethod
    def of(cls, output: Any) -> "Signals":
        """From a filter's `Output`."""
        named = {name: getattr(output, name) for name in Output._fields if name != "guarded"}
        if isinstance(answer := output.forgetting, Decision):
            named |= {"forgetting": answer.forgetting, "row_weight": answer.weight}
        return cls(**named)

    def answered(self, query: Array, answer: Callable) -> "Signals":
        """With the prediction and the variance that `answer` gives. A query with NaN gets NaN."""
        holes = jnp.isnan(query)
        found = fill_nan(answer(jnp.where(holes, 0, query)), holes.any(-1))
        return self._replace(query_prediction=found[0], query_variance=found[1])


class Solution(NamedTuple):
    """The outcome of a `Problem`. Every array in it has the full channel axes."""

    state: Any
    signals: Signals
    guarded: Int[Array, "*channels"]  # The samples at which the guard acted.
    infinite: Int[Array, "*channels"]  # Not zero if x or d held an infinity.

    def then(self, later: "Solution") -> "Solution":
        """This and the solution that goes on from it, as one."""
        axis = self.guarded.ndim
        signals = jax.tree.map(lambda *a: jnp.concatenate(a, axis), self.signals, later.signals)
        return Solution(
            later.state, signals, self.guarded + later.guarded, self.infinite | later.infinite
        )


Solver = Callable[[Problem], Solution]


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]


def channels_of(tree: Any, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in _arrays(tree)), (1,) * rank)


def widen(tree: Any, channels: tuple[int, ...]) -> Any:
    """Broadcast the channel axes of every array."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, channels + a.shape[len(channels) :]), tree)


def map_channels(
    function: Callable[[Any], Any], tree: Any, rank: int, names: tuple[str, ...] = ()
) -> Any:
    """`vmap` over `rank` leading axes, of which the last have these names.

    What has size 1 on an axis is computed once for it.
    """
    if rank == 0:
        return function(tree)

    def inner(tree: Any) -> Any:
        return map_channels(function, tree, rank - 1, names)

    def is_shared(leaf: Any) -> bool:
        return eqx.is_array(leaf) and leaf.shape[0] == 1

    shared, own = eqx.partition(tree, is_shared)
    shared = jax.tree.map(lambda a: a[0], shared)
    name, size = names[-rank] if rank <= len(names) else None, None if _arrays(own) else 1
    if name is None and size == 1:
        return jax.tree.map(lambda a: a[None], inner(eqx.combine(shared, own)))
    mapped = eqx.filter_vmap(
        lambda own: inner(eqx.combine(shared, own)), axis_name=name, axis_size=size
    )
    return mapped(own)


def vary_with(tree: Any, others: Any) -> Any:
    """`tree` unchanged, but typed as differing between devices if `others` do.

    `shard_map` asks for that, and so does a `vmap` over an explicit axis.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not (mesh.manual_axes or mesh.explicit_axes):
        return tree
    never = functools.reduce(operator.or_, [a.reshape(-1)[:0].any() for a in _arrays(others)])
    return jax.tree.map(lambda a: jnp.where(never, jnp.zeros_like(a), a), tree)


def of_leaves(tree: Any, active: Sequence[bool], function: Callable) -> tuple[Callable, list]:
    """`function(tree)` as a function of the active leaves alone, and those leaves."""
    leaves, structure = jax.tree.flatten(tree)

    def of_active(*values: Array) -> Any:
        new = iter(values)
        merged = [next(new) if on else leaf for leaf, on in zip(leaves, active, strict=True)]
        return function(jax.tree.unflatten(structure, merged))

    return of_active, [leaf for leaf, on in zip(leaves, active, strict=True) if on]
