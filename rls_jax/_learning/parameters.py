"""Hyperparameters as free coordinates, in which a step of 1 is large but not wild."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._filters.protocol import Filter
from .._hyperparameters import Declaration, Domain, PerWeight, declarations
from .._math import DType, at_least, real_dtype

LEAST_FORGETTING = 1e-4
# For a plain field in a user's filter, which declares none.
_USUAL_DOMAINS = {"forgetting": Domain.FACTOR, "step_size": Domain.POSITIVE}
Free = list[Any]  # One real array for each learned leaf.
# The same as a table, for channels with hyperparameters of their own, which are separate problems.
Points = Float[np.ndarray, "problems coordinates"]
Values = Float[np.ndarray, " problems"]


class Slot(NamedTuple):
    """A learned leaf of the filter."""

    place: int
    domain: Domain
    complex: bool
    name: str
    per_weight: bool

    def held(self, start: Any) -> Any:
        """A zero in a `PerWeight`, beside values that are not, is part of the model and stays."""
        return self.per_weight and self.domain is Domain.NONNEGATIVE and (start == 0) & start.any()


class Coordinates(NamedTuple):
    """The map between a filter's learned leaves and free arrays.

    A positive value goes to its logarithm. A factor λ goes to log(1 − log(λ)/resolution): a
    logarithm of the rate of forgetting too, but one that reaches λ = 1, at zero, with a slope.
    """

    slots: tuple[Slot, ...]
    resolution: float
    dtype: DType

    def free(self, filter: Filter) -> Free:
        leaves = jax.tree.leaves(filter)
        return self.project([self._free(slot, to_host(leaves[slot.place])) for slot in self.slots])

    def _free(self, slot: Slot, value: np.ndarray) -> np.ndarray:
        if slot.complex:
            return np.stack([value.real, value.imag]).astype(self.dtype)
        if slot.domain is Domain.FACTOR:
            value = np.log1p(-np.log(value) / self.resolution)
        elif slot.domain is not Domain.FINITE:
            value = np.log(np.where(value > 0, value, 1e-6))  # Zero has no logarithm to start from.
        return np.asarray(value, self.dtype)

    def filter(self, filter: Filter, free: Free) -> Filter:
        leaves, structure = jax.tree.flatten(filter)
        for slot, value in zip(self.slots, free, strict=True):
            value = self._value(slot, jnp.asarray(value))
            leaves[slot.place] = jnp.where(slot.held(leaves[slot.place]), 0, value)
        return jax.tree.unflatten(structure, leaves)

    def _value(self, slot: Slot, free: Array) -> Array:
        if slot.complex:
            return jax.lax.complex(free[0], free[1])
        if slot.domain is Domain.FACTOR:
            return jnp.exp(-self.resolution * jnp.expm1(at_least(free, 0)))
        return free if slot.domain is Domain.FINITE else jnp.exp(free)

    def bounds(self, domain: Domain) -> tuple[float, float]:
        if domain is Domain.FACTOR:
            return 0, math.log1p(-math.log(LEAST_FORGETTING) / self.resolution)
        span = math.inf if domain is Domain.FINITE else -math.log(jnp.finfo(self.dtype).tiny)
        return -0.8 * span, 0.8 * span

    def project(self, free: Free) -> Free:
        return [a.clip(*self.bounds(slot.domain)) for slot, a in zip(self.slots, free, strict=True)]


def learnable(filter: Filter) -> list[Declaration]:
    """Its own hyperparameters, and under any other name those of the filters that it holds."""
    own = list(declarations(filter))
    parts = [part for entry in own for part in _parts(entry.value) if isinstance(part, Filter)]
    names = {entry.name for entry in own}
    return own + [entry for part in parts for entry in learnable(part) if entry.name not in names]


def learned_by_default(filter: Filter) -> tuple[str, ...]:
    names = {entry.name for entry in learnable(filter)}
    lacks_them = not names.issuperset(filter.learns)
    return ("step_size",) if lacks_them and "step_size" in names else filter.learns


def _parts(value: Any) -> list[Any]:
    return jax.tree.leaves(value, is_leaf=lambda part: isinstance(part, eqx.Module))


def coordinates_of(filter: Filter, learn: Sequence[str], samples: int, dtype: DType) -> Coordinates:
    slots: list[Slot] = []
    places = itertools.count()

    def visit(module: eqx.Module, learned: bool, names: set[str]) -> None:
        entries = list(declarations(module))
        for name, value, domain, _ in entries:
            chosen = learned or name in names
            for part in _parts(value):
                if isinstance(part, eqx.Module):
                    others = names - {entry.name for entry in entries}
                    visit(part, chosen, others if isinstance(part, Filter) else set())
                    continue
                place, per_weight = next(places), isinstance(getattr(module, name), PerWeight)
                if chosen and eqx.is_inexact_array(part):
                    if domain is Domain.FINITE and name in _USUAL_DOMAINS:
                        usual = _USUAL_DOMAINS[name]
                        fits = not jnp.iscomplexobj(part) and usual.contains(to_host(part)).all()
                        domain = usual if fits else domain
                    slots.append(Slot(place, domain, jnp.iscomplexobj(part), name, per_weight))

    visit(filter, False, set(learn))
    if not slots:
        raise ValueError(f"`learn={tuple(learn)}` names nothing that holds a number to fit.")
    # Rates of forgetting below 1/samples can hardly be told apart.
    resolution = max(1 / max(samples, 1), 100 * float(jnp.finfo(dtype).eps))
    return Coordinates(tuple(slots), resolution, real_dtype(dtype))


def as_table(free: Free, problems: int) -> Points:
    return np.hstack([to_host(a).reshape(problems, -1) for a in free], dtype=float)


def from_table(table: Points, shapes: Sequence[tuple[int, ...]]) -> Free:
    ends = np.cumsum([math.prod(shape) // len(table) for shape in shapes])
    parts = np.split(table, ends[:-1], axis=1)
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def to_host(array: Any) -> np.ndarray:
    """The whole of a small array, even if other processes hold parts of it."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(array, tiled=True)
    return np.asarray(array)
