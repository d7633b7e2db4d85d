"""Recursive least squares as the textbooks give it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, matmul, real_dtype, reciprocal, scale
from . import guard
from .protocol import Output, require_square_fits
from .recursion import Recursion, Row


class ConventionalCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    inverse_correlation: Inexact[Array, "*channels size size"]
    waiting: Bool[Array, "*channels signals"]  # For a first sample to set the default δ.


class ConventionalRLS(Recursion):
    r"""The textbook recursion on the inverse correlation matrix P, for teaching and comparison.

    $$e = d - w^T x, \qquad g = \frac{P x^*}{\lambda + x^T P x^*}, \qquad
    w \leftarrow w + g\,e, \qquad P \leftarrow \frac{P - g\,x^T P}{\lambda}.$$

    In exact arithmetic it is `RLS`, at the same O(size²) a sample. Nothing guards it: P overflows
    on silence or a tone, and stops being positive definite on coloured input in float32.

    Attributes:
        forgetting: λ in (0, 1], or a `ForgettingPolicy`.
        regularization: δ, so that R(0) = δI and P(0) = I/δ. Left out, it follows the first nonzero
            sample of each signal: a tenth of its power with `taps`, and √eps of it without.

    Example:
        ```python
        out = rls.run(rls.ConventionalRLS(taps=4, forgetting=0.99, regularization=0.01), x, d)
        ```
    """

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.POSITIVE, None)

    def __check_init__(self) -> None:
        require_square_fits(self)

    def start(self, dtype: DType) -> ConventionalCore:
        waiting = self.regularization is None
        first = jnp.zeros((), real_dtype(dtype)) if waiting else reciprocal(self.regularization)
        return ConventionalCore(
            jnp.zeros(self.size, dtype),
            scale(jnp.eye(self.size, dtype=dtype), first),
            jnp.full(self.inputs or 1, waiting),
        )

    def update(self, core: ConventionalCore, row: Row) -> tuple[ConventionalCore, Output]:
        x, forgetting = row.regressor, row.forgetting.astype(row.d.dtype)
        inverse, waiting = self._admit_new_signals(core, x)

        prediction = matmul(core.weights, x)
        error = row.d - prediction
        direction = matmul(inverse, x.conj())
        denominator = forgetting + matmul(x, direction)
        gain = direction / denominator
        # xᵀP is not taken to be (Px*)ᴴ, which would let the asymmetry of P grow as λ⁻ᵗ.
        inverse = (inverse - jnp.outer(gain, matmul(x, inverse))) / forgetting

        variance = denominator / forgetting
        output = Output(prediction, error, error / variance, variance.real)
        return ConventionalCore(core.weights + gain * error, inverse, waiting), output

    def _admit_new_signals(self, core: ConventionalCore, x: Array) -> tuple[Array, Array]:
        """P, whose block for a signal is zero until that signal's first sample sets it to I/δ."""
        if self.regularization is not None:
            return core.inverse_correlation, core.waiting
        power = abs2(x).reshape(self.taps or 1, -1).sum(0)
        # With the eps that `RLS` takes for a regression, no digit would survive the subtraction.
        share = guard.DEFAULT_SHARE if self.taps else float(jnp.finfo(x.dtype).eps) ** 0.5
        new = core.waiting & (power >= guard.quietest(x.dtype))
        first = jnp.where(new, reciprocal(share * jnp.where(new, power, 1)), 0)
        block = jnp.diag(jnp.tile(first, self.taps or 1)).astype(x.dtype)
        return core.inverse_correlation + block, core.waiting & ~new
