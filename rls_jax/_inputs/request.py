"""One call's arguments, checked."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backends.problem import Problem
from .._filters.options import forgetting_of
from .._filters.policy import require_policy
from .._filters.protocol import Filter
from .._filters.recursion import split_restarts
from .._hyperparameters import PerWeight, check_count, check_ranges, in_precision, map_arrays
from .._math import DType, real_dtype
from .._warnings import warn
from . import checks, labels
from .arrays import Data, as_array, narrowed, working_dtype
from .gaps import GapWatch
from .layout import Context, Layout, find_layout
from .memo import remembered
from .state import state_channels, state_template


class Request(NamedTuple):
    """Arrays still in the user's layout and types, so that converting them can be compiled."""

    filter: Filter
    state: Any
    arrays: dict[str, Data]  # x, d and the other series that were given.
    layout: Layout
    dtype: DType

    def problem(self) -> Problem:
        rank = len(self.layout.channels)

        def with_channel_axes(array: Array, own_rank: int) -> Array:
            return jnp.expand_dims(array, tuple(range(rank + own_rank - array.ndim)))

        def series(name: str, dtype: DType) -> Any:
            if name not in self.arrays:
                return None
            array = self.layout.time_last(name, jnp.asarray(self.arrays[name], dtype), self.filter)
            return with_channel_axes(
                array, 1 + (name == "x" or self.layout.has_columns(name, self.filter))
            )

        state = self.state
        if state is not None:
            state = jax.tree.map(
                lambda leaf, one: with_channel_axes(jnp.asarray(leaf, one.dtype), one.ndim),
                state,
                state_template(self.filter, self.dtype),
            )
        filter = map_arrays(with_channel_axes, in_precision(self.filter, self.dtype))
        restarts, forgetting = None, series("forgetting", real_dtype(self.dtype))
        if forgetting is not None:
            restarts, forgetting = split_restarts(filter, forgetting)
        return Problem(
            filter,
            state,
            series("x", self.dtype),
            series("d", self.dtype),
            forgetting,
            series("sample_weight", real_dtype(self.dtype)),
            context=in_precision(series("context", None), self.dtype),
            query=series("query", self.dtype),
            restarts=restarts,
        )


def validate(
    filter: Filter,
    x: Any,
    d: Any,
    state: Any = None,
    forgetting: Any = None,
    history: int | None = None,
    axis: int = -1,
    sample_weight: Any = None,
    context: Any = None,
    query: Any = None,
) -> Request:
    """Check all that can be checked without a pass over the data."""
    checks.check_filter(filter)
    filter = floats_as_arrays(filter)
    if history is not None:
        check_count("history", history)
    if isinstance(forgetting, PerWeight):
        raise TypeError(
            "`forgetting` here is one factor per sample. Give a `PerWeight` to the filter."
        )
    context, features = context if isinstance(context, Context) else (context, None)
    if context is not None:
        require_policy(filter)
    optional = {
        "forgetting": forgetting,
        "sample_weight": sample_weight,
        "context": context,
        "query": query,
    }
    given = {"x": x, "d": d} | {name: a for name, a in optional.items() if a is not None}
    arrays = {name: as_array(name, a) for name, a in given.items()}
    with labels.in_pandas_terms(given):
        layout, dtype, warnings = _examine(filter, state, arrays, history, axis, features)
    labels.check(given, layout.time_axes)
    GapWatch(filter, state is not None).follow(arrays, layout)

    if forgetting is not None:
        checks.check_forgetting(filter, arrays["forgetting"], dtype)
    if sample_weight is not None:
        checks.check_sample_weight(filter, arrays["sample_weight"], dtype)
    if state is None and not hasattr(d, "columns"):  # Frames have had their own warning.
        checks.warn_if_transposed(filter, layout, arrays["d"], axis)
    for message in warnings:
        warn(message)
    return Request(filter, state, {name: narrowed(a) for name, a in arrays.items()}, layout, dtype)


@remembered
def _examine(
    filter: Filter,
    state: Any,
    arrays: dict[str, Data],
    history: int | None,
    axis: int,
    features: bool | None,
) -> tuple[Layout, DType, list[str]]:
    """The checks that read no values but the filter's. Returns what to warn of, too."""
    check_ranges(filter)
    data = [arrays[name] for name in ("x", "d", "query") if name in arrays]
    dtype = working_dtype(*data, *_arrays_in(state), *_complex_leaves(filter))
    checks.check_precision(filter, dtype)
    template = state_template(filter, dtype)
    if "query" in arrays:
        checks.check_linear(filter, template)
    layout = find_layout(filter, arrays, axis, state_channels(filter, state, template), features)
    checks.check_not_narrowed(state)
    checks.check_memory(filter, template, layout, dtype, history)
    warnings = checks.find_sweeps(filter, arrays, layout) if state is None else []
    if "forgetting" not in arrays:
        warnings += checks.check_factors(forgetting_of(filter), dtype)
    return layout, dtype, warnings


def floats_as_arrays(filter: Filter) -> Filter:
    """A plain float in a user's filter or policy is a hyperparameter like any other."""
    if not any(isinstance(leaf, float) for leaf in jax.tree.leaves(filter)):
        return filter
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, float) else a, filter)


def _arrays_in(tree: Any) -> list[Data]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _complex_leaves(filter: Filter) -> list[Data]:
    """A complex hyperparameter, such as a transition, makes the run complex but no wider."""
    return [np.zeros((), np.complex64) for a in _arrays_in(filter) if jnp.iscomplexobj(a)]
