"""What the shipped filters share: the delay line, missing rows, and the choice of λ."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int

from .._hyperparameters import Domain, in_precision, is_known
from .._math import DType, matmul, real_dtype, reciprocal
from . import precision
from .policy import ForgettingPolicy, Observation, PolicyState
from .protocol import Filter, Flag, Output, Real, Sample, Scalar, require_weighs_rows

Tree = TypeVar("Tree")
Regressor = Inexact[Array, " size"]


class State(eqx.Module):
    """What a filter carries from one sample to the next. It is the same on every back end.

    Attributes:
        line: The earlier samples of x that the next regressor holds, newest first.
        gap: For how many more samples a missing x stays in the regressor.
        core: The variables of the filter's own recursion.
        policy: The state of the forgetting policy, if there is one.
    """

    line: Inexact[Array, "*channels delayed"]
    gap: Int[Array, "*channels"]
    core: Any
    policy: PolicyState | None
    owner: str = eqx.field(static=True)
    weights_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def weights(self) -> Inexact[Array, "*channels_and_weights"]:
        """The transversal weights, newest sample first. Warns if they cannot be trusted."""
        self.warn_if_doubtful("weights")
        return self.core.weights.reshape(*self.gap.shape, *self.weights_shape)

    def warn_if_doubtful(self, what: str) -> bool:
        if count := precision.count_doubtful(self.core):
            precision.warn_of_doubt(what, count, self.gap.size, self.line.dtype)
        return count > 0


class Row(NamedTuple):
    """One sample as a recursion sees it: finite, with zeros in place of what is missing."""

    regressor: Regressor
    d: Scalar
    seen: Flag
    forgetting: Real
    weight: Real


def choose(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


class Recursion(Filter):
    """A filter given by `start` and `update`, which need not think of delays or gaps."""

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
        if given is None:
            return jnp.zeros(self.size, dtype)
        if jnp.iscomplexobj(given) and not jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError("`initial_weights` are complex. Start with `init(complex)`.")
        return jnp.asarray(given, dtype).reshape(self.size)

    def forecast(self, core: Any, row: Row) -> Scalar:
        """The prediction, from the row's regressor."""
        return matmul(core.weights, row.regressor)

    def observe(self, core: Any, row: Row) -> tuple[Any, Output]:
        """`update`, except that a missing row changes nothing."""
        updated, output = self.update(core, row)
        return choose(row.seen, updated, core), output

    def init(self, dtype: DType = float) -> State:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        filter = in_precision(self, dtype)
        core = filter.start(dtype)
        delayed = self.size - (self.inputs or 1) if self.keeps_line else 0
        policy = None
        if (rule := policy_of(filter)) is not None:
            own, first = rule.init(real_dtype(dtype))
            sensitivity = _zeros_like(core) if rule.needs_slope else None
            policy = in_precision(PolicyState(own, jnp.asarray(first, float), sensitivity), dtype)
        line, gap = jnp.zeros(delayed, dtype), jnp.zeros((), jnp.int32)
        return State(line, gap, core, policy, self.name, self.weights_shape)

    def predict(self, state: State, x: Sample) -> Scalar:
        filter = in_precision(self, state.line.dtype)
        row, whole, _ = filter.read(state, x, jnp.zeros((), state.line.dtype), None, None)
        return jnp.where(whole, filter.forecast(state.core, row), jnp.nan)

    def step(
        self,
        state: State,
        x: Sample,
        d: Scalar,
        forgetting: Real | None = None,
        *,
        sample_weight: Real | None = None,
    ) -> tuple[State, Output]:
        """Learn from one sample. `forgetting` and `sample_weight` are one sample's, as in `run`."""
        filter = in_precision(self, state.line.dtype)
        row, whole, gap = filter.read(state, x, d, forgetting, sample_weight)
        rule, policy = policy_of(filter), state.policy
        if rule is None or policy is None or forgetting is not None:
            core, output = filter.observe(state.core, row)
        else:
            core, policy, output = _observe_by_policy(filter, rule, state.core, policy, row)
        if sample_weight is not None:
            output = output._replace(variance=unweighted(output.variance, row.weight))
            core, output = spoil((core, output), ~Domain.NONNEGATIVE.contains(row.weight))
        line = row.regressor[: state.line.size]
        output = reported(output, whole, row.seen)
        return State(line, gap, core, policy, state.owner, state.weights_shape), output

    def read(
        self, state: State, x: Sample, d: Scalar, forgetting: Real | None, weight: Real | None
    ) -> tuple[Row, Flag, Array]:
        """The row, whether its regressor is whole, and the next `gap`."""
        dtype = state.line.dtype
        _check_sample(self, state, x, d)
        if weight is not None:
            _check_weight(self, weight)
        x, d = jnp.asarray(x, dtype).reshape(-1), jnp.asarray(d, dtype)
        hole = jnp.isnan(x)
        regressor = jnp.concatenate([jnp.where(hole, 0, x), state.line])
        whole = ~hole.any() & (state.gap == 0)
        gap = jnp.where(hole.any(), (self.taps or 1) - 1, jnp.maximum(state.gap - 1, 0))
        seen = whole & ~jnp.isnan(d)
        if forgetting is None:
            forgetting = getattr(state.policy or self, "forgetting", jnp.ones(()))
        factor = jnp.asarray(forgetting, real_dtype(dtype))
        weight = jnp.where(seen, jnp.asarray(1 if weight is None else weight, factor.dtype), 0)
        return Row(regressor, jnp.where(seen, d, 0), seen, factor, weight), whole, gap


