"""The step that the shipped filters share: a filter's `update`, with every option around it.

`_step` is the definition of a run. It restarts the filter, reads the row from the delay line, has
the policy set λ, learns the row, limits the prediction, and applies the horizon, in that order.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._hyperparameters import (
    Domain,
    Hyperparameter,
    PerWeight,
    check_count,
    in_precision,
    is_known,
)
from .._jit import jit_arrays
from .._math import DType, choose, matmul, real_dtype, unweighted
from . import horizon, limiter, outputs, steering
from .options import elapses, forgetting_of, initial_weights_of
from .policy import policy_of, require_policy
from .protocol import Filter, Flag, Output, Real, Sample, Scalar
from .row import (
    Regressor,
    Row,
    check_factor,
    check_sample,
    check_weight,
    fill_nan,
    is_zero,
    numeric,
    reported,
    usable_factor,
)
from .state import State, offers

_SUPPORTED = "horizon", "outputs", "gaps", "transition", "covariance"


class Recursion(Filter):
    """A filter given by `start` and `update`, which need not think of delays or gaps.

    Subclass it to add your own. It gets delay lines, missing rows and, if it has a field
    `forgetting`, per-sample factors and policies. Its core is a pytree with the flat `weights`.

    The class variable `supports` asks for more. With `"horizon"` in it, a static field `horizon`
    works as that of `RLS`. With `"covariance"`, the core has a `covariance`, and a method
    `query(q)` that gives wᵀq and qᵀPq*.

    Example:
        ```python
        from typing import NamedTuple


        class Core(NamedTuple):
            weights: jax.Array


        class SignLMS(rls.Recursion):
            def start(self, dtype):
                return Core(jnp.zeros(self.size, dtype))

            def update(self, core, row):
                prediction = core.weights @ row.regressor
                error = row.d - prediction
                weights = core.weights + 0.01 * jnp.sign(error) * row.regressor
                after = row.d - weights @ row.regressor
                return Core(weights), rls.Output(prediction, error, after, 1.0)


        weights = rls.run(SignLMS(taps=4), x, d).weights
        ```
    """

    # A lattice has delays of its own, and its regressor is the newest sample alone.
    keeps_line: ClassVar[bool] = True

    def __check_init__(self) -> None:
        _check_options(self)
        given, shape = initial_weights_of(self), self.weights_shape
        if given is not None and jnp.shape(given)[-len(shape) :] != shape:
            raise ValueError(
                f"`initial_weights` must end in the shape {shape} of the weights of {self.name}, "
                f"but its shape is {jnp.shape(given)}."
            )

    @abc.abstractmethod
    def start(self, dtype: DType) -> Any:
        """The core before the first sample."""

    @abc.abstractmethod
    def update(self, core: Any, row: Row) -> tuple[Any, Output]:
        """The recursion itself. Its `variance` is that of the error times √`row.weight`."""

    def first_weights(self, dtype: DType) -> Regressor:
        """The flat `initial_weights`, or zeros."""
        given = initial_weights_of(self)
        return jnp.zeros(self.size, dtype) if given is None else self._initial_weights(dtype)

    def _initial_weights(self, dtype: DType) -> horizon.Weights:
        """The same for all outputs."""
        given, shape = initial_weights_of(self), (*self._target_shape, self.size)
        if given is None:
            return jnp.zeros(shape, dtype)
        if jnp.iscomplexobj(given) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("`initial_weights` are complex. Start with `init(complex)`.")
        return jnp.asarray(given, dtype).reshape(shape)

    def _moved(self, weights: Array) -> Array:
        """What becomes of weights, or of columns of them, in one step of time."""
        return weights

    def spread(self, value: Hyperparameter) -> Float[Array, "..."]:
        """A hyperparameter as it is, or if it is a `PerWeight`, as a flat vector."""
        if not isinstance(value, PerWeight):
            return value
        return jnp.broadcast_to(value.values, self._regressor_shape).reshape(self.size)

    def forecast(self, core: Any, row: Row) -> Scalar:
        """The prediction, from the row's regressor."""
        return matmul(core.weights, row.regressor)

    def observe(self, core: Any, row: Row) -> tuple[Any, Output]:
        """`update`, except that a missing row changes nothing, unless time is to pass over it."""
        updated, output = self.update(core, row)
        return updated if elapses(self) else choose(row.seen, updated, core), output

    def init(self, dtype: DType = float) -> State:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        filter = in_precision(self, dtype)
        core = outputs.start(filter, dtype)
        delayed = self.size - (self.inputs or 1) if self.keeps_line else 0
        policy = None if policy_of(filter) is None else steering.first_state(filter, core, dtype)
        line, gap = jnp.zeros(delayed, dtype), jnp.zeros((), jnp.int32)
        # Each leaf has a buffer of its own, so that the state can be donated.
        core, policy = jax.tree.map(lambda a: jnp.copy(a) if is_known(a) else a, (core, policy))
        past = None
        if self._horizon > 1:
            # The library's filters know their first weights without solving for them.
            weights = filter._initial_weights(dtype) if is_shipped(self) else core.weights
            past = horizon.first(weights, self._horizon)
        return State(line, gap, core, policy, self.name, self.weights_shape, past)

    def predict(self, state: State, x: Sample) -> Scalar:
        return (_compiled_predict if is_shipped(self) else _predict)((self, state, numeric(x)))

    def step(
        self,
        state: State,
        x: Sample,
        d: Scalar,
        forgetting: Real | None = None,
        *,
        sample_weight: Real | None = None,
        context: Any = None,
    ) -> tuple[State, Output]:
        """Learn from one sample. The optional arguments are one sample's, as in `run`."""
        if context is not None:
            require_policy(self)
        check_factor(forgetting)
        if sample_weight is not None:
            check_weight(self, sample_weight)
        context = None if context is None else jnp.asarray(context)
        sample = *map(numeric, (x, d, forgetting, sample_weight)), context
        return (_compiled_step if is_shipped(self) else _step)((self, state, *sample))

    def read(
        self, state: State, x: Sample, d: Scalar, forgetting: Real | None, weight: Real | None
    ) -> tuple[Row, Flag, Array]:
        """The row, whether its regressor is whole, and the next `gap`."""
        dtype = state.line.dtype
        check_sample(self, state, x, d)
        x, d = jnp.asarray(x, dtype).reshape(-1), jnp.asarray(d, dtype)
        hole = jnp.isnan(x)
        regressor = jnp.concatenate([jnp.where(hole, 0, x), state.line])
        whole = ~hole.any() & (state.gap == 0)
        gap = jnp.where(hole.any(), (self.taps or 1) - 1, jnp.maximum(state.gap - 1, 0))
        seen = whole & ~jnp.isnan(d).any()
        if forgetting is None:
            forgetting = forgetting_of(self) if state.policy is None else state.policy.forgetting
        given = 1 if forgetting is None else self.spread(forgetting)
        factor = jnp.asarray(given, real_dtype(dtype))
        factor = factor.ravel() if factor.ndim else factor
        weight = jnp.where(seen, jnp.asarray(1 if weight is None else weight, factor.dtype), 0)
        return Row(regressor, jnp.where(seen, d, 0), seen, factor, weight), whole, gap


