"""Values that a fit takes from the data: where it starts, and what its objective cannot tell."""

import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._filters.kalman import Kalman
from .._filters.protocol import Filter
from .._hyperparameters import declarations, is_default, replaced
from .._inputs.gaps import GapWatch
from .._math import DType
from .._run import Backend, run
from . import diffuse
from .objective import Batch
from .parameters import learnable, to_host


def with_starting_values(
    filter: Filter, learn: Sequence[str], batch: Batch, dtype: DType
) -> Filter:
    """Check the names, and give what was left out a value to start from."""
    values = {name: value for name, value, _, _ in declarations(filter)}
    names = tuple(dict.fromkeys(entry.name for entry in learnable(filter)))
    for name in learn:
        if name not in names:
            raise ValueError(
                f"{filter.name} has no hyperparameter {name!r}. `learn` may name any of {names}."
            )
        if name not in values:
            if any(entry.name == name and entry.value is None for entry in learnable(filter)):
                raise ValueError(f"Give the inner filter a `{name}` to start from.")
            continue
        if name == "initial_weights":  # With complex data, their imaginary parts are learned too.
            given = (
                np.zeros(filter.weights_shape) if values[name] is None else to_host(values[name])
            )
            value = given.astype(np.result_type(given, dtype))
        elif values[name] is not None:
            continue
        elif name.startswith("regularization"):
            value = np.asarray(_power(batch.x))
        else:
            raise ValueError(f"Give the filter a `{name}` to start from.")
        filter = _with(filter, name, value)
    return _in_units_of(batch, filter, learn) if isinstance(filter, Kalman) else filter


def _with(filter: Filter, name: str, value: Any) -> Any:
    return eqx.tree_at(operator.attrgetter(name), filter, value, is_leaf=lambda a: a is None)


def _power(signal: Any, columns: bool = False) -> float:
    """The mean square of what is not zero, or the least among the columns; or else 1."""
    inexact = signal.dtype if jnp.issubdtype(signal.dtype, jnp.inexact) else float
    size = jnp.nan_to_num(abs(jnp.asarray(signal, inexact)), posinf=0)
    axes = tuple(range(size.ndim - columns))
    # Relative to the peak, the squares cannot overflow.
    peak = size.max(axes, keepdims=True)
    total = to_host(((size / jnp.where(peak > 0, peak, 1)) ** 2).sum(axes, dtype=jnp.float32))
    share = total / np.maximum(to_host((size > 0).sum(axes)), 1)
    powers = share * to_host(peak).astype(float).reshape(share.shape) ** 2
    return float(powers[powers > 0].min()) if (powers > 0).any() else 1.0


def _in_units_of(batch: Batch, filter: Kalman, learn: Sequence[str]) -> Kalman:
    """The defaults suit data of unit size. Scaled to these, the fit does not depend on units."""
    of_d = _power(batch.d)
    of_weights = of_d / _power(batch.x, filter.inputs is not None)
    for name, unit in ("process_noise", of_weights), ("observation_noise", of_d):
        if name in learn and is_default(filter, name):
            filter = _with(filter, name, np.asarray(getattr(filter, name) * unit))
    is_round = np.array_equal(filter.initial_variance, diffuse.ROUND_VARIANCE)
    if is_default(filter, "initial_variance") or is_round:
        # The default is as good as flat for weights near 1. A prior that is learned must be proper.
        prior = diffuse.flat_variance(1 if 1e-2 < of_weights < 1e2 else of_weights)
        prior *= 0.9 if "initial_variance" in learn else 1
        if prior != filter.initial_variance:
            filter = _with(filter, "initial_variance", np.asarray(prior))
    return filter


def with_noise_from_residuals(filter: Kalman, batch: Batch, axis: int, backend: Backend) -> Kalman:
    """The same errors, with the variances scaled so that the recursive residuals have size 1."""
    quiet = GapWatch(filter, resumed=False).quiet_filter()
    out = run(
        quiet, batch.x, batch.d, sample_weight=batch.sample_weight, axis=axis, backend=backend
    )
    unit = _power(out.recursive_residuals)
    names = ["process_noise", "observation_noise"]
    names += [] if np.all(diffuse.is_diffuse(filter)) else ["initial_variance"]
    return replaced(
        filter, **{name: jax.tree.map(lambda a: a * unit, getattr(filter, name)) for name in names}
    )
