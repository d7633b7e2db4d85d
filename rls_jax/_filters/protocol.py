"""What every filter is: `init`, `predict` and `step` for one channel."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .. import _memory
from .._hyperparameters import as_count, check_count, check_ranges
from .._math import DType

Scalar = Inexact[Array, ""]
Real = Float[Array, ""]
Flag = Bool[Array, ""]
Sample = Inexact[Array, "*inputs"]


def _count_of(name: str) -> Callable[[Any], Any]:
    """A converter, since the checks of a subclass run first and need the size."""

    def checked(value: Any) -> Any:
        if isinstance(value, tuple | list) or np.ndim(value):
            raise ValueError(
                f"`{name}` must be one number, but {value!r} was given. All inputs have the same "
                "`taps`. For another number for each, pass their delayed copies as columns of x, "
                "and the number of all those as `inputs`."
            )
        if value is not None:
            check_count(name, value)
        return as_count(value)

    return checked


class Output(NamedTuple):
    """What a filter reports for one sample.

    Attributes:
        prediction: wᵀx, made before d was seen, unless the filter limits it.
        error: d − prediction.
        posterior_error: d − wᵀx with the updated weights.
        variance: The predicted variance of `error`.
        guarded: Whether the guard against rounding errors acted.
        forgetting: What a policy chose, if there is one: its factors, or a `Decision`.

    Example:
        ```python
        f = rls.RLS(taps=4)
        state, output = f.step(f.init(), x[0], d[0])
        assert np.isclose(output.prediction + output.error, d[0])
        ```
    """

    prediction: Scalar
    error: Scalar
    posterior_error: Scalar
    variance: Real
    guarded: Flag | bool = False
    forgetting: Any = None


class Filter(eqx.Module):
    """An adaptive filter for one channel. Subclass it and write three pure methods to add your own.

    Each array field is a hyperparameter: differentiable, and broadcast over channels by `run`.

    Attributes:
        taps: The length M of the delay line through which each input signal passes.
        inputs: The number K of signals or columns. Left out, a sample of x is a scalar.

    Example:
        ```python
        class Repeat(rls.Filter):  # It predicts that d stays as it was.
            def init(self, dtype=float):
                return jnp.zeros((), dtype)

            def predict(self, state, x):
                return state

            def step(self, state, x, d):
                return d, rls.Output(state, d - state, 0 * d, jnp.ones_like(d))


        changes = rls.run(Repeat(taps=1), x, d).error
        ```
    """

    taps: int | None = eqx.field(default=None, static=True, converter=_count_of("taps"))
    inputs: int | None = eqx.field(
        default=None, static=True, converter=_count_of("inputs"), kw_only=True
    )

    # What a filter can do is declared here, and nowhere else.

    # Which of the fields "horizon", "outputs", "gaps" and "transition" the library is to serve for
    # a `Recursion`; and "covariance" if its core has a P, with which it answers a `query`.
    supports: ClassVar[tuple[str, ...]] = ()
    # True where `Output.variance` is in the units of d², not of an unknown noise variance.
    knows_noise: ClassVar[bool] = False
    # True where `step` takes a `sample_weight`, and is exact with it.
    weighs_rows: ClassVar[bool] = False
    # What `fit` learns unless it is told.
    learns: ClassVar[tuple[str, ...]] = ("forgetting",)
    # What a filter that overrides `beyond_precision` tells the user.
    precision_limit: ClassVar[str] = ""
    # False where the prediction is not wᵀx, so that there is nothing for a `query` to read.
    _is_linear: ClassVar[bool] = True
    # True for least squares over a memory of 1/(1 − λ) rows, which must exceed the weights.
    _is_exponential: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.taps is None and self.inputs is None:
            raise ValueError(
                f"{type(self).__name__} must be told what it reads: `taps=M` for a signal through "
                "a delay line, `inputs=K` for the rows of a regression, or both."
            )
        check_ranges(self)

    @property
    def weights_shape(self) -> tuple[int, ...]:
        """`(M,)`, `(K,)` or `(M, K)`, after the `outputs` if there are any."""
        return *self._target_shape, *self._regressor_shape

    @property
    def _regressor_shape(self) -> tuple[int, ...]:
        return tuple(n for n in (self.taps, self.inputs) if n is not None)

    @property
    def _target_shape(self) -> tuple[int, ...]:
        """The shape of one sample of d: `(outputs,)` or `()`."""
        outputs = option(self, "outputs", None)
        return () if outputs is None else (outputs,)

    @property
    def _horizon(self) -> int:
        """How many rows before a prediction its weights have stopped learning."""
        return option(self, "horizon", 1)

    @property
    def _limits_prediction(self) -> bool:
        """See limiter.py."""
        return False

    def _diffuse_variance(self, dtype: DType) -> Any:
        """For each channel, the variance beyond which a row only serves to determine the weights.

        It is None for a filter that always has a prior.
        """
        return None

    @property
    def size(self) -> int:
        """The number of weights, for each output."""
        return (self.taps or 1) * (self.inputs or 1)

    @property
    def name(self) -> str:
        """The class and what it reads, such as `RLS(taps=16)`."""
        declared = {"taps": self.taps, "inputs": self.inputs}
        declared |= dict(zip(["outputs"], self._target_shape, strict=False))
        declared["horizon"] = None if self._horizon == 1 else self._horizon
        arguments = ", ".join(f"{key}={n}" for key, n in declared.items() if n is not None)
        return f"{type(self).__name__}({arguments})"

    def beyond_precision(self, dtype: DType) -> Any:
        """For each channel, whether these settings would give noise with data of this type."""
        return False

    @abc.abstractmethod
    def init(self, dtype: DType = float) -> Any:
        """The state before the first sample, a pytree of arrays, for data of this type.

        `Result.weights` and `history` read the state's attribute `weights`.
        """

    @abc.abstractmethod
    def predict(self, state: Any, x: Sample) -> Scalar:
        """The prediction for the next sample of x, a scalar or `[K]`, before d is known."""

    @abc.abstractmethod
    def step(self, state: Any, x: Sample, d: Scalar) -> tuple[Any, Output]:
        """Learn from one sample. Returns the next state and the sample's `Output`."""


def option(filter: Filter, name: str, otherwise: Any) -> Any:
    """A field that the filter lists in `supports`. As a method, it would cost equinox 0.1 ms."""
    return getattr(filter, name) if name in filter.supports else otherwise


def hides_error(filter: Filter) -> bool:
    """Whether its `error` may be other than d − wᵀx with the newest weights."""
    return filter._horizon > 1 or filter._limits_prediction


def require_weighs_rows(filter: Filter) -> None:
    if not filter.weighs_rows:
        raise ValueError(
            f"{filter.name} cannot weigh its rows exactly, so it takes no `sample_weight`. Use "
            "`RLS`, or mark the rows to leave out with NaN in d."
        )


def remedy_for_size(filter: Filter) -> str:
    if filter.inputs is None:
        return "The memory of `LatticeRLS` grows only in proportion to the taps."
    return "Use fewer columns, or `NLMS`, whose memory grows only in proportion to them."


def require_square_fits(filter: Filter) -> None:
    """Refuse a filter whose size × size matrix cannot fit even once, in float32."""
    matrix = jax.ShapeDtypeStruct((filter.size, filter.size), np.float32)
    _memory.require(_memory.size_in_bytes(matrix), filter.name, remedy_for_size(filter))
