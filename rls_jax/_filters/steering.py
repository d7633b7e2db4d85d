"""What passes between a filter and its policy, in `step` and in the loop around a kernel alike."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._hyperparameters import Domain, PerWeight, check_count, in_precision, per_weight_fields
from .._math import DType, abs2, choose, real_dtype, reciprocal, unweighted
from .policy import Decision, Observation, policy_of
from .protocol import Filter, Flag, Output, Real, Scalar, require_weighs_rows
from .row import Row, fill_nan
from .state import PolicyState, Tally


def every(filter: Filter) -> int:
    count = getattr(policy_of(filter), "every", 1)
    check_count("every", count)
    return int(count)


def first_state(filter: Any, core: Any, dtype: DType) -> PolicyState:
    real, rule = real_dtype(dtype), filter.forgetting
    own, answer = rule.init(real)
    forgetting, weight = _read(filter, answer, real)
    if weight is not None:
        require_weighs_rows(filter)
    sensitivity = _zeros_like(core) if rule.needs_slope else None
    tally = None
    if every(filter) > 1:
        tally = Tally(jnp.zeros((), jnp.int32), *(jnp.zeros((), real) for _ in Tally._fields[1:]))
    return in_precision(PolicyState(own, forgetting, sensitivity, weight, tally), dtype)


def _zeros_like(core: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, eqx.filter(core, eqx.is_inexact_array))


def _read(filter: Filter, answer: Any, real: DType) -> tuple[Array, Array | None]:
    """The factors and the weight of an answer. The factors are NaN if either is out of range."""
    factors, weight = answer if isinstance(answer, Decision) else (answer, None)
    factors = jnp.asarray(factors.values if isinstance(factors, PerWeight) else factors, real)
    if factors.ndim:
        if "forgetting" not in per_weight_fields(filter):
            raise TypeError(f"The policy gives several factors, but {filter.name} takes only one.")
        try:
            factors = jnp.broadcast_to(factors, filter.weights_shape)
        except ValueError:
            raise ValueError(
                f"The policy gives factors of shape {factors.shape} for weights of shape "
                f"{filter.weights_shape}. To weigh the row too, answer with a `Decision`."
            ) from None
    good = Domain.FACTOR.contains(factors).all()
    if weight is not None:
        weight = jnp.asarray(weight, real).reshape(())
        good &= Domain.NONNEGATIVE.contains(weight)
    return jnp.where(good, factors, jnp.nan), weight


def weighted(policy: PolicyState, sample_weight: Array) -> Array:
    return sample_weight if policy.weight is None else sample_weight * policy.weight


def observe(
    observe_row: Callable, filter: Filter, core: Any, policy: PolicyState, row: Row, context: Any
) -> tuple[Any, PolicyState, Output]:
    """`observe_row(core, row)`, with the factor and the weight that the policy sets."""

    def under(answer: PolicyState) -> tuple[tuple[Any, Output], Scalar, Any]:
        weight = weighted(answer, row.weight)

        def learn(core: Any, factor: Array) -> tuple[Any, Output]:
            flat = factor.ravel() if factor.ndim else factor
            core, output = observe_row(core, row._replace(forgetting=flat, weight=weight))
            return core, output._replace(variance=unweighted(output.variance, weight))

        return with_slope(learn, core, answer)

    (updated, before), slope, sensitivity = under(policy)
    seen = observation(filter, policy, row, before, slope, context)
    if every(filter) == 1:
        # What is reported comes from the previous answer, so it cannot depend on d(t).
        # The compiler drops the rest of that trial step.
        answer, policy = _react(filter, policy, seen)
        (updated, after), _, sensitivity = under(answer)
    else:
        rows = tuple(a[None] for a in (before.error, before.variance, slope, row.weight))
        answer, after, policy = policy, before, digest(filter, policy, rows, 1, seen)
    output = before._replace(
        posterior_error=after.posterior_error, guarded=after.guarded, forgetting=answer.decision
    )
    policy = dataclasses.replace(policy, sensitivity=sensitivity)
    return fill_nan(updated, jnp.isnan(answer.forgetting).any()), policy, output


def with_slope(learn: Callable, core: Any, policy: PolicyState) -> tuple[tuple, Array, Any]:
    """`learn(core, factor)`, which gives a core and signals; ∂error/∂λ; and the next ∂core/∂λ."""
    if policy.sensitivity is None:
        learned = learn(core, policy.forgetting)
        return learned, jnp.zeros_like(learned[1].error), None
    tangents = policy.sensitivity, jnp.ones_like(policy.forgetting)
    learned, slopes = eqx.filter_jvp(learn, (core, policy.forgetting), tangents)
    # What has no derivative comes back as None.
    sensitivity = eqx.combine(eqx.filter(slopes[0], eqx.is_inexact_array), _zeros_like(core))
    return learned, slopes[1].error, sensitivity


def observation(
    filter: Filter, policy: PolicyState, row: Row, output: Output, slope: Scalar, context: Any
) -> Observation:
    def if_asked(a: Any, otherwise: int = 0) -> Array:
        return jnp.where(row.weight > 0, a, jnp.full_like(a, otherwise))

    # Not the filter's own shape, since the weights of `KernelRLS` belong to its dictionary.
    shape = (-1, filter.inputs) if filter.taps and filter.inputs else (-1,)
    return Observation(
        if_asked(output.error),
        if_asked(output.variance, 1),
        policy.forgetting,
        if_asked(slope),
        regressor=if_asked(row.regressor.reshape(shape)),
        d=if_asked(row.d),
        prediction=if_asked(output.prediction),
        context=None if context is None else if_asked(jnp.asarray(context)),
        sample_weight=row.weight,
        weight=jnp.ones_like(row.weight) if policy.weight is None else policy.weight,
    )


def _react(filter: Filter, old: PolicyState, seen: Observation) -> tuple[PolicyState, PolicyState]:
    """The answer for the present row, and what is carried on to predict the next one."""
    answer = _consult(filter, old, seen, seen.sample_weight > 0)
    if answer.weight is None:
        return answer, answer
    # After a row that was thrown out, the next one would have an infinite variance.
    weight = choose(answer.weight > 0, answer.weight, old.weight)
    return answer, dataclasses.replace(answer, weight=weight)


def digest(
    filter: Filter, policy: Any, rows: tuple[Array, ...], samples: ArrayLike, last: Observation
) -> PolicyState:
    """Add some `samples` to the tally, and let the policy act if they complete its count."""
    error, variance, slope, sample_weight = rows
    counts = (sample_weight > 0) & ~jnp.isnan(error)
    error, slope = jnp.where(counts, error, 0), jnp.where(counts, slope, 0)
    # While the policy throws rows out, their variance is infinite. It must still hear of them.
    finite = counts & jnp.isfinite(variance)
    sample_weight = jnp.where(counts, sample_weight, 0)
    precision = jnp.where(finite, reciprocal(jnp.where(finite, variance, 1)), sample_weight)
    terms = abs2(error) * precision, (error.conj() * slope).real * precision
    sums = (a.sum(dtype=precision.dtype) for a in (counts, sample_weight, precision, *terms))
    tally = jax.tree.map(jnp.add, policy.tally, Tally(jnp.asarray(samples, jnp.int32), *sums))

    due = tally.place == every(filter)
    policy = _consult(filter, policy, _summary(tally, last), due & (tally.rows > 0))
    tally = jax.tree.map(lambda a: jnp.where(due, 0, a), tally)
    return dataclasses.replace(policy, tally=tally)


def _summary(tally: Tally, last: Observation) -> Observation:
    def inverse(a: Real) -> Real:
        return reciprocal(jnp.where(a > 0, a, 1))

    spread = inverse(tally.precision)
    power = tally.misfit * spread
    error = jnp.where(power > 0, jnp.sqrt(jnp.where(power > 0, power, 1)), 0)
    return last._replace(
        error=error.astype(last.error.dtype),
        variance=jnp.maximum(tally.rows, 1) * spread,
        slope=(tally.gradient * spread * inverse(error)).astype(last.error.dtype),
        sample_weight=tally.sample_weight * inverse(tally.rows),
    )


def _consult(filter: Any, old: PolicyState, seen: Observation, asked: Flag) -> PolicyState:
    own, answer = filter.forgetting.step(old.own, seen)
    factors, weight = _read(filter, answer, old.forgetting.dtype)
    if (weight is None) != (old.weight is None) or factors.ndim > old.forgetting.ndim:
        raise TypeError(
            f"The `step` of {type(filter.forgetting).__name__} answers in another form than its "
            "`init`. If one gives a `PerWeight` or a `Decision`, so must the other."
        )
    factors = jnp.where(jnp.isnan(old.forgetting), jnp.nan, factors)
    own, factors, weight = choose(
        asked, (own, factors, weight), (old.own, old.forgetting, old.weight)
    )
    return dataclasses.replace(old, own=own, forgetting=factors, weight=weight)
