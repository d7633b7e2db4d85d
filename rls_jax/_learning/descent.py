"""The one loop of `fit`: evaluate, ask an optax optimizer, and step."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax

from . import lbfgs
from .batches import Dataset
from .objective import Batch, Evaluation, Objective, differentiate
from .parameters import Free, to_host


class Step(NamedTuple):
    before: Free
    after: Free
    memory: Any  # The optimizer's state after it.
    evaluation: Evaluation
    value: float  # The mean over the problems.
    finite: bool  # Whether all values and gradients are.


def descend(
    objective: Objective,
    optimizer: Any,
    memory: Any,
    free: Free,
    data: Dataset,
    seed: int = 0,
    first: tuple[Free, Evaluation] | None = None,
) -> Iterator[Step]:
    """Pass after pass, for as long as the caller goes on. It may know the `first` gradient."""
    rng, state = np.random.default_rng(seed), None
    slow = free if isinstance(memory, optax.LookaheadState) else None  # Its second parameters.
    # Apart from the gradient, so that another optimizer does not compile the filter again.
    advance = update if optimizer is lbfgs.OPTIMIZER else _compiled_update
    for batch, goes_on in itertools.chain.from_iterable(map(data.pieces, itertools.repeat(rng))):
        # The state is carried as a constant: that is what truncates the gradient.
        batch = batch._replace(state=state if goes_on else None)
        (gradient, evaluation), first = first or differentiate(objective, free, batch), None
        values = to_host(evaluation.values)
        finite = all(np.isfinite(to_host(a)).all() for a in (values, *gradient))
        after, slow, memory = advance(
            objective, optimizer, free, slow, memory, batch, values, gradient
        )
        yield Step(free, after, memory, evaluation, float(values.mean()), finite)
        free, state = after, evaluation.state


def update(
    objective: Objective,
    optimizer: Any,
    free: Free,
    slow: Free | None,
    memory: Any,
    batch: Batch,
    value: Any,
    gradient: Free,
) -> tuple[Free, Free | None, Any]:
    parameters = free if slow is None else optax.LookaheadParams(free, slow)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integers and floats.
        changes, memory = optax.with_extra_args_support(optimizer).update(
            gradient,
            memory,
            parameters,
            value=value if objective.scale is None else value * objective.scale.astype(value.dtype),
            grad=gradient,
            value_fn=lambda free: objective(free, batch)[0],
        )
        # Unlike `optax.apply_updates`, this leaves NumPy's arrays on the host.
        moved = jax.tree.map(lambda a, change: (a + change).astype(a.dtype), parameters, changes)
    free, slow = (moved, None) if slow is None else moved
    return objective.coordinates.project(free), slow, memory


_compiled_update = eqx.filter_jit(update)
