"""Exponentially weighted recursive least squares, factored and guarded."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._hyperparameters import Domain, Hyperparameter, hyperparameter
from .._math import DType, abs2, real_dtype, scale
from . import guard
from .factored import Energies, Factor, inverse_correlation, measure
from .protocol import Output, require_square_fits
from .recursion import Recursion, Row


class RLSCore(eqx.Module):
    weights: Inexact[Array, "*channels size"]
    factor: Factor
    energies: Energies
    signal_energy: Float[Array, "*channels signals"]  # Zero until a default δ has been set.
    faded: Float[Array, "*channels signals"]
    residual_energy: Float[Array, "*channels"]  # The minimum of the weighted cost.
    degrees: Float[Array, "*channels"]  # Its degrees of freedom.
    rows: Int[Array, "*channels"]  # Rows seen, counted up to the number of weights.

    @property
    def noise_variance(self) -> Float[Array, "*channels"]:
        determined = self.degrees > 0
        return jnp.where(
            determined, self.residual_energy / jnp.where(determined, self.degrees, 1), jnp.nan
        )

    @property
    def covariance(self) -> Factor:
        covariance = scale(
            inverse_correlation(self.factor, self.energies), self.noise_variance[..., None, None]
        )
        size, signals = self.weights.shape[-1], self.signal_energy.shape[-1]
        unheard = jnp.tile(self.signal_energy == 0, size // signals)
        diagonal = jnp.broadcast_to(jnp.eye(size, dtype=bool), covariance.shape)
        return jnp.where(diagonal & unheard[..., None], jnp.inf, covariance)


class RLS(Recursion):
    r"""Exact recursive least squares, in a factored form that is sound in float32.

    After sample $t$ the weights minimize

    $$\sum_{s \le t} \lambda^{t-s} |d(s) - w^T x(s)|^2 + \lambda^{t+1} \delta \|w\|^2 .$$

    A sample costs O(size²). The recursion is Bierman's UD update (*Factorization Methods for
    Discrete Sequential Estimation*, 1977), with a guard for input that leaves weights undetermined.

    Attributes:
        forgetting: λ in (0, 1], or a `ForgettingPolicy`. The memory is about 1/(1 − λ) samples.
        regularization: δ, so that R(0) = δI and P(0) = I/δ. Left out, it follows the first nonzero
            sample of each signal: a tenth of its power with `taps`, next to nothing without.
        regularization_floor: Regularization that does not fade: no residual energy falls below
            it. Input weaker than this leaves the weights where they are.

    Example:
        ```python
        out = rls.run(rls.RLS(taps=4, forgetting=0.99), x, d)
        ```
    """

    forgetting: Hyperparameter = hyperparameter(Domain.FACTOR, 0.99)
    regularization: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)
    regularization_floor: Hyperparameter = hyperparameter(Domain.NONNEGATIVE, None)

    def __check_init__(self) -> None:
        require_square_fits(self)

    def start(self, dtype: DType) -> RLSCore:
        real, signals = real_dtype(dtype), self.inputs or 1
        energy = guard.first_energy(self.regularization, real)
        return RLSCore(
            weights=jnp.zeros(self.size, dtype),
            factor=jnp.zeros((self.size, self.size), dtype),
            energies=jnp.full(self.size, jnp.where(energy == 0, 1, energy)),
            signal_energy=jnp.full(signals, energy),
            faded=jnp.ones(signals, real),
            residual_energy=jnp.zeros((), real),
            degrees=jnp.zeros((), real),
            rows=jnp.zeros((), jnp.int32),
        )

    def default_share(self, dtype: DType) -> float:
        """The default δ over the power of a signal's first sample."""
        # More than rounding would bias a regression whose columns are nearly collinear.
        return float(jnp.finfo(dtype).eps) if self.taps is None else guard.DEFAULT_SHARE

    def update(self, core: RLSCore, row: Row) -> tuple[RLSCore, Output]:
        real, taps = core.energies.dtype, self.taps or 1
        lines = row.regressor.reshape(taps, -1)
        power = abs2(lines).sum(0)
        audible = power >= guard.quietest(real)
        # A delay line falls silent by itself; the columns of a regression only all together.
        silent = ~audible if self.taps else jnp.broadcast_to(~audible.any(), audible.shape)
        forgetting, faded = guard.fade(core.faded, silent, row.forgetting)

        first = jnp.where(audible, self.default_share(real) * power, 1)
        energies = jnp.where(core.signal_energy[None] == 0, first, core.energies.reshape(taps, -1))
        signal_energy = jnp.where(
            audible, row.forgetting * core.signal_energy + power / taps, core.signal_energy
        )
        energies, lifted = guard.lift(
            energies * forgetting[None], signal_energy[None], self.regularization_floor
        )
        measured, output = measure(core.weights, core.factor, energies.reshape(-1), row)

        # No data could determine the weights in fewer rows than there are weights.
        enough = core.rows >= self.size
        cost = (output.error.conj() * output.posterior_error).real
        core = RLSCore(
            *measured,
            signal_energy=signal_energy,
            faded=faded,
            residual_energy=row.forgetting * core.residual_energy + cost,
            degrees=row.forgetting * core.degrees + enough.astype(real),
            rows=jnp.minimum(core.rows + 1, self.size),
        )
        underflowed = (~audible & (lines[0] != 0)).any()
        return core, output._replace(guarded=(lifted & enough) | underflowed)
