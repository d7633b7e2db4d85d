"""Learning hyperparameters by gradients through the recursion."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from .._filters.kalman import Kalman
from .._filters.protocol import Filter
from .._hyperparameters import check_count, check_ranges
from .._inputs import checks
from .._inputs.arrays import as_array, narrowed, working_dtype
from .._inputs.gaps import GapWatch
from .._inputs.layout import Layout, labelled_layout
from .._inputs.request import floats_as_arrays
from .._inputs.state import state_template
from .._run import Backend
from .._warnings import warn
from . import bounds, diagnostics, optimize, short_memory
from .batches import Dataset
from .objective import Loss, Objective, differentiate
from .optimize import Outcome
from .parameters import Free, coordinates_of, learnable, learned_by_default, to_host
from .progress import reporter
from .starts import with_noise_from_residuals, with_starting_values

F = TypeVar("F", bound=Filter)
# One row would only give the noise.
_LEAST_ROWS = 2


@dataclasses.dataclass(frozen=True)
class Fit(Generic[F]):
    """The outcome of `fit`.

    Attributes:
        filter: The filter with the best hyperparameters found.
        converged: Whether they are an optimum that no search over the whole range of each could
            better, or early stopping ended the fit.
        message: Why the fit ended.
        trace: The objective at each step: the loss, the mean squared error, or minus the log
            evidence per row.
        validation_trace: The objective on the validation data, first and then after each pass.
        at_boundary: Where the learned λ is at an end of the search: 1, so that the data call for no
            forgetting, or 0.0001. If no λ is learned, where any other hyperparameter is.

    Example:
        ```python
        fit = rls.fit(rls.RLS(taps=4), x, d)
        print(fit.filter.forgetting, fit.converged, fit.message)
        ```
    """

    filter: F
    converged: bool
    message: str
    trace: Float[np.ndarray, " steps"] = dataclasses.field(repr=False)
    validation_trace: Float[np.ndarray, " passes"] = dataclasses.field(repr=False)
    at_boundary: Bool[np.ndarray, "*channels"]


def fit(
    filter: F,
    x: Any,
    d: Any,
    *,
    sample_weight: Any = None,
    context: Any = None,
    query: Any = None,
    loss: Loss | None = None,
    learn: str | Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 300,
    batch_size: int | None = None,
    truncation: int | None = None,
    validation: tuple[Any, ...] | None = None,
    patience: int = 20,
    progress: bool = False,
    seed: int = 0,
    axis: int = -1,
    backend: Backend = "auto",
) -> Fit[F]:
    """Learn hyperparameters, by type-II maximum likelihood or end to end.

    If the objective turns NaN, the fit ends with a warning, the cause and the best filter so far.
    A fit by the evidence also warns if too few rows are left to tell, or if the memory 1/(1 − λ)
    that it finds is shorter than the number of weights. With no rows left, it keeps the given
    values and has not converged. Any fit warns if correlated residuals have made the memory too
    short, and names a `horizon` that mends that. It also warns if it learns one `process_noise`
    for columns of very different sizes.

    Args:
        filter: Where to start. Each learned hyperparameter keeps its shape: a scalar is shared by
            all channels, and an array gives each channel its own.
        x: As for `run`.
        d: As for `run`.
        sample_weight: As for `run`. A `loss` of your own must weigh the errors itself.
        context: As for `run`.
        query: As for `run`, for a `loss` that reads `query_prediction`.
        loss: Any function of the `Result`, to be minimized. Left out, the evidence is maximized.
            With a `horizon` it is the weighted mean squared error instead, without the rows whose
            weights were hardly determined.
        learn: The names of the hyperparameters. For a policy, `"forgetting"` means all its arrays.
            A name that the filter lacks is looked for in the filters that it holds.
            Left out, it is the two noises of `Kalman`, a `step_size`, or else `"forgetting"`.
        optimizer: One from optax. It is given the value and the objective if it asks for them as
            line searches do, but no Hessian. It works on logarithms of positive values and of the
            rate of forgetting. Left out, it is L-BFGS from the best point of a grid; or Adam, for a
            policy and with `batch_size`, `truncation` or `validation`.
        steps: The most steps to take. L-BFGS tries several starts for several values, each so long.
        batch_size: Each step sees this many entries of the first channel axis.
        truncation: Each step sees this many samples. The state is carried, its gradient is not.
        validation: Other `(x, d)`, perhaps followed by a `sample_weight`, a `context` and a
            `query`, scored after each pass. The best filter on them is returned.
        patience: Stop after this many passes with no better validation score.
        progress: Show a progress bar.
        seed: For the order of the minibatches.
        axis: As for `run`.
        backend: As for `run`.

    Example:
        ```python
        f = rls.RLS(taps=4)
        by_evidence = rls.fit(f, x, d)
        by_error = rls.fit(f, x, d, loss=lambda out: jnp.mean(abs(out.error) ** 2))
        ```
    """
    checks.check_filter(filter)
    check_ranges(filter)
    counts = {
        "steps": steps,
        "batch_size": batch_size,
        "truncation": truncation,
        "patience": patience,
    }
    for name, count in counts.items():
        if count is not None:
            check_count(name, count)
    learn = learned_by_default(filter) if learn is None else learn
    learn = (learn,) if isinstance(learn, str) else tuple(learn)
    start = floats_as_arrays(filter)
    data = _dataset(start, (x, d, sample_weight, context, query), axis, batch_size, truncation)
    held_out = (
        None if validation is None else _dataset(start, validation, axis, batch_size, truncation)
    )
    if data.is_whole:
        GapWatch(start, resumed=False).follow(data.arrays, data.layout)
    dtype = working_dtype(data.arrays["x"], data.arrays["d"])
    start = with_starting_values(start, learn, data.first, dtype)
    # Only the ratio of `Kalman`'s two noises changes its errors.
    by_ratio = loss is None and filter._horizon > 1 and set(Kalman.learns) <= set(learn)
    learn = tuple(name for name in learn if not (by_ratio and name == "observation_noise"))
    coordinates = coordinates_of(start, learn, data.layout.samples, dtype)
    groups = _groups(start, learn)
    objective = Objective(start, loss, coordinates, data.layout.channels, axis, backend, groups)
    free = coordinates.free(start)

    learned = [value for name, value, _, _ in learnable(start) if name in learn]
    has_module = not all(isinstance(value, np.ndarray | jax.Array) for value in learned)
    with reporter(progress, steps) as report:
        if optimizer is None and data.is_whole and held_out is None and not has_module:
            outcome = optimize.with_lbfgs(objective, data, free, steps, report)
        else:
            is_network = has_module and any(a.ndim > 1 for a in free)
            optimizer = optimizer or optimize.adam(steps, is_network)
            outcome = optimize.with_optimizer(
                objective, optimizer, data, held_out, free, steps, patience, seed, report
            )

    if outcome.failed:
        if "holds an infinity" in outcome.message:
            checks.refuse_infinities(start, data.arrays, data.layout)
        warn(f"The fit {outcome.message}. It returns the best filter so far.")
    evidence = None
    if loss is None and data.is_whole and not (has_module or outcome.failed):
        # The optimizer has compiled this one already.
        slopes, (*_, evidence) = differentiate(objective, outcome.free, data.first)
        outcome = _without_guesses(outcome, free, slopes, evidence)
    can_probe = outcome.converged and data.is_whole
    probe = bounds.prober(objective, data.first, outcome.free) if can_probe else None
    at_boundary, ends = bounds.reached(objective, outcome.free, probe)
    message = outcome.message + (ends if outcome.converged else "")
    fitted: Any = coordinates.filter(start, outcome.free)
    if not outcome.failed:
        _diagnose(objective, outcome.free, data, fitted, learn, evidence)
        if by_ratio:
            fitted = with_noise_from_residuals(fitted, data.first, axis, backend)
    traces = np.array(outcome.trace), np.array(outcome.validation_trace)
    return Fit(fitted, outcome.converged, message, *traces, at_boundary)


def _without_guesses(outcome: Outcome, given: Free, slopes: Free, evidence: Any) -> Outcome:
    """The values that were given, wherever the data cannot tell any from another."""
    rows = to_host(evidence.rows)
    # With no input the objective is the same everywhere.
    flat = np.all([~to_host(a).reshape(*rows.shape, -1).any(-1) for a in slopes], 0)
    if not (blind := np.asarray(flat | (rows < _LEAST_ROWS))).any():
        return outcome
    free = [
        np.where(blind.reshape(blind.shape + (1,) * (a.ndim - blind.ndim)), a, to_host(b))
        for a, b in zip(given, outcome.free, strict=True)
    ]
    cause = f"nothing is left to tell by{diagnostics.where(blind)}"
    empty = rows + to_host(evidence.diffuse_rows) == 0
    if not empty.all() and (blind == empty).all():  # Padding is no failure of the others.
        return outcome._replace(free=free, message=f"{outcome.message}; {cause}")
    message = f"not converged: {cause}"
    return outcome._replace(free=free, converged=False, message=message)


def _diagnose(
    objective: Objective, free: Any, data: Dataset, fitted: Any, learn: tuple, evidence: Any
) -> None:
    """Give the first warning that applies."""
    if evidence is not None and diagnostics.warn_of_few_rows(fitted, evidence):
        return
    learns_drift = "process_noise" in learn
    if learns_drift and diagnostics.warn_of_unequal_columns(objective, free, data.first):
        return
    correlated = short_memory.warn_of_correlation(objective, free, data.first)
    if not (correlated or objective.has_units):
        diagnostics.warn_of_short_memory(fitted, learn)


def _dataset(
    filter: Filter, given: Sequence[Any], axis: int, batch_size: int | None, truncation: int | None
) -> Dataset:
    names = "x", "d", "sample_weight", "context", "query"
    if not 2 <= len(given) <= len(names):
        raise ValueError(f"`validation` must be a tuple of two to five of {names}.")
    pairs = zip(names, given, strict=False)
    named = {name: a for name, a in pairs if a is not None or name in names[:2]}
    arrays = {name: as_array(name, a) for name, a in named.items()}
    if "sample_weight" in arrays:
        dtype = working_dtype(arrays["x"], arrays["d"])
        checks.check_sample_weight(filter, arrays["sample_weight"], dtype)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((filter, arrays))):
        raise TypeError(
            "`fit` is a loop in Python and cannot be traced. To fit each channel apart, give the "
            "hyperparameter their shape; within `jit`, differentiate `log_evidence` yourself."
        )
    layout = labelled_layout(filter, named, arrays, axis)
    if layout.samples == 0 or 0 in layout.channels:
        raise ValueError("There is nothing to fit to: `x` and `d` hold no samples.")
    if batch_size is not None and not layout.channels:
        raise ValueError("`batch_size` splits channels, and there is only one. Use `truncation`.")
    _check_memory(filter, arrays, layout, batch_size, truncation)
    if batch_size is None and truncation is None:  # Moved to the device once, not at every step.
        arrays = {name: jnp.asarray(narrowed(array)) for name, array in arrays.items()}
    return Dataset(arrays, layout, filter, batch_size, truncation)


def _check_memory(
    filter: Filter, arrays: dict, layout: Layout, batch_size: int | None, truncation: int | None
) -> None:
    """Of one piece, before any of the data is copied."""
    channels = layout.channels
    piece = layout._replace(
        samples=min(truncation or layout.samples, layout.samples),
        channels=(min(batch_size, channels[0]), *channels[1:]) if batch_size else channels,
    )
    dtype = working_dtype(arrays["x"], arrays["d"])
    remedy = "`batch_size` and `truncation` fit on a piece of the data at a time."
    checks.check_memory(filter, state_template(filter, dtype), piece, dtype, None, remedy)


def _groups(filter: Filter, learn: Sequence[str]) -> tuple[int, ...]:
    """The channel axes of the learned hyperparameters, if all have the same. Each is a problem."""
    shapes = {
        value.shape[: value.ndim - rank]
        if eqx.is_array(value) and not jnp.iscomplexobj(value)
        else ()
        for name, value, _, rank in learnable(filter)
        if name in learn
    }
    return shapes.pop() if len(shapes) == 1 else ()
