"""The driver: any filter over time and channels."""

import functools
import operator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from . import _lapses
from ._backends import explicit_axes, select
from ._backends.problem import Every, Problem
from ._filters.policy import policy_of
from ._filters.protocol import Filter
from ._filters.rls import RLS
from ._filters.row import fill_nan
from ._hyperparameters import Domain, declarations, is_known, replaced
from ._inputs import checks
from ._inputs.layout import Layout
from ._inputs.request import Request, validate
from ._jit import jit_arrays
from ._result import Result, Status, as_fields
from ._warnings import warn

Backend = Literal["auto", "native", "scan", "parallel", "fused", "reference"]


class _Static(NamedTuple):
    """What a run is compiled for, beside its arguments' types."""

    layout: tuple
    dtype: Any
    axis: int
    backend: str
    every: Every | None
    checked: bool  # Whether the hyperparameters, factors and row weights were known.
    lacks_prior: bool


def run(
    filter: Filter,
    x: Any,
    d: Any,
    *,
    state: Any = None,
    forgetting: Any = None,
    sample_weight: Any = None,
    context: Any = None,
    query: Any = None,
    history: int | None = None,
    axis: int = -1,
    backend: Backend = "auto",
) -> Result:
    """Adapt a filter so that, from the input x, it predicts the desired signal d.

    The channel axes of x, d, the state and each hyperparameter broadcast as in NumPy. NaN in d or
    in the regressor marks a missing row. The function works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        filter: Such as `RLS(taps=16, forgetting=0.99)`.
        x: `[..., time]`, or `[..., time, K]` if the filter declares `inputs=K`.
        d: `[..., time]`, or `[..., time, m]` if the filter declares `outputs=m`.
        state: The `state` of an earlier result, to go on from there.
        forgetting: One factor per sample, `[..., time]`, in place of the filter's own. Zero
            restarts it: from that row on it is a fresh run, except that a delay line keeps its x.
        sample_weight: `[..., time]`, at least 0. It multiplies the row's squared error, so it is
            the inverse of the row's noise variance, up to a scale. A row of weight 0 has a
            prediction and an error, but teaches nothing. The lattices refuse it.
        context: Side information for the forgetting policy, `[..., time]` or `[..., time, F]`.
        query: `[..., time, size]`: a flat regressor at which to read the weights after each sample
            has been learned. It teaches nothing. See `Result.query_prediction`.
        history: Also keep the weights after every `history`-th sample of this call.
        axis: Where time is in all these arrays, not counting a last axis of inputs or outputs. In
            the results it keeps its place, counted as it was given, among the axes a sweep adds.
        backend: `"auto"` is the fastest that applies. `"native"` is the C++ kernel for a CPU,
            `"fused"` one that is compiled from the filter's `step` for a CPU or an NVIDIA GPU, and
            `"scan"` plain JAX on any device. `"parallel"` is `RLS` in parallel over time.
            `"reference"` is `step` under `lax.scan`: the definition, which all the others equal.

    Example:
        ```python
        f = rls.RLS(taps=4, forgetting=0.99)
        out = rls.run(f, x[:500], d[:500])
        more = rls.run(f, x[500:], d[500:], state=out.state)
        ```
    """
    request = validate(
        filter, x, d, state, forgetting, history, axis, sample_weight, context, query
    )
    return execute(request, axis, backend, history)


def execute(
    request: Request,
    axis: int,
    backend: str,
    history: int | None = None,
    length: int | None = None,
    offset: int = 0,
) -> Result:
    """Run a checked request, of which only the first `length` samples count, if that is given."""
    checked = is_known((request.filter, *map(request.arrays.get, ("forgetting", "sample_weight"))))
    count = None if length is None else np.asarray(length, np.int32)
    samples, channels, time_axes, features = request.layout
    layout = samples, channels, tuple(time_axes.items()), features
    every, lacks_prior = Every(history) if history else None, _lacks_prior(request.filter)
    static = _Static(layout, request.dtype, axis, backend, every, checked, lacks_prior)
    result = _execute((request.filter, request.state, request.arrays, count), static)

    status = result.status
    if not isinstance(status, jax.core.Tracer):
        xp = np if status.is_fully_addressable else jnp
        if xp.count_nonzero(status := xp.asarray(status)):
            _complain(request, status, offset)
    return result


