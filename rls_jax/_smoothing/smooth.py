"""`smooth`, and what it returns."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._backends import delay_lines, explicit_axes
from .._backends.kalman_gains import KalmanGains
from .._backends.problem import Problem, map_channels, widen
from .._filters.horizon import without_horizon
from .._filters.kalman import Kalman
from .._filters.options import forgetting_of
from .._filters.protocol import Filter
from .._filters.rls import RLS
from .._hyperparameters import PerWeight, is_known, replaced
from .._inputs import checks
from .._inputs.layout import Layout
from .._inputs.request import Request, validate
from .._learning import diffuse
from .._math import matmul
from .._result import Result
from .._run import Backend, execute
from . import average, kalman

_PER_WEIGHT = (
    "With a factor for each weight, `RLS` is the filter of no model, and so has no smoother. Use "
    "`Kalman` with a `PerWeight` as its `process_noise`."
)


class _Run(eqx.Module):
    """A forward run and its arguments."""

    out: Result
    given: tuple  # The filter, the state and the arrays.
    layout: tuple = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    backend: str = eqx.field(static=True)

    def problem(self) -> Problem:
        samples, channels, time_axes, features = self.layout
        layout = Layout(samples, channels, dict(time_axes), features)
        return Request(*self.given, layout, self.dtype).problem()  # type: ignore[call-arg]

    def signals(self) -> average.Forward:
        out, rank = self.out, self.out.guarded.ndim
        signals = out.error, out.recursive_residuals, out.variance, out.forgetting, out.row_weight
        moved = jax.tree.map(lambda a: jnp.moveaxis(a, rank + 1 + out.time_axis, rank), signals)
        return average.Forward(*moved)


class Smoothed(eqx.Module):
    """The outcome of `smooth`, which says what it holds."""

    weights: Inexact[Array, "*channels_time_and_weights"]
    _run: _Run = eqx.field(repr=False)

    @functools.cached_property
    def standard_errors(self) -> Float[Array, "*channels_time_and_weights"]:
        return self._read(_standard_errors)

    @functools.cached_property
    def error(self) -> Inexact[Array, "*channels_and_time"]:
        return self._read(_error)

    def _read(self, function: Callable) -> Array:
        # A `vmap` that returned this object has put axes before those of the run.
        for _ in range(self._run.out.guarded.ndim - len(self._run.layout[1])):
            function = eqx.filter_vmap(function)
        return function(self._run, self.weights)


def smooth(
    filter: Filter,
    x: Any,
    d: Any,
    *,
    state: Any = None,
    forgetting: Any = None,
    sample_weight: Any = None,
    context: Any = None,
    axis: int = -1,
    backend: Backend = "auto",
) -> Smoothed:
    r"""The weights at every sample, given all the data, for `RLS` or `Kalman`.

    They do not lag behind a change, and on drifting weights they have about half the squared error
    of `history`. For `RLS` they are a backward average of that,

    $$w_s(t) = (1 - \lambda)\, w(t) + \lambda\, w_s(t + 1),$$

    which with no δ leaves out the first 2 · size rows, as those hardly determine the weights. For
    `Kalman` they are the fixed-interval smoother's, from a diffuse start if `initial_variance` is
    left out. The arguments are those of `run`. It works under `jit`, `vmap` and `grad`.

    Returns:
        An object with `weights` and `standard_errors`, both shaped like the `history` of a run
            with `history=1`, and `error`, which is d − wᵀx with those weights. The last two are
            computed when they are read. Standard errors cost O(size³) a sample, and for `RLS` they
            take one noise variance for the whole run.

    Example:
        ```python
        out = rls.smooth(rls.RLS(taps=4, forgetting=0.99), x, d)
        low, high = out.weights - 2 * out.standard_errors, out.weights + 2 * out.standard_errors
        ```
    """
    checks.check_filter(filter)
    if not isinstance(filter, RLS | Kalman):
        raise ValueError(f"`smooth` is for `RLS` and `Kalman`, not for {filter.name}.")
    if isinstance(forgetting_of(filter), PerWeight) and forgetting is None:
        raise ValueError(_PER_WEIGHT)
    request = validate(filter, x, d, state, forgetting, 1, axis, sample_weight, context)
    filter, state = without_horizon(request.filter, request.state)
    # What is read later must not see later changes to the user's arrays.
    state, arrays = jax.tree.map(
        lambda a: jnp.array(a) if isinstance(a, np.ndarray) else a, (state, request.arrays)
    )
    request = diffuse.widened(request._replace(filter=filter, state=state, arrays=arrays))

    out = execute(request._replace(filter=_forward_filter(request.filter)), axis, backend, 1)
    if out.forgetting is not None and out.forgetting.ndim > out.variance.ndim:
        raise ValueError(_PER_WEIGHT)
    # Reading it warns by the final state, which must then hold weights and not gains.
    history = vars(out)["history"] if kalman.has_gains(filter) else out.history
    samples, channels, time_axes, features = request.layout
    layout = samples, channels, tuple(time_axes.items()), features
    given = request.filter, state, arrays
    run = _Run(replaced(out, history=None), given, layout, request.dtype, backend)
    weights = (_weights_in_place if is_known(history) else _weights)(run, history)
    if kalman.has_gains(filter) and samples and is_known(weights):
        last = jnp.take(weights, samples - 1, out.guarded.ndim)
        core = replaced(out.state.core, weights=last.reshape(out.state.core.weights.shape))
        replaced(out.state, core=core).warn_if_inaccurate("weights")
    return Smoothed(weights, run)


def _forward_filter(filter: Any) -> Filter:
    if not kalman.has_gains(filter):
        return filter
    gains = object.__new__(KalmanGains)
    vars(gains).update({f.name: getattr(filter, f.name) for f in dataclasses.fields(filter)})
    return gains


def _each_channel(function: Callable, problem: Problem, *others: Any) -> Array:
    def on_shard(problem: Problem, *others: Any) -> Array:
        results = map_channels(lambda a: function(*a), (problem.started(), *others), problem.rank)
        return widen(results, problem.channels)

    return explicit_axes.by_shards(on_shard, problem, *others)


def _weights_of(run: _Run, history: Any) -> Array:
    problem = run.problem()
    if problem.samples == 0:
        return history
    method = average.weights if isinstance(problem.filter, RLS) else kalman.weights
    return _each_channel(method, problem, run.signals(), history)


_weights = eqx.filter_jit(_weights_of)
_weights_in_place = eqx.filter_jit(_weights_of, donate="all-except-first")


@eqx.filter_jit
def _standard_errors(run: _Run, weights: Array) -> Array:
    problem = run.problem()
    if problem.samples == 0:
        return weights.real
    if isinstance(problem.filter, RLS):
        filtered = functools.partial(average.filtered_variances, backend=run.backend)
        diagonals = explicit_axes.by_shards(filtered, problem)
        variances = _each_channel(average.variances, problem, run.signals(), diagonals)
    else:
        variances = _each_channel(lambda one: kalman.two_filters(one)[1], problem)
    return jnp.where(jnp.isnan(weights), jnp.nan, jnp.sqrt(variances).reshape(weights.shape))


@eqx.filter_jit
def _error(run: _Run, weights: Array) -> Array:
    def error(problem: Problem, weights: Array) -> Array:
        row, _ = delay_lines.rows(problem)
        fitted = jax.vmap(matmul)(weights.reshape(*row.d.shape, problem.filter.size), row.regressor)
        return jax.vmap(jnp.where, (0, 0, None))(row.seen, row.d - fitted, jnp.nan)

    problem, rank = run.problem(), run.out.guarded.ndim
    if problem.samples == 0:
        return run.out.error
    return jnp.moveaxis(_each_channel(error, problem, weights), rank, rank + 1 + run.out.time_axis)
