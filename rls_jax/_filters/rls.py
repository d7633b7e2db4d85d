"""Exponentially weighted recursive least squares, factored and guarded."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import givens, guard, rls
from .._core.prefix import running_sum
from .._core.rls_state import RLSCore
from .._hyperparameters import WEIGHTS, Domain, Hyperparameter, hyperparameter
from .._math import DType, matmul, real_dtype, reciprocal, shift, unweighted
from .gaps import Gaps, elapses, gaps_field
from .outputs import MultipleOutputs
from .protocol import Output, Real, Scalar, require_square_fits
from .row import Regressor, Row


class RLS(MultipleOutputs):
    r"""Exact recursive least squares, in a factored form that is sound in float32.

    After sample $t$ the weights minimize

    $$\sum_{s \le t} \lambda^{t-s} g(s)\, |d(s) - w^T x(s)|^2
    + \lambda^{t+1} \delta \|w - w_0\|^2 ,$$

    where $g$ is the `sample_weight`, if there is one. A sample costs O(size²). The recursion is
    Gentleman's (*Least squares computations by Givens transformations without square roots*,
    1973), with a guard for input that leaves weights undetermined.

    Attributes:
        outputs: m targets that share the regressor and its factorization. A sample of d is then
            `[m]`, the weights are `[m, ...]`, and a row is missing if any of its targets is.
        horizon: h, so that `prediction` and `error` of row t come from the weights after row t − h,
            missing rows included. All else stays as it is. `fit` then minimizes that error.
        forgetting: λ in (0, 1], a `PerWeight` of them, or a `ForgettingPolicy`. The memory is
            about 1/(1 − λ) samples.
        regularization: δ, so that R(0) = δI and P(0) = I/δ, or a `PerWeight`. Left out, the
            weights are those of plain least squares. With `taps`, an uncertain prediction that
            exceeds every earlier |d| is then limited.
        regularization_floor: Regularization that does not fade: no residual energy falls below
            it. Input weaker than this leaves the weights where they are.
        initial_weights: w₀, in the shape of the weights. Left out, they are zero.
        gaps: `"skip"` treats a missing row as if it were deleted. With `"elapse"` the filter
            forgets over it, and gives its `variance` if the regressor is whole.

    Example:
        ```python
        out = rls.run(rls.RLS(taps=4, forgetting=0.99), x, d)
        ```
    """

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99, per_weight=True)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None, per_weight=True)
    regularization_floor: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)
    initial_weights: Hyperparameter = hyperparameter(Domain.FINITE, None, rank=WEIGHTS)
    gaps: Gaps = gaps_field()

    weighs_rows: ClassVar[bool] = True
    _has_covariance: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_square_fits(self)

    def start(self, dtype: DType) -> RLSCore:
        energy = guard.first_energy(self.spread(self.regularization), real_dtype(dtype))
        return rls.first_state(self.first_weights(dtype), energy, self.taps)

    def update(self, core: RLSCore, row: Row) -> tuple[RLSCore, Output]:
        x, initial = row.regressor, self.first_weights(row.regressor.dtype)
        settings, elapsed = settings_of(self, x.dtype), ~row.seen if elapses(self) else None
        # E ← λE, as far as the guard allows.
        core, guarded = rls.forget(core, x, row.forgetting, row.weight, elapsed, initial, settings)

        # f = T⁻ᵀx: what the rows leave of x, one after the other. Then the same for d.
        residuals, entering = givens.eliminate(core.triangle, x)
        prediction = matmul(residuals, core.rhs)
        targets = row.d - shift(running_sum(residuals * core.rhs))
        spread = givens.spreads(residuals, core.energies).sum()
        # Row i meets the sample with the weight g / (1 + g Σ |f|²/E), summed over the rows above.
        variances = givens.variances(residuals, core.energies, row.weight)
        weights = row.weight * shift(reciprocal(variances), 1)
        # E ← E + g|f|², and each coefficient moves by g f*/E times what it leaves of its column.
        rotations, energies = givens.rotations(residuals, core.energies, weights)
        by_row = jax.tree.map(lambda a: a[:, None], rotations)
        triangle, _ = givens.rotate(core.triangle, entering, by_row)
        rhs, _ = givens.rotate(core.rhs, targets, rotations)
        core = dataclasses.replace(core, triangle=jnp.triu(triangle, 1), rhs=rhs, energies=energies)

        error, variance = row.d - prediction, variances[-1]
        core, posterior_error = rls.accumulate(
            core, error, variance, row.forgetting.mean(), row.weight, self.size
        )
        if self._limits_prediction:  # It takes a row that teaches nothing for one of weight 1.
            variance = jnp.where(row.weight > 0, variance, 1 + jax.lax.stop_gradient(spread))
        return core, Output(prediction, error, posterior_error, variance, guarded)

    def forecast(self, core: RLSCore, row: Row) -> Scalar:
        # The compiler drops all of this step that the prediction does not need.
        return self.update(core, row)[1].prediction

    def forecast_variance(self, core: RLSCore, x: Regressor, weight: Real) -> Real:
        """That of a row which is not seen, from the core after time has passed."""
        residuals, _ = givens.eliminate(jnp.triu(core.triangle, 1), x)
        spread = givens.spreads(residuals, core.energies).sum()
        return unweighted(jnp.ones_like(weight), weight) + spread

    def least_by_signal(self, values: Float[Array, "..."]) -> Float[Array, " signals"]:
        """Of one value or one for each weight, the least among each signal's taps."""
        return guard.least_by_signal(values, self.taps)

    @property
    def _limits_prediction(self) -> bool:
        # A given δ is the user's own protection, and a regression is expected to be the textbook's.
        return self.taps is not None and self.regularization is None

    def _rounding(self, dtype: DType) -> tuple:
        return float(jnp.finfo(dtype).eps), guard.growth(self.size)


def settings_of(filter: RLS, dtype: DType) -> guard.Settings:
    rounding = filter._rounding(real_dtype(dtype))
    return guard.Settings(
        filter.taps, filter.regularization_floor, filter._limits_prediction, *rounding
    )
