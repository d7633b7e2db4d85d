"""The protocol of forgetting policies, which set λ anew at each sample."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from .._hyperparameters import check_ranges
from .._math import DType
from .protocol import Real, Scalar


class Observation(NamedTuple):
    """What a policy knows once d(t) has arrived and has been compared with its prediction.

    Attributes:
        error: The a priori error e(t).
        variance: Its predicted variance, under the previous factor.
        forgetting: The previous factor, λ(t − 1).
        slope: ∂e(t)/∂λ if the policy sets `needs_slope`, and otherwise zero.
    """

    error: Scalar
    variance: Real
    forgetting: Real
    slope: Scalar


class ForgettingPolicy(eqx.Module):
    """A rule for λ(t), given as a filter's `forgetting`. Its arrays are shared by all channels.

    The prediction of d(t) and its variance are fixed before the policy is asked. Its answer sets
    how much of the past is kept when d(t) is learned. It is not asked at missing rows, nor at
    those of weight 0.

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
    def init(self, dtype: DType) -> tuple[Any, Real | float]:
        """The policy's own state, in the real type `dtype`, and the factor before any sample."""

    @abc.abstractmethod
    def step(self, state: Any, seen: Observation) -> tuple[Any, Real]:
        """The next state, and λ(t) in (0, 1]."""


class PolicyState(eqx.Module):
    """What a filter carries for its policy."""

    own: Any
    forgetting: Real
    sensitivity: Any  # ∂core/∂λ, for the policies that need the slope.
