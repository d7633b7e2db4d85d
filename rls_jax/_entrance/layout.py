"""Where time and the channels are in what the user passed, and whether the shapes agree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._filters.protocol import Filter
from .._hyperparameters import declarations
from .arrays import Data


class Layout(NamedTuple):
    samples: int
    channels: tuple[int, ...]
    time_axes: dict[str, int]  # Of x, d and, if given, forgetting and sample_weight.

    def during(self, name: str, array: Any, time: slice) -> Any:
        """A stretch of the array's samples, still in the user's layout."""
        return array[(slice(None),) * self.time_axes[name] + (time,)]

    def time_last(self, name: str, array: Any, filter: Filter) -> Any:
        """The array with time behind its channels. x gains an axis of inputs if it has none."""
        xp = jnp if isinstance(array, jax.Array) else np
        if name == "x" and filter.inputs is None:
            array = array[..., None]
        return xp.moveaxis(array, self.time_axes[name], -2 if name == "x" else -1)


def find_layout(
    filter: Filter, arrays: dict[str, Data], axis: int, state_channels: tuple[int, ...] = ()
) -> Layout:
    shapes = {name: array.shape for name, array in arrays.items()}
    if filter.inputs is not None:
        _check_columns(filter, shapes["x"], shapes["d"])
        shapes["x"] = shapes["x"][:-1]
    axes = {name: _time_axis(name, shape, axis) for name, shape in shapes.items()}
    samples = shapes["x"][axes["x"]]
    for name, shape in shapes.items():
        if shape[axes[name]] != samples:
            raise ValueError(
                f"`x` has {samples} samples and `{name}` has {shape[axes[name]]}: their shapes are "
                f"{arrays['x'].shape} and {shape}, with time on axis={axis}. "
                + _length_remedy(filter, name, arrays["x"].shape, shape, samples)
            )

    leading = {
        name: shape[: axes[name]] + shape[axes[name] + 1 :] for name, shape in shapes.items()
    }
    leading["the state"] = state_channels
    for name, value, _, rank in declarations(filter):
        if isinstance(value, Data):
            leading[f"the filter's {name}"] = value.shape[: value.ndim - rank]
    try:
        channels = np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(
            f"The channel axes do not broadcast: {listed}. To try every setting on every channel, "
            "give the hyperparameter an axis of its own, as in `values[:, None]`."
        ) from None
    return Layout(samples, channels, axes)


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
        remedy = "Set `inputs` to the number of columns."
        if len(x) < 2:
            remedy = "Use `x[:, None]` for one column, or `taps` for a signal."
        elif x[-2] == filter.inputs and x[-1] in d:
            remedy = "It looks transposed: swap its last two axes."
        raise ValueError(
            f"{filter.name} reads x as [..., time, {filter.inputs}], with {filter.inputs} columns, "
            f"but the shape of `x` is {x}. {remedy}"
        )


def _length_remedy(
    filter: Filter, name: str, x: tuple[int, ...], other: tuple[int, ...], samples: int
) -> str:
    if len(other) > 1 and samples in other:
        return f"If `{name}` is a column, pass `{name}[:, 0]`; if time comes first, pass `axis=0`."
    if filter.inputs is None and len(x) > 1 and x[-2] in other:
        return f"If x holds rows of a regression, declare `inputs={x[-1]}`; or pass `axis=0`."
    return "Trim the longer one, or pad the shorter one with NaN."
