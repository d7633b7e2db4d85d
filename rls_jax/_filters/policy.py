"""The protocol of forgetting policies, which set λ anew as the data arrive."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from .._hyperparameters import PerWeight, check_ranges
from .._math import DType
from .options import forgetting_of
from .protocol import Filter, Real, Scalar


class _Fields(NamedTuple):
    error: Scalar
    variance: Real
    forgetting: Float[Array, "*weights"]
    slope: Scalar


class Observation(_Fields):
    """What a policy knows once d(t) has arrived and has been compared with its prediction.

    It is a tuple of its first four attributes. For a policy that acts `every` k > 1 samples, those
    sum up the k: `variance` is the harmonic mean, and `error` and `slope` are the real numbers
    that keep the means of |e|²/variance and of Re(e*·slope)/variance. The others are the last
    sample's. Where a policy is not asked, its answer is dropped, and the signals here are zero.

    Attributes:
        error: The a priori error e(t).
        variance: Its predicted variance, under the previous answer.
        forgetting: The previous factor, λ(t − 1), or those of all the weights.
        slope: ∂e(t)/∂λ if the policy sets `needs_slope`, and otherwise zero.
        regressor: In the shape of the weights. A lattice keeps only the newest sample.
        d: d(t).
        prediction: d(t) − e(t).
        context: This sample of the `context` that `run` was given, a scalar or a vector.
        sample_weight: The row's own weight, or 1. It is 0 where the policy is not asked.
        weight: The policy's previous weight, which `variance` assumes, or 1.

    Example:
        ```python
        seen = rls.Observation(error=3.0, variance=1.0, forgetting=0.99, slope=0.0)
        policy = rls.FortescueForgetting(information=2.0)
        state, forgetting = policy.step(policy.init(jnp.float32)[0], seen)
        ```
    """

    regressor: Inexact[Array, "*weights"]
    d: Scalar
    prediction: Scalar
    context: Array
    sample_weight: Real
    weight: Real

    def __new__(cls, error: Any, variance: Any, forgetting: Any, slope: Any, **others: Any) -> Any:
        seen = super().__new__(cls, error, variance, forgetting, slope)
        vars(seen).update({name: value for name, value in others.items() if value is not None})
        return seen

    def _replace(self, /, **changes: Any) -> "Observation":
        return Observation(**self._asdict() | vars(self) | changes)

    def __getattr__(self, name: str) -> Any:
        if name == "context" and vars(self):
            raise AttributeError("The policy reads `seen.context`, but no `context` was given.")
        if name in Observation.__annotations__:
            raise AttributeError(
                f"`{name}` is no leaf of an Observation, and has been lost, as it is in `jit` or "
                "`cond`. Read it first, and pass it on by itself."
            )
        raise AttributeError(f"An Observation has no attribute {name!r}.")


Factors = Float[Array, "*weights"] | PerWeight | float


class Decision(NamedTuple):
    """The answer of a policy that also weighs the rows.

    Attributes:
        forgetting: λ(t), or a `PerWeight` of them.
        weight: At least 0. It multiplies the row's `sample_weight`.

    Example:
        ```python
        class Robust(rls.ForgettingPolicy):
            def init(self, dtype):
                return (), rls.Decision(0.99, 1.0)

            def step(self, state, seen):  # A large error gets a small weight.
                return state, rls.Decision(0.99, 1 / (1 + abs(seen.error) ** 2))


        weights_of_rows = rls.run(rls.RLS(taps=4, forgetting=Robust()), x, d).row_weight
        ```
    """

    forgetting: Factors
    weight: Real | float


class ForgettingPolicy(eqx.Module):
    """A rule for λ(t), given as a filter's `forgetting`. Its arrays are shared by all channels.

    The prediction of d(t) and its variance are fixed before the policy is asked. Its answer sets
    how much of the past is kept when d(t) is learned. It is not asked at missing rows, nor at
    those of weight 0. An answer is a factor, a `PerWeight` of them, or a `Decision`, and keeps the
    form that `init` gives it.

    A policy may declare two more things, as static fields or class variables. With `every = k`
    above 1 it acts after each k samples, on a summary of them, and its answer holds for the next k.
    `axis_names` names the last channel axes, so that `jax.lax.pmean` and its like pool over them.

    Example:
        ```python
        class Startle(rls.ForgettingPolicy):
            threshold: float

            def init(self, dtype):
                return (), 0.99

            def step(self, state, seen):
                return state, jnp.where(abs(seen.error) > self.threshold, 0.5, 0.99)


        out = rls.run(rls.RLS(taps=4, forgetting=Startle(1.0)), x, d)
        ```
    """

    needs_slope: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_ranges(self)

    @abc.abstractmethod
    def init(self, dtype: DType) -> tuple[Any, Factors | Decision]:
        """The policy's own state, in the real type `dtype`, and the answer before any sample."""

    @abc.abstractmethod
    def step(self, state: Any, seen: Observation) -> tuple[Any, Factors | Decision]:
        """The next state, and the answer. Each factor is in (0, 1]."""


def policy_of(filter: Filter) -> ForgettingPolicy | None:
    forgetting = forgetting_of(filter)
    return forgetting if isinstance(forgetting, ForgettingPolicy) else None


def axis_names_of(filter: Filter) -> tuple[str, ...]:
    return as_names(getattr(policy_of(filter), "axis_names", ()))


def as_names(names: Any) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def require_policy(filter: Filter) -> None:
    if policy_of(filter) is None:
        raise ValueError(f"`context` is for a forgetting policy, and this {filter.name} has none.")
