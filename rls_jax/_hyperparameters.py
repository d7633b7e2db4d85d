"""How a filter declares a hyperparameter: its range, and how many of its axes are not channels."""

import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._math import DType, real_dtype

# Given as a number, a list or an array, and held as an array; some also take None or a policy.
Hyperparameter: TypeAlias = Any
Tree = TypeVar("Tree")
# As a rank: that of the filter's weights.
WEIGHTS = -1


class Domain(enum.Enum):
    """The values a hyperparameter may take, in the words of the error message."""

    FACTOR = "in (0, 1]"
    POSITIVE = "positive and finite"
    NONNEGATIVE = "zero or positive, and finite"
    FINITE = "finite"

    def contains(self, value: Any) -> Any:
        if self is Domain.FACTOR:
            return (value > 0) & (value <= 1)
        finite = abs(value) < np.inf
        if self is Domain.FINITE:
            return finite
        return finite & (value > 0 if self is Domain.POSITIVE else value >= 0)


class Declaration(NamedTuple):
    name: str
    value: Any
    domain: Domain
    rank: int


def hyperparameter(domain: Domain, default: Any = dataclasses.MISSING, rank: int = 0) -> Any:
    """A keyword field whose axes before the last `rank` broadcast over channels."""
    metadata = {"domain": domain, "rank": rank}
    return eqx.field(default=default, kw_only=True, converter=_as_array, metadata=metadata)


def _as_array(value: Any) -> Any:
    # NumPy keeps every digit until the data's precision is known, and starts no JAX back end.
    if value is None or isinstance(value, jax.Array | eqx.Module):
        return value
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind in "iu" else array


def declarations(module: eqx.Module) -> Iterator[Declaration]:
    """Every field that is not static. Undeclared ones are finite scalars, one per channel."""
    for field in dataclasses.fields(module):
        if not field.metadata.get("static"):
            domain = field.metadata.get("domain", Domain.FINITE)
            rank = field.metadata.get("rank", 0)
            if rank == WEIGHTS:
                rank = len(module.weights_shape)  # type: ignore[attr-defined]
            yield Declaration(field.name, getattr(module, field.name), domain, rank)


def is_known(tree: Any) -> bool:
    """Whether this process can read the values now."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def check_ranges(module: eqx.Module) -> None:
    """Refuse every hyperparameter whose value is known and outside its range."""
    optional = {field.name for field in dataclasses.fields(module) if field.default is None}
    for name, value, domain, rank in declarations(module):
        if isinstance(value, np.ndarray | jax.Array):
            unfit = value.dtype.kind in "USO" or (rank == 0 and jnp.iscomplexobj(value))
        else:  # None where it is the default, a policy as `forgetting`, or a field of the user's.
            unfit = name not in optional if value is None else name != "forgetting"
            unfit &= domain is not Domain.FINITE
        if unfit:
            raise TypeError(f"`{name}` must be a real number or an array of them, not {value!r}.")
        if not (eqx.is_array(value) and is_known(value)):
            continue
        value = np.asarray(value)
        if (bad := value[~domain.contains(value)]).size:
            raise ValueError(f"`{name}` must be {domain.value}, but {bad[0]} was given.")


def as_count(value: Any) -> Any:
    """A NumPy integer as a plain one, which a static field needs."""
    return int(value) if isinstance(value, np.integer) else value


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"`{name}` must be a positive integer, but {value!r} was given.")


def map_arrays(function: Callable[[Array, int], Any], module: Tree) -> Tree:
    """Apply `function(array, rank)`. A nested module, such as a policy, has no channel axes."""
    leaves: list[Any] = []
    for _, value, _, rank in declarations(module):  # type: ignore[arg-type]
        for leaf in jax.tree.leaves(value):
            if eqx.is_array(leaf):
                leaf = function(leaf, rank if leaf is value else leaf.ndim)
            leaves.append(leaf)
    return jax.tree.unflatten(jax.tree.structure(module), leaves)


def in_precision(module: Tree, dtype: DType) -> Tree:
    """The module with its floating-point leaves as JAX arrays of `dtype`'s precision."""
    real = real_dtype(dtype)

    def cast(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        return jnp.asarray(leaf, np.result_type(real, 1j) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(cast, module)
