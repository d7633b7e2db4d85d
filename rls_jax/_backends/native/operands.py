"""The buffers that the kernels read and write, by their names in src/runtime/fields.h."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._filters import guard, lattice, lms, rls
from ..._filters.kalman import Kalman, least_share
from ..._filters.options import forgetting_of, initial_weights_of
from ..._filters.protocol import hides_error
from ..._filters.ridge import RidgeRLS, ridge_of
from ..._filters.state import offers
from ..._hyperparameters import PerWeight
from ..._math import DType, real_dtype
from ..kalman_gains import KalmanGains
from ..problem import Problem, Signals, map_channels, vary_with
from ..rls.summarizing import SummarizingRLS
from ..serving import PER_SAMPLE, POLICY, Serves, options_of
from . import library

_WEIGHTED = {"horizon", "sample_weight", "history", "padding"}
_OF_RIDGE = _WEIGHTED | {"forgetting", PER_SAMPLE, "regularization", "regularization per weight"}
_OF_RIDGE |= {"outputs", "query"}
_OF_RLS = _OF_RIDGE | {"forgetting per weight", "regularization_floor", "initial_weights", "gaps"}
_OF_KALMAN = _WEIGHTED | {"process_noise", "process_noise per weight", "observation_noise", "gaps"}
_OF_KALMAN |= {"initial_variance", "initial_variance per weight", "initial_weights", "query"}
_OF_LMS = _WEIGHTED | {"step_size", "step_size per weight", "initial_weights"}
SERVES: Serves = {
    rls.RLS: _OF_RLS,
    SummarizingRLS: _OF_RLS | {"guarded"},
    RidgeRLS: _OF_RIDGE,
    lattice.LatticeRLS: {
        "forgetting",
        PER_SAMPLE,
        "regularization",
        "regularization_floor",
        "padding",
    },
    Kalman: _OF_KALMAN,
    KalmanGains: _OF_KALMAN,
    lms.LMS: _OF_LMS,
    lms.NLMS: _OF_LMS | {"regularization"},
}


class Kernel(NamedTuple):
    name: str
    settings: Callable[[Any, DType], Mapping[str, Any]]  # None is zero.
    varied: str = "forgetting"  # The hyperparameter that the kernel can take for each weight.
    reverses: bool = False


def _nlms_settings(f: lms.NLMS, _: DType) -> dict[str, Any]:
    by_default = f.regularization is None
    return vars(f) | {
        "peak_share": lms.PEAK_SHARE if by_default else None,
        "peak_decay": lms.PEAK_DECAY,
        "most_exposure": lms.MOST_EXPOSURE if by_default else math.inf,
    }


def _kalman_settings(f: Kalman, dtype: DType) -> dict[str, Any]:
    return vars(f) | {"gains": type(f) is KalmanGains, "least_share": least_share(f, dtype)}


_RLS = Kernel("rls", lambda f, dtype: rls.settings_of(f, dtype)._asdict(), reverses=True)
KERNELS: dict[type, Kernel] = {
    rls.RLS: _RLS,
    SummarizingRLS: _RLS,
    lattice.LatticeRLS: Kernel(
        "lattice",
        lambda f, dtype: lattice.settings_of(f, dtype)._asdict(),
        reverses=True,
    ),
    RidgeRLS: Kernel("ridge", lambda *_: {}, reverses=True),
    Kalman: Kernel("kalman", _kalman_settings, "process_noise"),
    KalmanGains: Kernel("kalman", _kalman_settings, "process_noise"),
    lms.LMS: Kernel("lms", lambda f, _: vars(f), "step_size"),
    lms.NLMS: Kernel("nlms", _nlms_settings, "step_size"),
}


_ZERO_WHEN_FRESH = "triangle", "correlation"


def obstacle(filter: Any) -> str | None:
    """Why this filter has no kernel, if it has none. A policy may still run around one."""
    if type(filter) not in SERVES:
        return f"there is no kernel for {type(filter).__name__}"
    option = min(options_of(filter) - SERVES[type(filter)] - {POLICY}, default=None)
    return option and f"the {type(filter).__name__} kernel takes no `{option}`"


def layout_of(problem: Problem) -> library.Layout:
    filter = problem.filter
    layout = library.load().layouts[KERNELS[type(filter)].name]
    absent = [] if hides_error(filter) else ["exact_error"]
    absent += layout.for_horizon if filter._horizon == 1 else []
    if problem.restarts is not None:
        fields = [n for n in layout.outputs[layout.outputs.index("gap") + 1 :] if n not in absent]
        layout = layout._replace(
            inputs=[*layout.inputs, "restarts", *map("fresh {}".format, fields)]
        )
    return layout._replace(
        inputs=[name for name in layout.inputs if name not in absent],
        outputs=[name for name in layout.outputs if name not in absent],
    )


def flat(array: Any, rank: int) -> Array:
    return array.reshape(*array.shape[:rank], math.prod(array.shape[rank:]))


def named(tree: Any) -> dict[str, Any]:
    """The leaves, in their order, each under the name of its field."""
    return {path[-1].name: leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def inputs(problem: Problem) -> dict[str, Array]:
    """The series, the hyperparameters and the state, each as `[*channels, count]`."""
    filter, rank, dtype = problem.filter, problem.rank, problem.d.dtype
    kernel, real = KERNELS[type(filter)], real_dtype(dtype)

    def per_channel(value: Any) -> Array:
        value = 1 if isinstance(value, PerWeight) else value
        value = jnp.asarray(0 if value is None else value, real)
        return value if value.ndim else value.reshape((1,) * rank)

    forgetting, weight = problem.forgetting, problem.sample_weight
    per_weight = per_signal = empty = jnp.zeros((1,) * rank + (0,), real)
    varied = getattr(filter, kernel.varied)
    if isinstance(varied, PerWeight) and forgetting is None:
        per_weight = map_channels(filter.spread, varied, rank)
        if kernel is _RLS:
            per_signal = map_channels(
                lambda a: guard.least_by_signal(a, filter.taps), per_weight, rank
            )
            forgetting = per_weight.mean(-1)
    if forgetting is None:
        forgetting = per_channel(1 if forgetting_of(filter) is None else filter.forgetting)
    initial = initial_weights_of(filter)
    if initial is None:
        initial = jnp.zeros((1,) * rank + filter.weights_shape, dtype)
    if filter._target_shape:  # Like the state, the kernels have the outputs last.
        initial = jnp.moveaxis(initial, rank, -1)
    named_settings = kernel.settings(filter, real)
    layout = layout_of(problem)
    settings = [per_channel(named_settings[name]) for name in layout.settings]
    buffers = named(problem.started().state) | {
        "x": problem.x,
        "d": problem.d,
        "forgetting": forgetting,
        "sample_weight": per_channel(1) if weight is None else weight,
        "query": empty.astype(dtype) if problem.query is None else problem.query,
        "initial_weights": initial.astype(dtype),
        "settings": jnp.stack(jnp.broadcast_arrays(*settings), -1) if settings else empty,
        "per_weight": per_weight,
        "per_signal": per_signal,
    }
    if problem.restarts is not None:
        fresh = named(problem.fresh_state()) | dict.fromkeys(_ZERO_WHEN_FRESH, empty.astype(dtype))
        buffers |= {"restarts": problem.restarts} | {f"fresh {n}": a for n, a in fresh.items()}
    if kernel is _RLS and problem.state is None and filter.size > 1:
        buffers["triangle"] = empty.astype(dtype)  # Its zeros would be a third of the memory.
    if isinstance(filter, RidgeRLS):
        buffers["regularization"] = map_channels(ridge_of, filter, rank)
        buffers["initial_weights"] = empty.astype(dtype)
    return vary_with({name: flat(buffers[name], rank) for name in layout.inputs}, problem)


def output_shapes(problem: Problem, channels: tuple[int, ...]) -> tuple[Signals, Any]:
    """The signals and the state, as shapes."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(channels + a.shape[len(channels) :], a.dtype),
        jax.eval_shape(_outputs, problem),
    )


def _outputs(problem: Problem) -> tuple[Signals, Any]:
    d, real, state = problem.d, problem.x[..., 0].real, problem.started().state
    signals = Signals(d, d, d, real, exact_error=d if hides_error(problem.filter) else None)
    if problem.query is not None:
        signals = signals._replace(query_prediction=d, query_variance=real)
    if problem.every:
        kept = real[..., problem.every - 1 :: problem.every]
        signals = signals._replace(
            history=jnp.zeros(kept.shape + problem.filter.weights_shape, d.dtype),
            shrinkage=kept if offers(state.core, "shrinkage") else None,
        )
    return signals, state
