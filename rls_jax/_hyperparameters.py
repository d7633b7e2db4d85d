"""How a filter declares a hyperparameter: its range, and how many of its axes are not channels."""

import copy
import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import Any, Final, Literal, NamedTuple, TypeAlias, TypeVar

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
WEIGHTS: Final = "weights"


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


def hyperparameter(
    domain: Domain | Literal["factor", "positive", "nonnegative", "finite"],
    default: Any = dataclasses.MISSING,
    rank: int | Literal["weights"] = 0,
    per_weight: bool = False,
) -> Any:
    """Declare a keyword field of a filter or a policy, which is then checked, swept and fitted.

    Args:
        domain: The values that it may take. A `"factor"` is in (0, 1]. `fit` stays within them.
        default: Its value if it is left out.
        rank: How many of its last axes are its own, or `"weights"` for as many as those have. Any
            axes before them broadcast over channels.
        per_weight: Whether a `PerWeight` may stand for it. `Recursion.spread` reads both forms.

    Example:
        ```python
        class Leaky(rls.LMS):
            leaks: jax.Array = rls.hyperparameter("factor", rank="weights")
        ```
    """
    if isinstance(domain, str):
        if domain.upper() not in Domain.__members__:
            names = ", ".join(repr(name.lower()) for name in Domain.__members__)
            raise ValueError(f"`domain` must be one of {names}, not {domain!r}.")
        domain = Domain[domain.upper()]
    if rank != WEIGHTS and not (isinstance(rank, int) and rank >= 0):
        raise ValueError(f'`rank` must be a number of axes or "weights", not {rank!r}.')
    metadata = {"domain": domain, "rank": rank, "per_weight": per_weight}
    return eqx.field(default=default, kw_only=True, converter=_as_array, metadata=metadata)


def is_default(module: eqx.Module, name: str) -> bool:
    """Whether it is one number, equal to the field's default in any precision."""
    default: Any = next(f.default for f in dataclasses.fields(module) if f.name == name)
    value = getattr(module, name)
    is_number = eqx.is_array(value) and value.ndim == 0 and is_known(value)
    return is_number and bool(np.isclose(float(value), default, rtol=1e-7, atol=0))


def _as_array(value: Any) -> Any:
    # NumPy keeps every digit until the data's precision is known, and starts no JAX back end.
    if value is None or isinstance(value, jax.Array | eqx.Module):
        return value
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind in "iu" else array


class PerWeight(eqx.Module):
    r"""A hyperparameter with a value for each weight, where a plain vector would mean channels.

    It can be the `forgetting` of `RLS`, the `regularization` of that or `RidgeRLS`, the
    `process_noise` or `initial_variance` of `Kalman`, or a `step_size`. Factors $\Lambda$ forget by
    $P \leftarrow \Lambda^{-1/2} P \Lambda^{-1/2}$, which leaves the weights where they are.

    Attributes:
        values: Its last axes run over the weights, and any before them over channels. An axis of
            length 1 serves all of its taps or inputs. Several `outputs` share the values.

    Example:
        ```python
        f = rls.RLS(taps=4, forgetting=rls.PerWeight([0.9, 0.99, 1.0, 1.0]))
        factors = rls.fit(f, x, d).filter.forgetting.values
        ```
    """

    values: Hyperparameter = eqx.field(converter=_as_array)


def per_weight_fields(module: eqx.Module) -> list[str]:
    """The names of those that may hold a `PerWeight`."""
    return [field.name for field in dataclasses.fields(module) if field.metadata.get("per_weight")]


def declarations(module: eqx.Module) -> Iterator[Declaration]:
    """Every field that is not static. Undeclared ones are finite scalars, one per channel.

    A `PerWeight` is given as its values.
    """
    for field in dataclasses.fields(module):
        if not field.metadata.get("static"):
            domain = field.metadata.get("domain", Domain.FINITE)
            value, rank = getattr(module, field.name), field.metadata.get("rank", 0)
            if isinstance(value, PerWeight):
                value, rank = value.values, len(module._regressor_shape)  # type: ignore[attr-defined]
            if rank == WEIGHTS:
                rank = len(module.weights_shape)  # type: ignore[attr-defined]
            yield Declaration(field.name, value, domain, rank)


def is_known(tree: Any) -> bool:
    """Whether this process can read the values now."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def check_ranges(module: eqx.Module) -> None:
    """Refuse every hyperparameter whose value is known and outside its range."""
    _check_per_weight(module)
    optional = {field.name for field in dataclasses.fields(module) if field.default is None}
    for name, value, domain, rank in declarations(module):
        if isinstance(value, np.ndarray | jax.Array):
            may_be_complex = rank > 0 and domain is Domain.FINITE
            unfit = value.dtype.kind in "USO" or (jnp.iscomplexobj(value) and not may_be_complex)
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


def _check_per_weight(module: Any) -> None:
    allowed = per_weight_fields(module)
    for name, value in vars(module).items():
        if not isinstance(value, PerWeight):
            continue
        if name not in allowed:
            others = f"Only its {' and '.join(map('`{}`'.format, allowed))} can" if allowed else ""
            raise TypeError(
                f"The `{name}` of {type(module).__name__} cannot be a `PerWeight`. "
                f"{others or 'For that, use `RLS`, `Kalman`, `LMS` or `NLMS`'}."
            )
        if not eqx.is_array(value.values):
            raise TypeError(f"A `PerWeight` must hold numbers, not {value.values!r}.")
        shape, given = module._regressor_shape, value.values.shape
        pairs = zip(given[::-1], shape[::-1], strict=False)
        if len(given) < len(shape) or any(n not in (1, wanted) for n, wanted in pairs):
            raise ValueError(
                f"The `PerWeight` for `{name}` must end in the shape {shape} of the weights of "
                f"{module.name}, but its shape is {given}."
            )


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


def replaced(module: Tree, **fields: Any) -> Tree:
    """A copy with other fields, made without the constructor, which a subclass may have changed."""
    other = copy.copy(module)
    vars(other).update(fields)
    return other


def in_precision(module: Tree, dtype: DType) -> Tree:
    """The module with its floating-point leaves as JAX arrays of `dtype`'s precision."""
    real = real_dtype(dtype)

    def cast(leaf: Any) -> Any:
        if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
            return leaf
        return jnp.asarray(leaf, np.result_type(real, 1j) if jnp.iscomplexobj(leaf) else real)

    return jax.tree.map(cast, module)