def _check_options(filter: Recursion) -> None:
    fields = {field.name for field in dataclasses.fields(filter)}
    for name in filter.supports:
        if name not in _SUPPORTED:
            raise TypeError(f"`supports` must be a tuple of {_SUPPORTED}, not {filter.supports!r}.")
        if name != "covariance" and name not in fields:
            raise TypeError(
                f"{type(filter).__name__} `supports` {name}, so it needs a field `{name}`."
            )
    check_count("horizon", filter._horizon)
    for count in filter._target_shape:
        check_count("outputs", count)
        if policy_of(filter) is not None:
            raise ValueError(
                "A forgetting policy reads one error, so it cannot serve several `outputs`. Make "
                "the targets channels, or give `run` a factor for each sample."
            )


def _predict(arguments: tuple) -> Scalar:
    filter, state, x = arguments
    filter = in_precision(filter, state.line.dtype)
    d = jnp.zeros(filter._target_shape, state.line.dtype)
    row, whole, _ = filter.read(state, x, d, None, None)
    if state.past is not None:
        prediction = horizon.forecast(filter, state.past, row)
    elif filter._limits_prediction:
        prediction = _observe(filter, state.core, row)[1].prediction
    else:
        prediction = outputs.forecast(filter, state.core, row)
    return jnp.where(whole, prediction, jnp.nan)


