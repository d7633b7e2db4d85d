"""The classical variable forgetting factor."""

from .._filters.policy import ForgettingPolicy, Observation
from .._filters.protocol import Real
from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, at_least, reciprocal


class FortescueForgetting(ForgettingPolicy):
    r"""The classical rule: forget as much as keeps the weighted residual energy constant.

    $$\lambda(t) = \max\big(1 - |e|^2 / (s\,\Sigma_0),\ \lambda_{\min}\big),$$

    with $s$ the error's predicted variance (Fortescue, Kershenbaum and Ydstie, *Implementation of
    self-tuning regulators with variable forgetting factors*, 1981).

    Attributes:
        information: Σ₀, in the units of d²: the noise variance times the memory wanted at rest.
        minimum: The least factor.

    Example:
        ```python
        policy = rls.FortescueForgetting(information=0.1**2 * 1000)
        out = rls.run(rls.RLS(taps=4, forgetting=policy), x, d)
        ```
    """

    information: Hyperparameter = hyperparameter(Domain.POSITIVE)
    minimum: Hyperparameter = hyperparameter(Domain.FACTOR, 0.5)

    def init(self, dtype: DType) -> tuple[tuple, float]:
        return (), 1.0

    def step(self, state: tuple, seen: Observation) -> tuple[tuple, Real]:
        surprise = abs2(seen.error) * reciprocal(seen.variance) * reciprocal(self.information)
        return state, at_least(1 - surprise, self.minimum)
