"""What `fit` minimizes, as a compiled function of the free coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._filters.protocol import Filter
from .._hyperparameters import map_arrays
from .._inputs.request import Request, validate
from .._math import at_least
from .._result import Result, Status
from .._run import Backend, execute
from . import diffuse
from .evidence import Evidence, evidence_of
from .parameters import Coordinates, Free
from .squared_error import squared_error_of

Loss = Callable[[Result], Any]
NOTHING_SEEN = (
    "There is nothing to fit to: every row is missing (NaN in d or in the regressor), or has the "
    "weight 0."
)


class Batch(NamedTuple):
    x: Any
    d: Any
    sample_weight: Any = None
    context: Any = None
    state: Any = None
    rows: Any = None  # Which entries of the first channel axis these are.
    query: Any = None


class Evaluation(NamedTuple):
    values: Float[Array, "*groups"]
    state: Any
    seen: Array  # Whether any row was not missing.
    flags: Array  # Whether any channel shows each bit of `Status`.
    evidence: Evidence | None  # By groups. None under a loss.


class Objective(eqx.Module):
    filter: Filter
    loss: Loss | None
    coordinates: Coordinates = eqx.field(static=True)
    channels: tuple[int, ...] = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    # Channels with hyperparameters of their own are separate problems, each with its own value.
    groups: tuple[int, ...] = eqx.field(static=True, default=())
    # Whether the free arrays have a first axis of several starts.
    has_copies: bool = eqx.field(static=True, default=False)
    scale: Any = None  # It multiplies the gradient, to keep that within an optimizer's range.

    @property
    def has_units(self) -> bool:
        """Whether it is a loss or a squared error, and not the evidence."""
        return self.loss is not None or self.filter._horizon > 1

    def request(self, free: Free, batch: Batch) -> Request:
        filter = self.coordinates.filter(self.filter, free)
        if batch.rows is not None:
            filter = map_arrays(lambda a, rank: self._select(a, rank, batch.rows), filter)
        return validate(
            filter,
            batch.x,
            batch.d,
            batch.state,
            None,
            None,
            self.axis,
            batch.sample_weight,
            batch.context,
            batch.query,
        )

    def __call__(self, free: Free, batch: Batch) -> tuple[Float[Array, ""], Evaluation]:
        if not self.has_copies:
            return self._evaluate(free, batch)
        totals, evaluation = jax.vmap(lambda free: self._evaluate(free, batch))(free)
        return totals.sum(), evaluation

    def _evaluate(self, free: Free, batch: Batch) -> tuple[Float[Array, ""], Evaluation]:
        request, evidence = self.request(free, batch), None
        if self.loss is None:
            out = execute(diffuse.widened(request), self.axis, self.backend)
            score = squared_error_of if self.has_units else evidence_of
            evidence = Evidence(*map(self._by_group, score(out, request)))
            values = -evidence.value / at_least(evidence.rows, 1)
        else:
            out = execute(request, self.axis, self.backend)
            values = jnp.mean(self.loss(out))
            if jnp.iscomplexobj(values):
                raise TypeError("`loss` must return a real number. Use `abs(out.error) ** 2`.")
        flags = jnp.stack([(out.status & int(flag)).any() for flag in Status])
        error = out.error[..., 0] if out._has_outputs else out.error
        seen = ~(jnp.isnan(error) | jnp.isposinf(out.variance)).all()
        total = (
            values.sum() if self.scale is None else values.sum() * self.scale.astype(values.dtype)
        )
        return total, Evaluation(values, out.state, seen, flags, evidence)

    def _select(self, array: Array, rank: int, rows: Any) -> Array:
        per_row = array.ndim - rank == len(self.channels) and array.shape[0] > 1
        return jnp.asarray(array)[rows] if per_row else array

    def _by_group(self, array: Array) -> Array:
        padded = (1,) * (array.ndim - len(self.groups)) + self.groups
        return array.sum([axis for axis, n in enumerate(padded) if n == 1]).reshape(self.groups)


@eqx.filter_jit
def evaluate(objective: Objective, free: Free, batch: Batch) -> Evaluation:
    return objective(free, batch)[1]


@eqx.filter_jit
def differentiate(objective: Objective, free: Free, batch: Batch) -> tuple[Free, Evaluation]:
    return jax.grad(objective, has_aux=True)(free, batch)


def cause_of_nan(objective: Objective, evaluation: Evaluation) -> str:
    """Why the objective, or its gradient, is not finite."""
    causes = {
        Status.INFINITE_INPUT: "x or d holds an infinity",
        Status.BAD_HYPERPARAMETER: "a hyperparameter left its range",
        Status.BEYOND_PRECISION: "the precision cannot carry these hyperparameters",
        Status.DIVERGED: "the filter diverged",
    }
    flags = evaluation.flags.reshape(-1, len(Status)).any(0).tolist()
    raised = {flag for flag, on in zip(Status, flags, strict=True) if on}
    for flag, cause in causes.items():
        if flag in raised:
            return f"the objective is NaN because {cause}"
    if jnp.isfinite(evaluation.values).all():
        hint = " (`nanmean` does not protect a loss on `prediction - d`: use `error`)"
        message = "the gradient is NaN or infinite, although the objective is finite"
        return message + (hint if objective.loss else "")
    hint = " (at missing rows the error is NaN: use `jnp.nanmean`)" if objective.loss else ""
    return f"the filter ran well, but the loss is NaN or infinite{hint}"
