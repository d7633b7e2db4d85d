"""The buffers that the kernels read and write. src/call.h describes the same layout."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._filters import guard, lms
from ..._filters.kalman import Kalman
from ..._filters.lattice import LatticeRLS
from ..._filters.recursion import policy_of
from ..._filters.rls import RLS
from ..._math import DType, real_dtype
from ..problem import Problem, Signals, vary_with, widen

_SETTINGS = 4


class Kernel(NamedTuple):
    kind: int
    settings: Callable[[Any, DType], tuple]  # Hyperparameters and constants; None is zero.
    reverses: bool = False


def _nlms_settings(f: lms.NLMS, _: DType) -> tuple:
    share = lms.PEAK_SHARE if f.regularization is None else 0
    return f.step_size, f.regularization, share, lms.PEAK_DECAY


# By exact class: a subclass may have changed the recursion.
KERNELS: dict[type, Kernel] = {
    RLS: Kernel(
        0, lambda f, t: (f.regularization_floor, f.default_share(t), guard.SILENT_FADE), True
    ),
    LatticeRLS: Kernel(
        1, lambda f, _: (f.regularization_floor, guard.DEFAULT_SHARE, guard.SILENT_FADE), True
    ),
    Kalman: Kernel(2, lambda f, _: (f.process_noise, f.observation_noise)),
    lms.LMS: Kernel(3, lambda f, _: (f.step_size,)),
    lms.NLMS: Kernel(4, _nlms_settings),
}


def obstacle(filter: Any) -> str | None:
    """Why no kernel can run this filter, if none can."""
    if type(filter) not in KERNELS:
        return f"there is no kernel for {type(filter).__name__}"
    if policy_of(filter) is not None:
        return "a forgetting policy is JAX code, which a kernel cannot call"
    if getattr(filter, "transition", None) is not None:
        return "the Kalman kernel takes no `transition`"
    return None


def flat(array: Any, rank: int) -> Array:
    return array.reshape(*array.shape[:rank], math.prod(array.shape[rank:]))


def inputs(problem: Problem) -> list[Array]:
    """x, d, the forgetting factors, the settings and the state, each `[*channels, count]`."""
    filter, rank, real = problem.filter, problem.d.ndim - 1, real_dtype(problem.d.dtype)

    def per_channel(value: Any) -> Array:
        value = jnp.asarray(0 if value is None else value, real)
        return value if value.ndim else value.reshape((1,) * rank)

    forgetting = problem.forgetting
    if forgetting is None:
        forgetting = per_channel(getattr(filter, "forgetting", 1))
    settings = KERNELS[type(filter)].settings(filter, real)
    settings += (0,) * (_SETTINGS - len(settings))
    stacked = jnp.stack(jnp.broadcast_arrays(*map(per_channel, settings)), -1)
    state = jax.tree.leaves(problem.started().state)
    buffers = problem.x, problem.d, forgetting, stacked, *state
    return vary_with([flat(a, rank) for a in buffers], problem)


def output_shapes(problem: Problem, channels: tuple[int, ...]) -> tuple[Signals, Any]:
    """The signals and the state, as shapes, whose leaves are in the kernels' order."""

    def outputs(problem: Problem) -> tuple[Signals, Any]:
        d = problem.d
        return widen((Signals(d, d, d, d.real), problem.started().state), channels)

    return jax.eval_shape(outputs, problem)


def restore(buffers: Sequence[Array], shapes: Sequence[Any]) -> list[Array]:
    return [buffer.reshape(shape.shape) for buffer, shape in zip(buffers, shapes, strict=True)]
