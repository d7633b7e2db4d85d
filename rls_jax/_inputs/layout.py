"""Where time and the channels are in what the user passed, and whether the shapes agree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._filters.policy import axis_names_of
from .._filters.protocol import Filter
from .._hyperparameters import declarations, per_weight_fields
from . import labels
from .arrays import Data
from .labels import ShapeError


class Context(NamedTuple):
    """A piece of a context, whose axes were told apart on the whole of it."""

    values: Any
    features: bool


class Layout(NamedTuple):
    samples: int
    channels: tuple[int, ...]
    time_axes: dict[str, int]  # Of x, d and the other series that were given.
    features: bool = False  # Whether the context has a last axis of its own.

    def has_columns(self, name: str, filter: Filter) -> bool:
        return _has_columns(name, filter) or (name == "context" and self.features)

    def during(self, name: str, array: Any, time: slice) -> Any:
        """A stretch of the array's samples, still in the user's layout."""
        return array[(slice(None),) * self.time_axes[name] + (time,)]

    def time_last(self, name: str, array: Any, filter: Filter) -> Any:
        """The array with time behind its channels. x gains an axis of inputs if it has none."""
        xp = jnp if isinstance(array, jax.Array) else np
        if name == "x" and filter.inputs is None:
            array = array[..., None]
        return xp.moveaxis(
            array, self.time_axes[name], -1 - (name == "x" or self.has_columns(name, filter))
        )


def _has_columns(name: str, filter: Filter) -> bool:
    """Whether an array has an axis of its own behind time and the channels."""
    return {"x": filter.inputs is not None, "d": bool(filter._target_shape), "query": True}.get(
        name, False
    )


def find_layout(
    filter: Filter,
    arrays: dict[str, Data],
    axis: int,
    state_channels: tuple[int, ...] = (),
    features: bool | None = None,
) -> Layout:
    shapes = {name: array.shape for name, array in arrays.items()}
    if filter.inputs is not None:
        _check_columns(filter, shapes["x"], shapes["d"])
    for count in filter._target_shape:
        _check_last_axis(filter, "d", shapes["d"], count, "a target for each output")
    if "query" in shapes:
        _check_last_axis(filter, "query", shapes["query"], filter.size, "a whole flat regressor")
    shapes = {
        name: shape[:-1] if _has_columns(name, filter) else shape for name, shape in shapes.items()
    }
    if features is None:
        features = "context" in shapes and _has_features(shapes["context"], shapes["d"], axis)
    if features:
        shapes["context"] = shapes["context"][:-1]
    axes = {name: _time_axis(name, shape, axis) for name, shape in shapes.items()}
    samples = shapes["x"][axes["x"]]
    for name, shape in shapes.items():
        if shape[axes[name]] != samples:
            remedy, in_pandas = _length_remedies(filter, name, arrays["x"].shape, shape, samples)
            whole = arrays[name].shape if _has_columns(name, filter) else shape
            raise ShapeError(
                f"`x` has {samples} samples and `{name}` has {shape[axes[name]]}: their shapes are "
                f"{arrays['x'].shape} and {whole}, with time on axis={axis}.",
                remedy,
                name,
                in_pandas,
            )

    leading = {
        name: shape[: axes[name]] + shape[axes[name] + 1 :] for name, shape in shapes.items()
    }
    leading["the state"] = state_channels
    for name, value, _, rank in declarations(filter):
        if isinstance(value, Data):
            leading[f"the filter's {name}"] = value.shape[: value.ndim - rank]
    try:
        channels = jnp.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(
            f"The channel axes do not broadcast: {listed}. To try every setting on every channel, "
            "give the hyperparameter an axis of its own, as in `values[:, None]`."
            + "".join(f" {per_weight_remedy(name)}" for name in like_weights(filter))
        ) from None
    if len(names := axis_names_of(filter)) > len(channels):
        raise ValueError(
            f"The policy names the channel axes {names}, but there are only {len(channels)}."
        )
    return Layout(samples, channels, axes, features)


def _has_features(context: tuple[int, ...], d: tuple[int, ...], axis: int) -> bool:
    """If time fits either way, the context is laid out like d, unless it has more axes."""

    def fits(shape: tuple[int, ...]) -> bool:
        within = len(shape) == 1 or -len(shape) <= axis < len(shape)
        return within and shape[_time_axis("context", shape, axis)] == d[_time_axis("d", d, axis)]

    return len(context) > 1 and fits(context[:-1]) and (len(context) > len(d) or not fits(context))


def like_weights(filter: Filter) -> list[str]:
    """The hyperparameters that are plain arrays, but look meant for the weights."""
    shapes = (filter.size,), filter._regressor_shape
    return [
        name
        for name in per_weight_fields(filter)
        if filter.size > 1 and getattr(getattr(filter, name), "shape", None) in shapes
    ]


def per_weight_remedy(name: str) -> str:
    return f"For a value for each weight, pass `{name}=rls.PerWeight(values)`."


def labelled_layout(
    filter: Filter, given: dict[str, Any], arrays: dict[str, Data], axis: int
) -> Layout:
    """`find_layout`, with what the labels of the arguments as they were `given` add to it."""
    with labels.in_pandas_terms(given):
        layout = find_layout(filter, arrays, axis)
    labels.check(given, layout.time_axes)
    return layout


def _time_axis(name: str, shape: tuple[int, ...], axis: int) -> int:
    if not shape:
        raise ValueError(
            f"`{name}` has no time axis. Give a single sample a time axis of length 1."
        )
    if len(shape) == 1 and name != "d":  # One signal serves all channels, wherever d has its time.
        return 0
    if not -len(shape) <= axis < len(shape):
        if len(shape) == 1 and abs(axis) <= 2:
            return 0
        raise ValueError(f"axis={axis} is out of range for `{name}`, whose axes are {shape}.")
    return axis % len(shape)


def _check_columns(filter: Filter, x: tuple[int, ...], d: tuple[int, ...]) -> None:
    if len(x) < 2 or x[-1] != filter.inputs:
        remedy, in_pandas = "Set `inputs` to the number of columns.", ""
        if len(x) < 2:
            remedy = "Use `x[:, None]` for one column, or `taps` for a signal."
            in_pandas = "Use `x.to_frame()` for one column, or `taps` for a signal."
        elif x[-2] == filter.inputs and x[-1] in d:
            remedy, in_pandas = "It looks transposed: swap its last two axes.", "Pass `x.T`."
        cause = (
            f"{filter.name} reads x as [..., time, {filter.inputs}], with {filter.inputs} columns, "
            f"but the shape of `x` is {x}."
        )
        raise ShapeError(cause, remedy, "x", in_pandas)


def _check_last_axis(
    filter: Filter, name: str, shape: tuple[int, ...], count: int, what: str
) -> None:
    if len(shape) < 2 or shape[-1] != count:
        raise ValueError(
            f"{filter.name} reads `{name}` as [..., time, {count}], with {what} at each sample, "
            f"but its shape is {shape}."
        )


def _length_remedies(
    filter: Filter, name: str, x: tuple[int, ...], other: tuple[int, ...], samples: int
) -> tuple[str, str]:
    """For arrays, and for pandas if that differs."""
    if len(other) > 1 and samples in other:
        return (
            f"If `{name}` is a column, pass `{name}[:, 0]`; if time comes first, pass `axis=0`.",
            f"Pass one column, as `{name}[label]` or `{name}.squeeze()`; or `axis=0` for several.",
        )
    if filter.inputs is None and len(x) > 1 and x[-2] in other:
        return f"If x holds rows of a regression, declare `inputs={x[-1]}`; or pass `axis=0`.", ""
    return (
        "Trim the longer one, or pad the shorter one with NaN.",
        f'Match their rows first: `x, {name} = x.align({name}, join="inner", axis=0)`.',
    )
