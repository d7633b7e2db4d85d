"""One sample as a recursion sees it, and what is reported of it."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._math import DType, reciprocal
from .protocol import Flag, Output, Real, Scalar

Tree = TypeVar("Tree")
Regressor = Inexact[Array, " size"]


class Row(NamedTuple):
    """One sample as `Recursion.update` sees it: finite, with zeros in place of what is missing.

    Attributes:
        regressor: The flat delay line, newest sample first.
        d: Its target.
        seen: False if the row is missing.
        forgetting: λ(t), or 1 for a filter that has none. It is flat if it is one for each weight.
        weight: The row's `sample_weight`, or 1. It is 0 at a missing row.
    """

    regressor: Regressor
    d: Scalar
    seen: Flag
    forgetting: Float[Array, "..."]
    weight: Real


def choose(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def is_factor(values: Any) -> Any:
    """For a single sample, zero is one too: it is what λ to the power of a long pause becomes."""
    return (values >= 0) & (values <= 1)


def _restart_factor(dtype: DType) -> float:
    """It stands in for zero: it leaves nothing of the past either, but can be divided by."""
    return float(jnp.finfo(dtype).eps) ** 3


def forgets_all(factors: Array) -> Array:
    return factors <= _restart_factor(factors.dtype)


def restarting(factors: Array) -> Array:
    vanishes = (factors >= 0) & (factors < jnp.finfo(factors.dtype).tiny)
    return jnp.where(vanishes, _restart_factor(factors.dtype), factors)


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


def spoil(tree: Tree, bad: Array) -> Tree:
    """NaN throughout the channels that are `bad`, so that no plausible number comes of them."""

    def blank(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(bad.reshape(bad.shape + (1,) * (leaf.ndim - bad.ndim)), jnp.nan, leaf)

    return jax.tree.map(blank, tree)
