"""One sample: the checks of what `step` is given, the row that it makes, and what is reported."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._hyperparameters import Domain, PerWeight, is_known
from .._math import DType, Tree, real_dtype
from .guard import least_factor
from .protocol import Filter, Flag, Output, Real, Sample, Scalar, require_weighs_rows

Regressor = Inexact[Array, " size"]


class Row(NamedTuple):
    """One sample as `Recursion.update` sees it: finite, with zeros in place of what is missing.

    Attributes:
        regressor: The flat delay line, newest sample first.
        d: Its target.
        seen: False if the row is missing.
        forgetting: λ(t), or 1 for a filter that has none. It is flat if it is one for each weight.
        weight: The row's `sample_weight`, or 1. It is 0 at a missing row.

    Example:
        ```python
        f, one = rls.LMS(taps=2, step_size=0.5), jnp.ones(())
        row = rls.Row(jnp.array([1.0, 0.0]), d=one, seen=one > 0, forgetting=one, weight=one)
        core, output = f.update(f.start(float), row)
        assert core.weights[0] == 0.5
        ```
    """

    regressor: Regressor
    d: Scalar
    seen: Flag
    forgetting: Float[Array, "..."]
    weight: Real


def is_factor(values: Any) -> Any:
    """For a single sample, zero is one too: it is what λ to the power of a long pause becomes."""
    return (values >= 0) & (values <= 1)


def is_zero(factors: Array) -> Array:
    return (factors >= 0) & (factors < jnp.finfo(factors.dtype).tiny)


def reported(output: Output, whole: Array, seen: Array) -> Output:
    """The output with NaN for what a missing row leaves unknown."""

    def blank(signal: Array, known: Array) -> Array:
        return jnp.where(
            known[..., None] if jnp.ndim(signal) > known.ndim else known, signal, jnp.nan
        )

    needs_d = ("error", "posterior_error", "variance")
    return output._replace(
        prediction=blank(output.prediction, whole),
        guarded=seen & output.guarded,
        **{name: blank(getattr(output, name), seen) for name in needs_d},
    )


def fill_nan(tree: Tree, bad: Array) -> Tree:
    """NaN throughout the channels that are `bad`, so that no plausible number comes of them."""

    def blank(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(bad.reshape(bad.shape + (1,) * (leaf.ndim - bad.ndim)), jnp.nan, leaf)

    return jax.tree.map(blank, tree)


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
