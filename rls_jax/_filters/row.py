"""One sample as a recursion sees it, and what is reported of it."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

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

    Example:
        ```python
        f, one = rls.LMS(taps=2, step_size=0.5), jnp.ones(())
        row = rls.Row(jnp.array([1.0, 0.0]), d=one, seen=one > 0, forgetting=one, weight=one)
        core, output = f.update(f.start(float), row)
        assert core.weights[0] == 0.5
        ```
    """

    regressor: Regressor
    d: Scalar
    seen: Flag
    forgetting: Float[Array, "..."]
    weight: Real


def is_factor(values: Any) -> Any:
    """For a single sample, zero is one too: it is what λ to the power of a long pause becomes."""
    return (values >= 0) & (values <= 1)


def is_zero(factors: Array) -> Array:
    return (factors >= 0) & (factors < jnp.finfo(factors.dtype).tiny)


def reported(output: Output, whole: Array, seen: Array) -> Output:
    """The output with NaN for what a missing row leaves unknown."""

    def blank(signal: Array, known: Array) -> Array:
        return jnp.where(
            known[..., None] if jnp.ndim(signal) > known.ndim else known, signal, jnp.nan
        )

    needs_d = ("error", "posterior_error", "variance")
    return output._replace(
        prediction=blank(output.prediction, whole),
        guarded=seen & output.guarded,
        **{name: blank(getattr(output, name), seen) for name in needs_d},
    )


def fill_nan(tree: Tree, bad: Array) -> Tree:
    """NaN throughout the channels that are `bad`, so that no plausible number comes of them."""

    def blank(leaf: Array) -> Array:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(bad.reshape(bad.shape + (1,) * (leaf.ndim - bad.ndim)), jnp.nan, leaf)

    return jax.tree.map(blank, tree)
