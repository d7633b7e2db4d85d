"""What `run` returns."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ._filters import precision
from ._filters.precision import Lapse
from ._filters.ridge import has_spoilt_weights
from ._filters.state import State, core_of, count_inaccurate, offers, remedy_of
from ._hyperparameters import is_known
from ._math import scale
from ._warnings import warn

_OVER_TIME = "history", "query_prediction"
_LATTICES = "the lattices"
_UNCERTAIN = "`RLS`, `SlidingWindowRLS` and `Kalman`"


class Status(enum.IntFlag):
    """What went wrong in a channel: the bits of `Result.status`.

    Where the values are known, all but `DIVERGED` are raised as errors instead.

    Attributes:
        OK: Nothing.
        BAD_HYPERPARAMETER: One, or a sample weight, was outside its range. The results are NaN.
        INFINITE_INPUT: x or d held an infinity. What depends on it is not finite.
        DIVERGED: The final state is not finite.
        BEYOND_PRECISION: The data's type cannot carry the settings. The results are NaN.

    Example:
        ```python
        run = jax.jit(lambda factor: rls.run(rls.RLS(taps=4, forgetting=factor), x, d))
        assert rls.Status.BAD_HYPERPARAMETER in rls.Status(int(run(1.5).status))
        ```
    """

    OK = 0
    BAD_HYPERPARAMETER = 1
    INFINITE_INPUT = 2
    DIVERGED = 4
    BEYOND_PRECISION = 8


class Result(eqx.Module):
    """The outcome of `run`. The signals have the shape of d, broadcast over the channels.

    With `outputs`, the variances have no axis for them. Outside `jit`, reading `weights`,
    `history`, `query_prediction` or the covariance warns if the precision has not carried them.

    Attributes:
        prediction: A priori: made before d(t) was seen. NaN where the regressor is not whole.
            It is wᵀx, which a filter with `taps` and no δ may limit beyond every earlier |d|.
        error: d − prediction. NaN at missing rows, as are the next two.
        posterior_error: The error after the update.
        variance: The predicted variance of `error`. For the RLS family it is in units of the noise
            variance, 1/g + xᵀPx*/λ for a `sample_weight` g, or 1. It is infinite where g is 0.
        forgetting: λ(t), if the filter has a forgetting policy; otherwise None. Factors for each
            weight have their axes last. Replayed as `forgetting`, they would leak d(t).
        row_weight: The weights that a policy gave the rows, if it does; otherwise None.
        state: The final state, from which a later call goes on.
        history: With `history=k`, the weights after every k-th sample: `[..., time // k, ...]`.
        query_prediction: With a `query` q, w(t)ᵀq(t), read after row t has been learned.
        query_variance: q(t)ᵀP(t)q*(t), in the units of `variance`. It is None for the lattices and
            the LMS filters, which have no P, and infinite along an input that was zero so far.
        guarded: For each channel, the samples at which the guard against rounding errors acted.
            Many mean that the data, in this precision, do not determine the weights.
        status: For each channel, a combination of `Status` bits. Zero is good.

    Example:
        ```python
        out = rls.run(rls.RLS(taps=4, forgetting=1), x, d)
        low, high = out.weights - 2 * out.standard_errors, out.weights + 2 * out.standard_errors
        ```
    """

    prediction: Inexact[Array, "*channels_and_time"]
    error: Inexact[Array, "*channels_and_time"]
    posterior_error: Inexact[Array, "*channels_and_time"]
    variance: Float[Array, "*channels_and_time"]
    forgetting: Float[Array, "*channels_and_time"] | None
    state: Any
    history: Inexact[Array, "*channels_time_and_weights"] | None
    guarded: Int[Array, "*channels"]
    status: Int[Array, "*channels"]
    # Counted from the end, so that it stays right when `vmap` adds axes.
    time_axis: int = eqx.field(static=True)
    row_weight: Float[Array, "*channels_and_time"] | None = None
    query_prediction: Inexact[Array, "*channels_and_time"] | None = None
    query_variance: Float[Array, "*channels_and_time"] | None = None
    _lapsed: Any = eqx.field(default=None, repr=False)
    _exact_error: Inexact[Array, "*channels_and_time"] | None = eqx.field(default=None, repr=False)
    # Only a program that an earlier release exported sets this, in place of `_exact_error`.
    _limited: bool = eqx.field(default=False, static=True, repr=False)

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name in _OVER_TIME and value is not None:
            self._warn_of_readings(name)
        return value

    @property
    def weights(self) -> Inexact[Array, "*channels_and_weights"]:
        """The final weights, newest sample first. Most filters compute them when they are read."""
        if not (isinstance(self.state, State) and is_known(self)):
            return self.state.weights
        self._warn_of_readings("weights")
        return self.state._weights

    @property
    def covariance(self) -> Inexact[Array, "*channels size size"]:
        """The covariance of the flattened weights: σ̂²P for each output, or P for `Kalman`."""
        covariance = self._read("covariance", _UNCERTAIN)
        self._warn_of_readings("covariance")
        return covariance

    @property
    def standard_errors(self) -> Float[Array, "*channels_and_weights"]:
        """The root of the covariance's diagonal, in the shape of `weights`."""
        variances = jnp.diagonal(self.covariance, axis1=-2, axis2=-1).real
        return jnp.sqrt(variances).reshape(*self.guarded.shape, *self.state.weights_shape)

    @property
    def noise_variance(self) -> Float[Array, "*channels"]:
        """σ̂²: the weighted residual energy over its degrees of freedom."""
        return self._read("noise_variance", "`RLS` and `SlidingWindowRLS`")

    @property
    def recursive_residuals(self) -> Inexact[Array, "*channels_and_time"]:
        """(d − wᵀx) / √`variance`: independent and of equal variance if the model holds."""
        variance = self.variance[..., None] if self._has_outputs else self.variance
        if self._exact_error is not None:
            return _divided_by_root(self._exact_error, variance)
        error = scale(self.posterior_error, variance) if self._limited else self.error
        return _divided_by_root(error, variance)

    @property
    def standardized_residuals(self) -> Inexact[Array, "*channels_and_time"]:
        """The recursive residuals of a filter that has a `covariance`, scaled to unit variance."""
        self._require("covariance", _UNCERTAIN)
        if not offers(self.state.core, "noise_variance"):
            return self.recursive_residuals
        noise_variance = jnp.expand_dims(self.noise_variance, self.time_axis - self._has_outputs)
        return _divided_by_root(self.recursive_residuals, noise_variance)

    @property
    def reflection(self) -> tuple[Inexact[Array, "*channels stages"], ...]:
        """A lattice's forward and backward reflection coefficients, taps − 1 of each."""
        return self._read("reflection", _LATTICES)

    @property
    def ladder(self) -> Inexact[Array, "*channels taps"]:
        """A lattice's coefficients from its backward errors to d."""
        return self._read("ladder_coefficients", _LATTICES)

    @property
    def residual_energies(self) -> Float[Array, "*channels taps+1"]:
        """A lattice's least weighted squared error with 0, 1, …, `taps` weights."""
        return self._read("residual_energies", _LATTICES)

    @property
    def _has_outputs(self) -> bool:
        return self.error.ndim > self.variance.ndim

    def _warn_if_unexcited(self) -> None:
        """Of a signal that is not zero, but that the filter has taken for silence throughout."""
        core = self.state.core
        if not (offers(core, "signal_energy") and is_known(self)):
            return
        guarded = np.asarray(self.guarded) > 0
        if not guarded.any():
            return
        unexcited = np.asarray(core.signal_energy).reshape(*guarded.shape, -1) == 0
        # Both an empty column and a dependent one make the guard act. The state warns of that.
        if (unexcited.any(-1) & guarded).any() and not count_inaccurate(core)[0]:
            dtype = self.variance.dtype
            warn(
                "The weights may be wrong: an input is zero, or so small that its square is lost "
                f"in {dtype}. Scale it up, or drop it.{precision.wider(dtype)}"
            )

    def _warn_of_readings(self, name: str) -> None:
        if not (isinstance(self.state, State) and is_known(self)):
            return
        self._warn_if_unexcited()
        if self.state.warn_if_inaccurate(name) or self._lapsed is None:
            return
        # See _lapses.py. A program that an earlier release exported gives the bits alone.
        bits, *sums = jax.tree.leaves(self._lapsed)
        lapsed, channels, dtype = np.asarray(bits, int), self.guarded.size, self.error.dtype
        lost = lapsed & Lapse.SUMS
        if sums and name != "query_prediction":
            spoilt = has_spoilt_weights(self.state.core, *sums)
            lost = lost | np.asarray(spoilt if is_known(spoilt) else False)
        if count := np.count_nonzero(lapsed & Lapse.PRIOR):
            precision.warn_of_prior(name, count, channels, dtype)
        elif count := np.count_nonzero(lost):
            precision.warn_of_lost_updates(name, count, channels, dtype)
        elif name in _OVER_TIME and (count := np.count_nonzero(lapsed & Lapse.HISTORY)):
            precision.warn_of_inaccuracy(name, count, channels, dtype, remedy_of(self.state.core))

    def _require(self, name: str, owners: str) -> None:
        if not offers(core_of(self.state), name):
            owner = getattr(self.state, "owner", "this filter")
            raise AttributeError(f"There is no {name} for {owner}, only for {owners}.")

    def _read(self, name: str, owners: str) -> Any:
        self._require(name, owners)
        return getattr(self.state.core, name)


def as_fields(signals: dict[str, Any]) -> dict[str, Any]:
    """Signals under the names of the fields of `Result`, of which some are private."""
    fields = Result.__dataclass_fields__
    return {name if name in fields else f"_{name}": a for name, a in signals.items()}


def _divided_by_root(error: Array, variance: Array) -> Array:
    """NaN where either is, but without passing that on to the gradients of other samples."""
    known = ~(jnp.isnan(error) | jnp.isnan(variance))
    finite = known & ~jnp.isposinf(variance)
    quotient = scale(jnp.where(finite, error, 0), jax.lax.rsqrt(jnp.where(finite, variance, 1)))
    return jnp.where(known, quotient, jnp.nan)
