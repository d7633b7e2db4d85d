"""The first state for many channels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._backends.problem import channels_of, widen
from ._filters.protocol import Filter
from ._inputs.checks import check_filter
from ._inputs.request import validate
from ._math import DType


def initial_state(
    filter: Filter, channels: int | tuple[int, ...] = (), dtype: DType = float
) -> Any:
    """The state from which `run` starts, with the shapes and types of the state that it returns.

    So it can be the first carry of a `lax.scan` of your own around `run`.

    Args:
        filter: As for `run`. The channel axes of its hyperparameters broadcast with `channels`.
        channels: The channel axes of the data.
        dtype: The type of the data.

    Example:
        ```python
        def advance(state, block):
            out = rls.run(f, *block, state=state)
            return out.state, out.error


        f, blocks = rls.RLS(taps=4), (x.reshape(5, 2, 100), d.reshape(5, 2, 100))
        state, errors = jax.lax.scan(advance, rls.initial_state(f, 2, x.dtype), blocks)
        ```
    """
    check_filter(filter)
    nothing = np.zeros(channels, dtype)[..., None][..., :0]
    x = np.zeros((*nothing.shape, filter.inputs), dtype) if filter.inputs else nothing
    d = np.zeros(nothing.shape + filter._target_shape, dtype)
    problem = validate(filter, x, d).problem()
    state = widen(problem.started().state, channels_of(problem, problem.rank))
    # Each leaf has a buffer of its own, so that the state can be donated.
    return jax.tree.map(jnp.copy, state)
