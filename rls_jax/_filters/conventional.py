"""Recursive least squares as the textbooks give it."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, matmul, real_dtype, reciprocal, scale
from . import guard, onsets
from .options import count_field
from .protocol import Output, Real, Scalar, require_square_fits
from .recursion import Recursion
from .row import Row


class ConventionalCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    inverse_correlation: Inexact[Array, "*channels size size"]
    signal_energy: Float[Array, "*channels signals"]  # Of each whole delay line.
    hit_rate: Float[Array, "*channels signals"]

    def query(self, q: Inexact[Array, " size"]) -> tuple[Scalar, Real]:
        """wᵀq and qᵀPq*, for one channel. With no δ, P is zero until its signal sets in."""
        unknown = ((jnp.diagonal(self.inverse_correlation) == 0) & (q != 0)).any()
        spread = matmul(q, matmul(self.inverse_correlation, q.conj())).real
        return matmul(self.weights, q), jnp.where(unknown, jnp.inf, spread)


class ConventionalRLS(Recursion):
    r"""The textbook recursion on the inverse correlation matrix P, for teaching and comparison.

    $$e = d - w^T x, \qquad g = \frac{P x^*}{\lambda + x^T P x^*}, \qquad
    w \leftarrow w + g\,e, \qquad P \leftarrow \frac{P - g\,x^T P}{\lambda}.$$

    In exact arithmetic it is `RLS`, at the same O(size²) a sample. Nothing guards it: P overflows
    on silence or a tone, and stops being positive definite on coloured input in float32.

    Attributes:
        forgetting: λ in (0, 1], or a `ForgettingPolicy`.
        regularization: δ, so that R(0) = δI and P(0) = I/δ. Left out, it follows the power with
            which each signal sets in: a tenth of that with `taps`, and √eps of it without.
        horizon: As for `RLS`.

    Example:
        ```python
        out = rls.run(rls.ConventionalRLS(taps=4, forgetting=0.99, regularization=0.01), x, d)
        ```
    """

    horizon: int = count_field(1)
    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.POSITIVE, None)

    supports: ClassVar[tuple[str, ...]] = ("horizon", "covariance")
    weighs_rows: ClassVar[bool] = True
    _is_exponential: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_square_fits(self)

    def start(self, dtype: DType) -> ConventionalCore:
        real = real_dtype(dtype)
        first = (
            jnp.zeros((), real) if self.regularization is None else reciprocal(self.regularization)
        )
        return ConventionalCore(
            weights=jnp.zeros(self.size, dtype),
            inverse_correlation=scale(jnp.eye(self.size, dtype=dtype), first),
            signal_energy=jnp.zeros(self.inputs or 1, real),
            hit_rate=jnp.zeros(self.inputs or 1, real),
        )

    def update(self, core: ConventionalCore, row: Row) -> tuple[ConventionalCore, Output]:
        x, forgetting = row.regressor, row.forgetting.astype(row.d.dtype)
        core = self._admit_new_signals(core, row)
        inverse = core.inverse_correlation

        prediction = matmul(core.weights, x)
        error = row.d - prediction
        direction = scale(matmul(inverse, x.conj()), row.weight)
        denominator = forgetting + matmul(x, direction)
        gain = direction / denominator
        # xᵀP is not taken to be (Px*)ᴴ, which would let the asymmetry of P grow as λ⁻ᵗ.
        inverse = (inverse - jnp.outer(gain, matmul(x, inverse))) / forgetting

        variance = denominator / forgetting
        output = Output(prediction, error, error / variance, variance.real)
        parts = (core.weights * x).reshape(self.taps or 1, -1).sum(0)
        hit_rate = onsets.track_hits(
            core.hit_rate, error + parts, error, (parts != 0) & (row.weight > 0)
        )
        weights = core.weights + gain * error
        return ConventionalCore(weights, inverse, core.signal_energy, hit_rate), output

    def forecast(self, core: ConventionalCore, row: Row) -> Scalar:
        return matmul(self._admit_new_signals(core, row).weights, row.regressor)

    def _diffuse_variance(self, dtype: DType) -> Any:
        has_prior = self.taps is not None or self.regularization is not None
        return None if has_prior else jnp.asarray(float(jnp.finfo(dtype).eps) ** -0.25, dtype)

    def _admit_new_signals(self, core: ConventionalCore, row: Row) -> ConventionalCore:
        """The default δ: a signal starts from P = I/δ whenever that δ outweighs its whole past."""
        taps, dtype = self.taps or 1, row.regressor.dtype
        power = row.weight * abs2(row.regressor).reshape(taps, -1).sum(0)
        active = power >= guard.quietest(dtype)
        energy = jnp.where(active, row.forgetting * core.signal_energy + power, core.signal_energy)
        if self.regularization is not None:
            return dataclasses.replace(core, signal_energy=energy)
        # With a δ as small as that of `RLS`, no digit would survive the subtraction.
        share = onsets.DEFAULT_SHARE if self.taps else float(jnp.finfo(dtype).eps) ** 0.5
        new = active & (share * power > core.signal_energy)
        first = jnp.where(new, reciprocal(share * jnp.where(new, power, 1)), 0)
        poor = new & ~onsets.is_trusted(core.hit_rate)
        new, poor, first = (jnp.tile(a, taps) for a in (new, poor, first))
        kept = jnp.where(new[:, None] | new[None], 0, core.inverse_correlation)
        weights = jnp.where(poor, 0, core.weights)
        return ConventionalCore(
            weights, kept + jnp.diag(first).astype(dtype), energy, core.hit_rate
        )