def reported(output: Output, whole: Array, seen: Array) -> Output:
    """The output with NaN for what a missing row leaves unknown."""
    return Output(
        jnp.where(whole, output.prediction, jnp.nan),
        jnp.where(seen, output.error, jnp.nan),
        jnp.where(seen, output.posterior_error, jnp.nan),
        jnp.where(seen, output.variance, jnp.nan),
        seen & output.guarded,
        output.forgetting,
    )


def unweighted(variance: Array, weight: Array) -> Array:
    """A variance back in the units of d. It is infinite at a row of weight 0."""
    counts = weight > 0
    return jnp.where(counts, variance * reciprocal(jnp.where(counts, weight, 1)), jnp.inf)


def policy_of(filter: Filter) -> ForgettingPolicy | None:
    forgetting = getattr(filter, "forgetting", None)
    return forgetting if isinstance(forgetting, ForgettingPolicy) else None


def _zeros_like(core: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, eqx.filter(core, eqx.is_inexact_array))


def _check_sample(filter: Recursion, state: State, x: Sample, d: Scalar) -> None:
    if state.owner != filter.name:
        raise ValueError(f"This state belongs to {state.owner}, not to {filter.name}.")
    expected = () if filter.inputs is None else (filter.inputs,)
    if jnp.shape(x) != expected or jnp.ndim(d) or state.gap.ndim:
        raise ValueError(
            f"{filter.name} steps one channel, with x of shape {expected} and a scalar d. Given "
            f"were x {jnp.shape(x)}, d {jnp.shape(d)} and a state for channels {state.gap.shape}. "
            "Use `run` for whole signals, and `jax.vmap` for channels."
        )
    if (jnp.iscomplexobj(x) or jnp.iscomplexobj(d)) and not jnp.iscomplexobj(state.line):
        raise TypeError("The sample is complex but the state is real. Start with `init(complex)`.")


def _check_weight(filter: Recursion, weight: Any) -> None:
    require_weighs_rows(filter)
    if jnp.ndim(weight) or jnp.iscomplexobj(weight):
        raise TypeError(f"`step` takes one real `sample_weight`, not {weight!r}.")
    if is_known(weight) and not Domain.NONNEGATIVE.contains(float(weight)):
        raise ValueError(f"`sample_weight` must be {Domain.NONNEGATIVE.value}, not {weight}.")


def _observe_by_policy(
    filter: Recursion, rule: ForgettingPolicy, core: Any, policy: PolicyState, row: Row
) -> tuple[Any, PolicyState, Output]:
    def observe(forgetting: Real) -> tuple[tuple[Any, Output], tuple[Any, Output] | None]:
        """One step with this factor, and its derivative for λ if the policy wants that."""
        if not rule.needs_slope:
            return filter.observe(core, row._replace(forgetting=forgetting)), None
        return eqx.filter_jvp(
            lambda core, factor: filter.observe(core, row._replace(forgetting=factor)),
            (core, forgetting),
            (policy.sensitivity, jnp.ones_like(forgetting)),
        )

    # What is reported comes from the previous factor, so it cannot depend on d(t).
    # The compiler drops the rest of this trial step.
    (_, before), slopes = observe(policy.forgetting)
    slope = jnp.zeros_like(before.error) if slopes is None else slopes[1].error
    asked = row.weight > 0
    variance = unweighted(before.variance, jnp.where(asked, row.weight, 1))
    seen = Observation(before.error, variance, policy.forgetting, slope)
    own, forgetting = rule.step(policy.own, seen)
    forgetting = jnp.asarray(forgetting, policy.forgetting.dtype)

    (updated, after), slopes = observe(jnp.where(asked, forgetting, policy.forgetting))
    sensitivity = None
    if slopes is not None:  # What has no derivative comes back as None.
        sensitivity = eqx.combine(eqx.filter(slopes[0], eqx.is_inexact_array), _zeros_like(core))
    own, forgetting = choose(asked, (own, forgetting), (policy.own, policy.forgetting))
    updated = spoil(updated, ~Domain.FACTOR.contains(forgetting))
    output = before._replace(
        posterior_error=after.posterior_error, guarded=after.guarded, forgetting=forgetting
    )
    return updated, PolicyState(own, forgetting, sensitivity), output


def spoil(tree: Tree, bad: Array) -> Tree:
    """NaN throughout the channels that are `bad`, so that no plausible number comes of them."""

    def blank(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(bad.reshape(bad.shape + (1,) * (leaf.ndim - bad.ndim)), jnp.nan, leaf)

    return jax.tree.map(blank, tree)