def _step(arguments: tuple) -> tuple[State, Output]:
    filter, state, x, d, forgetting, sample_weight, context = arguments
    filter, state, forgetting = _before_row(filter, state, forgetting)
    row, whole, gap = filter.read(state, x, d, forgetting, sample_weight)
    policy, past, weight = state.policy, state.past, row.weight
    if policy_of(filter) is None or policy is None or forgetting is not None:
        core, output = _observe(filter, state.core, row)
        if sample_weight is not None:
            output = output._replace(variance=unweighted(output.variance, weight))
    else:
        weight = steering.weighted(policy, weight)
        observe = functools.partial(_observe, filter)
        core, policy, output = steering.observe(observe, filter, state.core, policy, row, context)
    if past is not None:
        core, past, output = horizon.advance(
            filter, core, past, row._replace(weight=weight), output
        )
    if sample_weight is not None:
        refused = ~Domain.NONNEGATIVE.contains(row.weight)
        core, past, output = fill_nan((core, past, output), refused)
    line = row.regressor[: state.line.size]
    output = reported(output, whole, row.seen)
    if elapses(filter):
        weight = jnp.asarray(1 if sample_weight is None else sample_weight, row.weight.dtype)
        if state.policy is not None and forgetting is None:
            weight = steering.weighted(state.policy, weight)
        unseen = filter.forecast_variance(core, row.regressor, weight)
        output = output._replace(variance=jnp.where(whole & ~row.seen, unseen, output.variance))
    return State(line, gap, core, policy, state.owner, state.weights_shape, past), output


def _before_row(filter: Recursion, state: State, forgetting: Any) -> tuple[Any, State, Any]:
    """The arguments of a step in the state's precision, and after any restart."""
    dtype = state.line.dtype
    filter = in_precision(filter, dtype)
    if not (forgetting is None or isinstance(forgetting, PerWeight) or jnp.ndim(forgetting)):
        restarts, forgetting = split_restarts(filter, jnp.asarray(forgetting, real_dtype(dtype)))
        fresh = filter.init(dtype)
        core, past = choose(restarts, (fresh.core, fresh.past), (state.core, state.past))
        state = dataclasses.replace(state, core=core, past=past)
    return filter, state, jax.tree.map(lambda a: usable_factor(a, dtype), forgetting)


def split_restarts(filter: Any, factors: Array) -> tuple[Array, Array]:
    """Where factors for each sample restart the filter, and what those rows then forget by.

    That is the filter's own λ, as at the first row of a fresh run.
    """
    own = forgetting_of(filter)
    restarts = is_zero(factors)
    if not eqx.is_array(own):
        return restarts, jnp.where(restarts, 1, factors)
    own = own.reshape(own.shape + (1,) * (factors.ndim - own.ndim))
    return restarts, jnp.where(restarts, own, factors)


def exact_error(
    filter: Recursion, state: State, x: Sample, d: Scalar, forgetting: Any, weight: Real | None
) -> Scalar:
    """d − wᵀx with the newest weights. The compiler shares this work with `step`."""
    filter, state, forgetting = _before_row(filter, state, forgetting)
    row, _, _ = filter.read(state, x, d, forgetting, weight)
    return jnp.where(row.seen, row.d - outputs.forecast(filter, state.core, row), jnp.nan)


def _observe(filter: Recursion, core: Any, row: Row) -> tuple[Any, Output]:
    core, output = outputs.observe(filter, core, row)
    # A subclass may keep the core inside one of its own.
    if filter._limits_prediction and offers(core, "peak"):
        return limiter.apply(filter, core, row, output)
    return core, output


# Outside `jit`, a step would be hundreds of calls to JAX.
_compiled_predict, _compiled_step = jit_arrays(_predict), jit_arrays(_step)


def is_shipped(filter: Recursion) -> bool:
    """A user's own code may branch on values, or print them, when it is called plainly."""
    parts = filter, policy_of(filter) or filter
    return all(type(part).__module__.startswith("rls_jax.") for part in parts)
