"""The buffers that the kernels read and write. src/fields.h names them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._filters import lattice, lms
from ..._filters.kalman import Kalman
from ..._filters.lattice import LatticeRLS
from ..._filters.rls import RLS, ChunkedRLS
from ..._hyperparameters import PerWeight
from ..._math import DType, real_dtype
from ..problem import Problem, Signals, map_channels, vary_with, widen


class Kernel(NamedTuple):
    kind: int
    settings: Callable[[Any, DType], tuple]  # In the order of src/fields.h. None is zero.
    varied: str = "forgetting"  # The hyperparameter that the kernel can take for each weight.
    reverses: bool = False


def _rls_settings(f: RLS, dtype: DType) -> tuple:
    return f.regularization_floor, f.limits_prediction, *f.rounding(dtype)


def _lattice_settings(f: LatticeRLS, dtype: DType) -> tuple:
    return f.regularization_floor, f.limits_prediction, *lattice.shares_of(f, dtype)


def _nlms_settings(f: lms.NLMS, _: DType) -> tuple:
    if f.regularization is None:
        return f.step_size, None, lms.PEAK_SHARE, lms.PEAK_DECAY, lms.MOST_EXPOSURE
    return f.step_size, f.regularization, None, lms.PEAK_DECAY, math.inf


# By exact class: a subclass may have changed the recursion.
KERNELS: dict[type, Kernel] = {
    RLS: Kernel(0, _rls_settings, reverses=True),
    ChunkedRLS: Kernel(0, _rls_settings, reverses=True),
    LatticeRLS: Kernel(1, _lattice_settings, reverses=True),
    Kalman: Kernel(2, lambda f, _: (f.process_noise, f.observation_noise), "process_noise"),
    lms.LMS: Kernel(3, lambda f, _: (f.step_size,), "step_size"),
    lms.NLMS: Kernel(4, _nlms_settings, "step_size"),
}


def obstacle(filter: Any) -> str | None:
    """Why no kernel can run this filter, if none can."""
    if type(filter) not in KERNELS:
        return f"there is no kernel for {type(filter).__name__}"
    if getattr(filter, "transition", None) is not None:
        return "the Kalman kernel takes no `transition`"
    return None


def flat(array: Any, rank: int) -> Array:
    return array.reshape(*array.shape[:rank], math.prod(array.shape[rank:]))


def inputs(problem: Problem) -> list[Array]:
    """The four series, the hyperparameters and the state: `[*channels, count]`."""
    filter, rank, dtype = problem.filter, problem.d.ndim - 1, problem.d.dtype

    def per_channel(value: Any) -> Array:
        value = 1 if isinstance(value, PerWeight) else value
        value = jnp.asarray(0 if value is None else value, real_dtype(dtype))
        return value if value.ndim else value.reshape((1,) * rank)

    forgetting, weight = problem.forgetting, problem.sample_weight
    per_weight = per_signal = jnp.zeros((1,) * rank + (0,), real_dtype(dtype))
    varied = getattr(filter, KERNELS[type(filter)].varied)
    if isinstance(varied, PerWeight) and forgetting is None:
        per_weight = map_channels(filter.spread, varied, rank)
        if isinstance(filter, RLS):
            per_signal = map_channels(filter.least_by_signal, per_weight, rank)
            forgetting = per_weight.mean(-1)
    if forgetting is None:
        forgetting = per_channel(getattr(filter, "forgetting", 1))
    if weight is None:
        weight = per_channel(1)
    initial = getattr(filter, "initial_weights", None)
    if initial is None:
        initial = jnp.zeros((1,) * rank + (filter.size,), dtype)
    settings = KERNELS[type(filter)].settings(filter, real_dtype(dtype))
    stacked = jnp.stack(jnp.broadcast_arrays(*map(per_channel, settings)), -1)
    state = jax.tree.leaves(problem.started().state)
    given = initial.astype(dtype), stacked, per_weight, per_signal
    buffers = problem.x, problem.d, forgetting, weight, *given, *state
    return vary_with([flat(a, rank) for a in buffers], problem)


def output_shapes(problem: Problem, channels: tuple[int, ...]) -> tuple[Signals, Any]:
    """The signals and the state, as shapes, whose leaves are in the kernels' order."""

    def outputs(problem: Problem) -> tuple[Signals, Any]:
        d = problem.d
        return widen((Signals(d, d, d, d.real), problem.started().state), channels)

    return jax.eval_shape(outputs, problem)


def restore(buffers: Sequence[Array], shapes: Sequence[Any]) -> list[Array]:
    return [buffer.reshape(shape.shape) for buffer, shape in zip(buffers, shapes, strict=True)]
