"""The log marginal likelihood, from the errors and their variances."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backends.problem import Problem
from .._filters.protocol import Filter
from .._inputs.request import Request, validate
from .._math import abs2, at_least, scale
from .._result import Result
from .._run import Backend, execute
from . import diffuse


def log_evidence(
    filter: Filter,
    x: Any,
    d: Any,
    *,
    state: Any = None,
    forgetting: Any = None,
    sample_weight: Any = None,
    context: Any = None,
    query: Any = None,
    axis: int = -1,
    backend: Backend = "auto",
) -> Float[Array, "*channels"]:
    r"""The log marginal likelihood of d given x, for each channel.

    RLS with forgetting is the Kalman filter whose process noise is $(1/\lambda - 1) P$. Its a
    priori errors are then independent, with variance $\sigma^2 s$, where $s$ is `variance`:

    $$\log p(d \mid x) = \sum_t \log \mathcal N\big(e(t);\, 0,\, \sigma^2 s(t)\big).$$

    The sum leaves out missing rows, those of weight 0, and padding or digital silence, in which
    both x and d are zero. With no prior it also leaves out the rows, one for each weight, that only
    determine the weights: it is the diffuse likelihood. $\sigma^2$ is put at its maximum, the mean
    of $|e|^2/s$, unless the filter has a noise variance of its own. Several `outputs` add up, each
    with a variance of its own. The arguments are those of `run`; a `query` changes nothing.

    Example:
        ```python
        sweep = rls.RLS(taps=4, forgetting=jnp.linspace(0.9, 1, 32))
        best = sweep.forgetting[jnp.argmax(rls.log_evidence(sweep, x, d))]
        ```
    """
    request = validate(filter, x, d, state, forgetting, None, axis, sample_weight, context, query)
    return evidence_of(execute(diffuse.widened(request), axis, backend), request).value


def _is_silent(problem: Problem) -> Bool[Array, "*channels time"]:
    """Where x and d are zero for as long as it takes to empty the delay line, from the start on."""
    taps = problem.filter.taps or 1
    no_input = (problem.x == 0).all(-1)
    no_target = (problem.d == 0).all(tuple(range(problem.rank + 1, problem.d.ndim)))

    def anywhere(flags: Array, before: int, after: int) -> Array:
        ones, none = (1,) * (flags.ndim - 1), [(0, 0)] * (flags.ndim - 1)
        window, padding = (*ones, taps), [*none, (before, after)]
        return jax.lax.reduce_window(flags, False, jax.lax.bitwise_or, window, (*ones, 1), padding)

    if taps == 1 or problem.samples == 0:
        return no_input & no_target
    empty = ~anywhere(~no_input, taps - 1, 0) & no_target
    return no_input & no_target & anywhere(empty, 0, taps - 1)


class Evidence(NamedTuple):
    value: Float[Array, "*channels"]
    rows: Float[Array, "*channels"]  # Those that it covers,
    diffuse_rows: Float[Array, "*channels"]  # and those that only determined the weights.


@eqx.filter_jit
def evidence_of(out: Result, request: Request) -> Evidence:
    problem = request.problem()
    # The outputs get an axis before time, even if there is only one.
    error = out.error if out._exact_error is None else out._exact_error
    error = jnp.moveaxis(error if out._has_outputs else error[..., None], out.time_axis - 1, -1)
    variance = jnp.where(_is_silent(problem), jnp.nan, diffuse.variance_of(out, problem))
    seen, count = ~jnp.isnan(variance), error.shape[-2]
    determining = diffuse.rows(problem, variance)
    constant, share = (math.pi, 1) if jnp.iscomplexobj(error) else (2 * math.pi, 0.5)
    volume = diffuse.log_volume(request, variance, determining, constant)
    seen &= ~determining
    error, variance = jnp.where(seen[..., None, :], error, 0), jnp.where(seen, variance, 1)
    error = scale(error, jax.lax.rsqrt(variance)[..., None, :])
    rows, misfit = seen.sum(-1, keepdims=True).astype(variance.dtype), abs2(error).sum(-1)
    if not request.filter.knows_noise:
        # A perfect fit, as of a dead channel, would have infinite evidence.
        noise = at_least(misfit / at_least(rows, 1), jnp.finfo(variance.dtype).tiny)
        misfit = rows * (jnp.log(noise) + 1)
    rows, total = rows[..., 0], misfit.sum(-1) + count * jnp.log(variance).sum(-1)
    evidence = -share * (total + count * rows * math.log(constant) + volume)
    # NaN from a failure must not pass for missing rows.
    evidence = jnp.where(out.status == 0, evidence, jnp.nan)
    return Evidence(evidence, rows, determining.sum(-1).astype(rows.dtype))
