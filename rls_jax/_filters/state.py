"""The state of a `Recursion`, and what can be read from its core.

Every core has `weights`. `offers` tells which of these it has too:

| reading | meaning |
| --- | --- |
| `covariance`, `noise_variance` | those of `Result`; a lattice has its own three |
| `too_few` | the weights are to be reported as NaN |
| `signal_energy` | zero for an input that the filter has taken for silence so far |
| `peak` | the largest squared magnitude of d so far, for the limiter |
| `error_estimate`, `loses_updates`, `shrinkage`, `degrees`, `remedy` | see precision.py |

The names of the fields of all states are in users' files, and stay as they are.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._hyperparameters import is_known
from . import precision
from .guard import TOLERATED_ERROR
from .policy import Decision
from .row import fill_nan


class Past(eqx.Module):
    """What each of the last h rows has left, oldest first."""

    past_weights: Inexact[Array, "*channels_rows_and_outputs size"]
    reach: Float[Array, "*channels_rows_and_outputs"]  # The limiter's `bound` for each.
    input_energy: Float[Array, "*channels"]  # Unused, but part of saved states and programs.


class Tally(NamedTuple):
    """Sums over the rows since a policy last acted. The last three are divided by the variance."""

    place: Int[Array, "*channels"]  # The samples since then, missing ones too.
    rows: Float[Array, "*channels"]
    sample_weight: Float[Array, "*channels"]
    precision: Float[Array, "*channels"]
    misfit: Float[Array, "*channels"]
    gradient: Float[Array, "*channels"]


class PolicyState(eqx.Module):
    """What a filter carries for its policy."""

    own: Any
    forgetting: Float[Array, "*channels_and_weights"]  # NaN once an answer was out of range.
    sensitivity: Any  # ∂core/∂λ, for the policies that need the slope.
    weight: Float[Array, "*channels"] | None = None
    tally: Tally | None = None

    @property
    def decision(self) -> Any:
        return self.forgetting if self.weight is None else Decision(self.forgetting, self.weight)


class State(eqx.Module):
    """What a filter carries from one sample to the next. It is the same on every back end.

    Attributes:
        line: The earlier samples of x that the next regressor holds, newest first.
        gap: For how many more samples a missing x stays in the regressor.
        core: The variables of the filter's own recursion.
        policy: The state of the forgetting policy, if there is one.
        past: The latest weights, if there is a `horizon`.
    """

    line: Inexact[Array, "*channels delayed"]
    gap: Int[Array, "*channels"]
    core: Any
    policy: PolicyState | None
    owner: str = eqx.field(static=True)
    weights_shape: tuple[int, ...] = eqx.field(static=True)
    past: Past | None = None

    @property
    def weights(self) -> Inexact[Array, "*channels_and_weights"]:
        """The transversal weights, newest sample first. Warns if they cannot be trusted."""
        self.warn_if_inaccurate("weights")
        return self._weights

    @property
    def _weights(self) -> Inexact[Array, "*channels_and_weights"]:
        return known_weights(self.core).reshape(*self.gap.shape, *self.weights_shape)

    def warn_if_inaccurate(self, what: str) -> bool:
        count, lost = count_inaccurate(self.core)
        if count:
            precision.warn_of_inaccuracy(
                what, count, self.gap.size, self.line.dtype, remedy_of(self.core)
            )
        elif lost := lost * (what != "query_prediction"):  # Small weights hardly move that.
            precision.warn_of_lost_updates(what, lost, self.gap.size, self.line.dtype)
        return count + lost > 0


def known_weights(core: Any) -> Array:
    """NaN where a window has too few rows. The state itself stays finite."""
    return fill_nan(core.weights, core.too_few) if offers(core, "too_few") else core.weights


def core_of(state: Any) -> Any:
    """None for the state of a `Filter` that is no `Recursion`."""
    return getattr(state, "core", None)


def offers(core: Any, name: str) -> bool:
    """Whether a core has this field or property. Nothing is computed."""
    return hasattr(type(core), name) or name in getattr(core, "__dict__", ())


def remedy_of(core: Any) -> str:
    return core.remedy if offers(core, "remedy") else ""


def count_inaccurate(core: Any) -> tuple[int, int]:
    """The channels with undetermined weights, and those that lose updates, if that is known."""
    if not (offers(core, "error_estimate") and is_known(core)):
        return 0, 0
    if offers(core, "degrees") and not np.any(core.degrees):  # That spares an inverse.
        return 0, 0
    counts = _findings(core)
    return tuple(counts.tolist()) if is_known(counts) else (0, 0)


@jax.jit
def _findings(core: Any) -> Array:
    lost = core.loses_updates.sum(dtype=jnp.int32) if offers(core, "loses_updates") else 0
    return jnp.stack([(core.error_estimate > TOLERATED_ERROR).sum(dtype=jnp.int32), lost])
