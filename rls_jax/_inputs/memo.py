"""Remembering checks that have passed, which would cost a short block most of its time."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .. import _memory
from .._hyperparameters import is_known

Outcome = TypeVar("Outcome")

_MOST_REMEMBERED = 256
# A filter with more numbers than this is checked about as quickly as it is recognized.
_MOST_VALUES = 4096


def remembered(check: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """For a check that reads its first argument's values, and only the shapes of the others."""
    outcomes: dict[Hashable, Outcome] = {}

    @functools.wraps(check)
    def recall(filter: Any, *others: Any) -> Outcome:
        try:
            key = _key(filter, others)
            return outcomes[key]
        except KeyError:
            pass
        except TypeError:  # Something in it cannot be hashed.
            key = None
        outcome = check(filter, *others)
        if len(outcomes) >= _MOST_REMEMBERED:
            outcomes.clear()
        if key is not None:
            outcomes[key] = outcome
        return outcome

    return recall


def _key(filter: Any, others: tuple) -> Any:
    own, structure = jax.tree.flatten(filter)
    if not is_known(own) or sum(getattr(leaf, "size", 1) for leaf in own) > _MOST_VALUES:
        return None
    values = tuple(np.asarray(leaf).tobytes() for leaf in own if hasattr(leaf, "shape"))
    leaves, rest = jax.tree.flatten(others)
    types = tuple((a.shape, a.dtype) if hasattr(a, "shape") else (type(a), a) for a in own + leaves)
    return structure, rest, values, types, jax.config.jax_enable_x64, _memory.limit()  # type: ignore[attr-defined]