def _lacks_prior(filter: Filter) -> bool:
    """Whether δ is left out, or known to be zero."""
    given = jax.tree.leaves(getattr(filter, "regularization", None))
    return not given or (
        isinstance(filter, RLS) and is_known(given) and not np.asarray(given[0]).all()
    )


def _complain(request: Request, status: Any, offset: int) -> None:
    if (status & int(Status.INFINITE_INPUT)).any():
        checks.refuse_infinities(request.filter, request.arrays, request.layout, offset)
    if count := int(((status & int(Status.DIVERGED)) != 0).sum()):
        where = f" in {count} of {status.size} channels" if status.size > 1 else ""
        remedy = "other settings"
        if hasattr(request.filter, "step_size"):
            remedy = "a smaller `step_size`"
        elif policy_of(request.filter) is not None:
            remedy = "a policy whose answers stay in range"
        warn(
            f"{request.filter.name} diverged{where}, and its results end in NaN or infinity. Try "
            f"{remedy}, or data of a size nearer to 1."
        )


@jit_arrays
def _execute(traced: tuple, static: _Static) -> Result:
    (filter, state, arrays, length), (samples, channels, time_axes, features) = (
        traced,
        static.layout,
    )
    layout, axis = Layout(samples, channels, dict(time_axes), features), static.axis
    problem = Request(filter, state, arrays, layout, static.dtype).problem()
    problem = problem._replace(every=static.every)
    rank = problem.rank
    if length is not None:
        problem = problem._replace(length=length.reshape((1,) * rank))
    signals, fields = explicit_axes.by_shards(functools.partial(_solve, static=static), problem)
    time_axis = min(axis, rank) - rank - 1 if axis >= 0 else max(axis, -rank - 1)
    signals = jax.tree.map(lambda a: jnp.moveaxis(a, rank, rank + 1 + time_axis), signals)
    return Result(**as_fields(signals), **fields, time_axis=time_axis)


def _solve(problem: Problem, static: _Static) -> tuple[dict, dict]:
    """The signals at every sample, and the other arrays of a `Result`, both by name."""
    solution = select.solve(problem, static.backend, static.lacks_prior)
    state, signals = solution.state, solution.signals
    # Past weights are NaN where a window had too few rows.
    carried = replaced(state, past=None) if problem.filter._horizon > 1 else state
    diverged = _any_bad(jax.tree.leaves(carried), Domain.FINITE, problem.rank)
    status = _bit(Status.INFINITE_INPUT, solution.infinite != 0) | _bit(Status.DIVERGED, diverged)
    if not static.checked:
        refused = jnp.broadcast_to(_refusals(problem), status.shape)
        state, signals = fill_nan((state, signals), refused != 0)
        status |= refused
    named, lapsed = signals._asdict(), _lapses.find(problem, solution)
    history, _ = named.pop("history"), named.pop("shrinkage")
    fields = {"state": state, "guarded": solution.guarded, "status": status}
    return named, fields | {"history": history, "_lapsed": lapsed}


def _bit(flag: Status, condition: Any) -> Int[Array, "*channels"]:
    return jnp.asarray(condition, jnp.int32) * int(flag)


def _any_bad(leaves: list[Any], domain: Domain, rank: int) -> Bool[Array, "*channels"]:
    flags = (
        (~domain.contains(leaf)).any(tuple(range(rank, leaf.ndim)))
        for leaf in leaves
        if eqx.is_inexact_array(leaf)
    )
    return functools.reduce(operator.or_, flags, jnp.zeros((1,) * rank, bool))


def _refusals(problem: Problem) -> Int[Array, "*channels"]:
    """What would have been raised, had the values been known."""
    rank = problem.rank
    bad = _any_bad([problem.forgetting], Domain.FACTOR, rank)
    bad |= _any_bad([problem.sample_weight], Domain.NONNEGATIVE, rank)
    modules = [problem.filter]
    for module in modules:
        for _, value, domain, _ in declarations(module):
            if isinstance(value, eqx.Module):
                modules.append(value)
            else:
                bad |= _any_bad([value], domain, rank)
    imprecise = problem.filter.beyond_precision(problem.d.dtype)
    return _bit(Status.BAD_HYPERPARAMETER, bad) | _bit(Status.BEYOND_PRECISION, imprecise)
