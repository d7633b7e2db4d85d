"""What the shipped filters share: the delay line, missing rows, and the choice of λ."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._core import horizon, limiter
from .._hyperparameters import Domain, Hyperparameter, PerWeight, in_precision, is_known
from .._jit import jit_arrays
from .._math import DType, choose, matmul, real_dtype, unweighted
from . import precision, samples, steering
from .gaps import elapses
from .policy import policy_of, require_policy
from .protocol import Filter, Flag, Output, Real, Sample, Scalar, limits_prediction
from .row import Regressor, Row, fill_nan, is_zero, reported
from .steering import PolicyState


class State(eqx.Module):
    """What a filter carries from one sample to the next. It is the same on every back end.

    Attributes:
        line: The earlier samples of x that the next regressor holds, newest first.
        gap: For how many more samples a missing x stays in the regressor.
        core: The variables of the filter's own recursion.
        policy: The state of the forgetting policy, if there is one.
        past: The latest weights, if there is a `horizon`.
    """

    line: Inexact[Array, "*channels delayed"]
    gap: Int[Array, "*channels"]
    core: Any
    policy: PolicyState | None
    owner: str = eqx.field(static=True)
    weights_shape: tuple[int, ...] = eqx.field(static=True)
    past: horizon.Past | None = None

    @property
    def weights(self) -> Inexact[Array, "*channels_and_weights"]:
        """The transversal weights, newest sample first. Warns if they cannot be trusted."""
        self.warn_if_inaccurate("weights")
        return self._weights

    @property
    def _weights(self) -> Inexact[Array, "*channels_and_weights"]:
        return _known_weights(self.core).reshape(*self.gap.shape, *self.weights_shape)

    def warn_if_inaccurate(self, what: str) -> bool:
        count, lost = precision.count_inaccurate(self.core)
        if count:
            precision.warn_of_inaccuracy(what, count, self.gap.size, self.line.dtype, self.core)
        elif lost := lost * (what != "query_prediction"):  # Small weights hardly move that.
            precision.warn_of_lost_updates(what, lost, self.gap.size, self.line.dtype)
        return count + lost > 0


def _known_weights(core: Any) -> Array:
    """NaN where a window has too few rows. The state itself stays finite."""
    return fill_nan(core.weights, core.too_few) if precision.has(core, "too_few") else core.weights


class Recursion(Filter):
    """A filter given by `start` and `update`, which need not think of delays or gaps.

    Subclass it to add your own. It gets delay lines, missing rows and, if it has a field
    `forgetting`, per-sample factors and policies. Its core is a pytree with the flat `weights`.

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
        given, shape = getattr(self, "initial_weights", None), self.weights_shape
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
        given = getattr(self, "initial_weights", None)
        return jnp.zeros(self.size, dtype) if given is None else self._initial_weights(dtype)

    def _initial_weights(self, dtype: DType) -> horizon.Weights:
        """The same for all outputs."""
        given, shape = getattr(self, "initial_weights", None), (*self._target_shape, self.size)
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

    def _for_outputs(self, method: str, *arguments: Any) -> Any:
        """`start`, `forecast` or `observe`, each of which knows of one output."""
        return getattr(self, method)(*arguments)

    def init(self, dtype: DType = float) -> State:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        filter = in_precision(self, dtype)
        core = filter._for_outputs("start", dtype)
        delayed = self.size - (self.inputs or 1) if self.keeps_line else 0
        policy = None if policy_of(filter) is None else steering.first_state(filter, core, dtype)
        line, gap = jnp.zeros(delayed, dtype), jnp.zeros((), jnp.int32)
        # Each leaf has a buffer of its own, so that the state can be donated.
        core, policy = jax.tree.map(lambda a: jnp.copy(a) if is_known(a) else a, (core, policy))
        past = None
        if self._horizon > 1:
            past = horizon.first(filter._initial_weights(dtype), self._horizon)
        return State(line, gap, core, policy, self.name, self.weights_shape, past)

    def predict(self, state: State, x: Sample) -> Scalar:
        return (_compiled_predict if is_shipped(self) else _predict)(
            (self, state, samples.numeric(x))
        )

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
        samples.check_factor(forgetting)
        if sample_weight is not None:
            samples.check_weight(self, sample_weight)
        context = None if context is None else jnp.asarray(context)
        sample = *map(samples.numeric, (x, d, forgetting, sample_weight)), context
        return (_compiled_step if is_shipped(self) else _step)((self, state, *sample))

    def read(
        self, state: State, x: Sample, d: Scalar, forgetting: Real | None, weight: Real | None
    ) -> tuple[Row, Flag, Array]:
        """The row, whether its regressor is whole, and the next `gap`."""
        dtype = state.line.dtype
        samples.check_sample(self, state, x, d)
        x, d = jnp.asarray(x, dtype).reshape(-1), jnp.asarray(d, dtype)
        hole = jnp.isnan(x)
        regressor = jnp.concatenate([jnp.where(hole, 0, x), state.line])
        whole = ~hole.any() & (state.gap == 0)
        gap = jnp.where(hole.any(), (self.taps or 1) - 1, jnp.maximum(state.gap - 1, 0))
        seen = whole & ~jnp.isnan(d).any()
        if forgetting is None:
            forgetting = getattr(state.policy or self, "forgetting", jnp.ones(()))
        factor = jnp.asarray(self.spread(forgetting), real_dtype(dtype))
        factor = factor.ravel() if factor.ndim else factor
        weight = jnp.where(seen, jnp.asarray(1 if weight is None else weight, factor.dtype), 0)
        return Row(regressor, jnp.where(seen, d, 0), seen, factor, weight), whole, gap


