"""Refusals and warnings that need more than shapes to agree."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _memory
from .._filters.options import forgetting_of
from .._filters.protocol import Filter, hides_error, remedy_for_size, require_weighs_rows
from .._filters.recursion import Recursion
from .._filters.row import is_factor
from .._filters.state import offers
from .._hyperparameters import Domain, PerWeight, declarations, is_known, per_weight_fields
from .._math import DType, count_of, real_dtype
from .._warnings import USE_FLOAT64, warn
from .arrays import Data, readable
from .layout import Layout, like_weights, per_weight_remedy

# With fewer, a sweep of as many values as samples is likely to be one.
_LEAST_SAMPLES = 5


def check_filter(filter: Any) -> None:
    if not isinstance(filter, Filter):
        raise TypeError(f"The first argument must be a filter like `RLS(taps=8)`, not {filter!r}.")


def check_forgetting(filter: Filter, forgetting: Data, dtype: DType) -> None:
    """Of factors for each sample."""
    if not (isinstance(filter, Recursion) and forgetting_of(filter) is not None):
        raise ValueError(f"{filter.name} has no forgetting factor for `forgetting` to replace.")
    if jnp.iscomplexobj(forgetting):
        raise TypeError("`forgetting` must be real.")
    for message in check_factors(forgetting, dtype):
        warn(message)


def check_factors(forgetting: Any, dtype: DType) -> list[str]:
    """Returns a warning if this precision takes any of them for 1."""
    forgetting = forgetting.values if isinstance(forgetting, PerWeight) else forgetting
    if not (isinstance(forgetting, Data) and is_known(forgetting)):
        return []
    values = readable(forgetting)
    if not (good := is_factor(values)).all():
        index = _first(~good)
        raise ValueError(f"`forgetting` must be in (0, 1], but it is {values[index]} at {index}.")
    if not (lost := (values < 1) & (values.astype(real_dtype(dtype)) == 1)).any():
        return []
    factor = values[_first(lost)]
    return [f"forgetting={factor} rounds to 1 in float32: nothing is forgotten. {USE_FLOAT64}"]


def _first(flags: Data) -> tuple[int, ...]:
    """The index of the first that is set."""
    return tuple(map(int, np.unravel_index(int(flags.argmax()), flags.shape)))


def check_sample_weight(filter: Filter, weight: Data, dtype: DType) -> None:
    require_weighs_rows(filter)
    if jnp.iscomplexobj(weight):
        raise TypeError("`sample_weight` must be real.")
    if not is_known(weight):
        return
    values, info = readable(weight), jnp.finfo(dtype)
    if not (good := Domain.NONNEGATIVE.contains(values)).all():
        index = _first(~good)
        raise ValueError(
            f"`sample_weight` must be {Domain.NONNEGATIVE.value}, but it is {values[index]} at "
            f"{index}. To leave a row out, give it the weight 0."
        )
    largest = float(values.max(initial=0))
    if largest and not float(info.tiny) <= largest <= float(info.max):
        raise ValueError(f"`sample_weight` is beyond the range of {info.dtype}. {USE_FLOAT64}")


def check_not_narrowed(state: Any) -> None:
    for leaf in jax.tree.leaves(state):
        if eqx.is_inexact_array(leaf) and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            raise ValueError(f"`state` holds {leaf.dtype}, which JAX would narrow. {USE_FLOAT64}")


def check_precision(filter: Filter, dtype: DType) -> None:
    info = jnp.finfo(dtype)
    for name, value, domain, _ in declarations(filter):
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size:
            vanishes = not domain.contains(0) and value.min() < float(info.tiny)
            if vanishes or abs(value).max() > float(info.max):
                raise ValueError(f"`{name}` is beyond the range of {info.dtype}. {USE_FLOAT64}")
    if is_known(filter) and (reason := filter.precision_limit):
        with jax.ensure_compile_time_eval():
            if np.any(filter.beyond_precision(dtype)):
                remedy = USE_FLOAT64 if real_dtype(dtype) == np.float32 else ""
                raise ValueError(f"{dtype} cannot carry this {filter.name}: {reason} {remedy}")


def check_linear(filter: Filter, template: Any) -> None:
    if not (filter._is_linear and offers(template, "weights")):
        raise ValueError(f"{filter.name} has no linear weights for a `query` to read.")


def warn_if_transposed(filter: Filter, layout: Layout, d: Data, axis: int) -> None:
    longest = max(count_of([n]) for n in d.shape[: d.ndim - layout.has_columns("d", filter)])
    if 0 < layout.samples <= 256 and longest >= max(1000, 100 * layout.samples):
        warn(
            f"Filtering {layout.samples} samples of {longest} channels: d has shape {d.shape}, and "
            f"time is on axis={axis}. If it is the other way round, pass "
            f"axis={d.shape.index(longest)}."
        )


def find_sweeps(filter: Filter, arrays: dict[str, Data], layout: Layout) -> list[str]:
    """Warnings of the arrays that look meant otherwise, and for which the data have no channels."""
    shapes = []
    for name, array in arrays.items():
        shape, axis = (
            array.shape[: array.ndim - layout.has_columns(name, filter)],
            layout.time_axes[name],
        )
        shapes.append(shape[:axis] + shape[axis + 1 :])
    channels = jnp.broadcast_shapes(*shapes)
    messages = []
    for name, value, _, rank in declarations(filter):
        own = value.shape[: value.ndim - rank] if isinstance(value, Data) else ()
        if own and channels[-len(own) :] != own and (found := _likeness(filter, name, own, layout)):
            messages.append(
                f"`{name}` has {found[0]}, but a plain array is a sweep: {math.prod(own)} filters "
                f"run, each with one of its values. {found[1]} To sweep without this warning, give "
                "it another axis, as in `values[:, None]`."
            )
    return messages


def _likeness(filter: Filter, name: str, own: tuple[int, ...], layout: Layout) -> tuple | None:
    """What a hyperparameter with these channel axes looks like, and the remedy."""
    if name in like_weights(filter):
        return "the shape of the weights", per_weight_remedy(name)
    is_plain = isinstance(getattr(filter, name), Data) and name in per_weight_fields(filter)
    if is_plain and own == (filter.size, filter.size) and filter.size > 1:
        return (
            "the shape of a covariance",
            f"Only a diagonal can be given. {per_weight_remedy(name)}",
        )
    if own[-1] == layout.samples >= _LEAST_SAMPLES:
        remedies = {
            "forgetting": "Give factors for each sample to `run`, as its `forgetting`.",
            "observation_noise": "Give `run` its inverse for each sample, as `sample_weight`.",
        }
        otherwise = "It cannot vary over time, except from one call of `run` or `step` to the next."
        return "an entry for each sample", remedies.get(name, otherwise)
    return None


def check_memory(
    filter: Filter,
    template: Any,
    layout: Layout,
    dtype: DType,
    history: int | None,
    for_signals: str = "`stream` yields them a block at a time.",
) -> None:
    channels = count_of(layout.channels, 1) / jax.process_count()
    itemsize = np.dtype(dtype).itemsize * math.prod(filter._target_shape)
    # A state is held going in, coming out and while it is worked on.
    states = 3 * _memory.size_in_bytes(template) * channels
    signals = (4 + hides_error(filter)) * itemsize * layout.samples * channels
    kept = (layout.samples // history if history else 0) * filter.size * itemsize * channels
    _, remedy = max(
        (states, f"Most of it is the state. {remedy_for_size(filter)}"),
        (signals, f"Most of it is the results: {for_signals}"),
        (kept, "Most of it is the history: `history=k` keeps only every k-th set of weights."),
    )
    what = f"{filter.name} on {layout.samples} samples of {count_of(layout.channels, 1)} channel(s)"
    _memory.require(states + signals + kept, what, remedy)


def refuse_infinities(
    filter: Filter, arrays: dict[str, Data], layout: Layout, offset: int = 0
) -> None:
    """Name the first infinity. The back ends have noticed it, so good data pay for no search."""
    for name in "x", "d":
        if not is_known(arrays[name]):
            continue
        values = layout.time_last(name, readable(arrays[name]), filter)
        if not (infinite := values.__array_namespace__().isinf(values)).any():
            continue
        index = list(_first(infinite))
        column = index.pop() if name == "x" or layout.has_columns(name, filter) else 0
        where = f"sample {index.pop() + offset}"
        if index:
            where += f" of channel {index[0] if len(index) == 1 else tuple(index)}"
        where += f", column {column}" if layout.has_columns(name, filter) else ""
        raise ValueError(
            f"`{name}` is infinite, or too large for {values.dtype}, at {where}. Replace it with "
            "NaN to skip that row."
        )
    raise ValueError("`x` or `d` holds an infinity. Replace it with NaN to skip that row.")
