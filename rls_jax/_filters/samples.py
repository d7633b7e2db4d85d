"""The arguments of one `step`, checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.guard import least_factor
from .._hyperparameters import Domain, PerWeight, is_known
from .._math import DType, real_dtype
from .protocol import Filter, Sample, Scalar, require_weighs_rows
from .row import is_factor, is_zero


def numeric(value: Any) -> Any:
    """A list, an integer or a row of a frame as an array, so that its values compile nothing."""
    if value is None or isinstance(value, jax.Array | float | PerWeight):
        return value
    if not is_known(value):
        return jnp.asarray(value)
    array = np.asarray(value)
    # On its way into `jit`, a large integer would wrap around.
    return array.astype(float) if array.dtype.kind in "iu" else array


def check_sample(filter: Filter, state: Any, x: Sample, d: Scalar) -> None:
    if state.owner != filter.name:
        raise ValueError(f"This state belongs to {state.owner}, not to {filter.name}.")
    expected = () if filter.inputs is None else (filter.inputs,)
    if jnp.shape(x) != expected or jnp.shape(d) != filter._target_shape or state.gap.ndim:
        target = f"d of shape {filter._target_shape}" if filter._target_shape else "a scalar d"
        raise ValueError(
            f"{filter.name} steps one channel, with x of shape {expected} and {target}. Given "
            f"were x {jnp.shape(x)}, d {jnp.shape(d)} and a state for channels {state.gap.shape}. "
            "Use `run` for whole signals, and `jax.vmap` for channels."
        )
    if (jnp.iscomplexobj(x) or jnp.iscomplexobj(d)) and not jnp.iscomplexobj(state.line):
        raise TypeError("The sample is complex but the state is real. Start with `init(complex)`.")


def check_factor(forgetting: Any) -> None:
    values = forgetting.values if isinstance(forgetting, PerWeight) else numeric(forgetting)
    if values is None:
        return
    if np.iscomplexobj(values):
        raise TypeError("`forgetting` must be real.")
    if is_known(values) and not is_factor(np.asarray(values)).all():
        raise ValueError(f"`forgetting` must be in (0, 1], not {values}.")


def usable_factor(forgetting: Any, dtype: DType) -> Array:
    """Under `jit` it is NaN if it is out of range."""
    factor = jnp.asarray(forgetting, real_dtype(dtype))
    positive = jnp.where(is_zero(factor), least_factor(factor.dtype), factor)
    return jnp.where(is_factor(factor), positive, jnp.nan)


def check_weight(filter: Filter, weight: Any) -> None:
    require_weighs_rows(filter)
    if np.ndim(weight) or np.iscomplexobj(weight):
        raise TypeError(f"`step` takes one real `sample_weight`, not {weight!r}.")
    if is_known(weight) and not Domain.NONNEGATIVE.contains(float(weight)):
        raise ValueError(f"`sample_weight` must be {Domain.NONNEGATIVE.value}, not {weight}.")