def _predict(arguments: tuple) -> Scalar:
    filter, state, x = arguments
    filter = in_precision(filter, state.line.dtype)
    d = jnp.zeros(filter._target_shape, state.line.dtype)
    row, whole, _ = filter.read(state, x, d, None, None)
    if state.past is not None:
        prediction = _forecast_from(state.past, filter, row)
    elif limits_prediction(filter):
        prediction = _observe(filter, state.core, row)[1].prediction
    else:
        prediction = filter._for_outputs("forecast", state.core, row)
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
        core, policy, output = _observe_by_policy(filter, state.core, policy, row, context)
    if past is not None:
        core, past, output = _with_horizon(filter, core, past, row._replace(weight=weight), output)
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
    return filter, state, jax.tree.map(lambda a: samples.usable_factor(a, dtype), forgetting)


def split_restarts(filter: Any, factors: Array) -> tuple[Array, Array]:
    """Where factors for each sample restart the filter, and what those rows then forget by.

    That is the filter's own λ, as at the first row of a fresh run.
    """
    own: Any = getattr(filter, "forgetting", None)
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
    return jnp.where(row.seen, row.d - filter._for_outputs("forecast", state.core, row), jnp.nan)


def _observe(filter: Recursion, core: Any, row: Row) -> tuple[Any, Output]:
    updated, output = filter._for_outputs("observe", core, row)
    # A subclass may keep the core inside one of its own.
    if not (limits_prediction(filter) and precision.has(core, "peak")):
        return updated, output
    uncertain = output.variance > limiter.UNCERTAIN
    prediction = limiter.limit(output.prediction, fallback(filter, row), core.peak, uncertain)
    updated = dataclasses.replace(updated, peak=limiter.next_peak(core.peak, row.d, row.weight))
    return updated, output._replace(prediction=prediction, error=row.d - prediction)


def fallback(filter: Recursion, row: Row) -> Any:
    """The prediction of the initial weights."""
    if getattr(filter, "initial_weights", None) is None:
        return 0
    return matmul(filter._initial_weights(row.d.dtype), row.regressor)


def _forecast_from(past: horizon.Past, filter: Recursion, row: Row) -> Scalar:
    prediction, reach = matmul(filter._moved(past.past_weights[0]), row.regressor), past.reach[0]
    if not limits_prediction(filter):
        return prediction
    return limiter.limit(prediction, fallback(filter, row), -reach, reach <= 0)


def _with_horizon(
    filter: Recursion, core: Any, past: horizon.Past, row: Row, output: Output
) -> tuple[Any, horizon.Past, Output]:
    """Predict from the oldest weights, and keep those of the core, which has seen the row."""
    if limits_prediction(filter):
        reach = limiter.revoked(past.reach, limiter.is_unknown(row.weight, output.variance))
        past = dataclasses.replace(past, reach=reach)
    prediction, reach = _forecast_from(past, filter, row), past.reach
    if limits_prediction(filter):
        removed, newest = limiter.next_reach(
            core.redundancy, core.peak, row, output.error, output.variance
        )
        core, reach = dataclasses.replace(core, redundancy=removed), horizon.push(reach, newest)
    moved = filter._moved(past.past_weights.mT).mT
    earlier = jnp.where(row.seen | elapses(filter), moved, past.past_weights)
    past = horizon.Past(horizon.push(earlier, _known_weights(core)), reach, past.input_energy)
    return core, past, output._replace(prediction=prediction, error=row.d - prediction)


# Outside `jit`, a step would be hundreds of calls to JAX.
_compiled_predict, _compiled_step = jit_arrays(_predict), jit_arrays(_step)


def is_shipped(filter: Recursion) -> bool:
    """A user's own code may branch on values, or print them, when it is called plainly."""
    parts = filter, policy_of(filter) or filter
    return all(type(part).__module__.startswith("rls_jax.") for part in parts)


def _observe_by_policy(
    filter: Recursion, core: Any, policy: PolicyState, row: Row, context: Any
) -> tuple[Any, PolicyState, Output]:
    def observe(answer: PolicyState) -> tuple[tuple[Any, Output], Scalar, Any]:
        weight = steering.weighted(answer, row.weight)

        def learn(core: Any, factor: Array) -> tuple[Any, Output]:
            flat = factor.ravel() if factor.ndim else factor
            core, output = _observe(filter, core, row._replace(forgetting=flat, weight=weight))
            return core, output._replace(variance=unweighted(output.variance, weight))

        return steering.with_slope(learn, core, answer)

    (updated, before), slope, sensitivity = observe(policy)
    seen = steering.observation(filter, policy, row, before, slope, context)
    if steering.every(filter) == 1:
        # What is reported comes from the previous answer, so it cannot depend on d(t).
        # The compiler drops the rest of that trial step.
        answer, policy = steering.react(filter, policy, seen)
        (updated, after), _, sensitivity = observe(answer)
    else:
        rows = tuple(a[None] for a in (before.error, before.variance, slope, row.weight))
        answer, after, policy = policy, before, steering.digest(filter, policy, rows, 1, seen)
    output = before._replace(
        posterior_error=after.posterior_error, guarded=after.guarded, forgetting=answer.decision
    )
    policy = dataclasses.replace(policy, sensitivity=sensitivity)
    return fill_nan(updated, jnp.isnan(answer.forgetting).any()), policy, output
