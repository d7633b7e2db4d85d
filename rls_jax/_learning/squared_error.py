"""What `fit` minimizes for a filter with a horizon."""

import jax.numpy as jnp
from jaxtyping import Array

from .._inputs.request import Request
from .._math import abs2
from .._result import Result
from . import diffuse
from .evidence import Evidence


def squared_error_of(out: Result, request: Request) -> Evidence:
    """Minus the weighted sum of squares, with its rows counted as the evidence's are.

    With no prior, weights that have seen fewer than two rows for each of them make errors so large
    that they would decide the fit. Those rows are left out.
    """
    problem, filter = request.problem(), request.filter
    error = out.error if out._has_outputs else out.error[..., None]
    error = jnp.moveaxis(error, out.time_axis - 1, -2)
    variance = diffuse.variance_of(out, problem)
    seen = ~jnp.isnan(variance)
    early: Array = jnp.zeros_like(seen)
    if request.state is None:
        determining = diffuse.rows(problem, variance)
        begun = seen & (jnp.cumsum(determining, -1, jnp.int32) > 0)
        widths = [(0, 0)] * (seen.ndim - 1) + [(filter._horizon, 0)]
        known = jnp.pad(jnp.cumsum(begun, -1, jnp.int32), widths)[..., : problem.samples]
        early = seen & (known < 2 * filter.size) & determining.any(-1, keepdims=True)
    counts = seen & ~early
    squares = abs2(jnp.where(counts[..., None], error, 0)).mean(-1)
    total = (squares if problem.sample_weight is None else squares * problem.sample_weight).sum(-1)
    rows = (a.sum(-1).astype(total.dtype) for a in (counts, early))
    return Evidence(jnp.where(out.status == 0, -total, jnp.nan), *rows)
