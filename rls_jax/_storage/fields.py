"""What the migrations share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Fields = dict[str, Any]


def cast_like(original: Any, value: Any) -> Any:
    """The value in the type of the original, be that JAX's or NumPy's."""
    array = np.asarray(value).astype(original.dtype)
    return jnp.asarray(array) if isinstance(original, jax.Array) else array


def zeros_like(original: Any) -> Any:
    return cast_like(original, np.zeros(original.shape))
