"""How well the data determine a fitted λ."""

import statistics
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._filters.options import forgetting_of
from .._filters.protocol import Filter
from .._inputs.request import validate
from .._run import Backend
from .evidence import log_evidence
from .parameters import Coordinates, coordinates_of, to_host

_STEP = 0.05


def forgetting_interval(
    filter: Filter,
    x: Any,
    d: Any,
    *,
    sample_weight: Any = None,
    level: float = 0.95,
    axis: int = -1,
    backend: Backend = "auto",
) -> tuple[Float[np.ndarray, "*channels"], Float[np.ndarray, "*channels"]]:
    """A confidence interval for a λ that was fitted by the evidence on these data.

    The log evidence is taken to be a parabola in the logarithm of the rate of forgetting, with the
    other hyperparameters fixed. At λ = 1 the interval is one-sided. The level holds as far as the
    model does: constant noise, and weights that drift as forgetting assumes.

    Returns:
        The lower and the upper end, each in the shape of `filter.forgetting`.

    Example:
        ```python
        fitted = rls.fit(rls.RLS(taps=4), x, d).filter
        low, high = rls.forgetting_interval(fitted, x, d)
        ```
    """
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, but {level} was given.")
    request = validate(filter, x, d, axis=axis, sample_weight=sample_weight)
    if not eqx.is_array(forgetting_of(request.filter)):
        raise ValueError(f"This {filter.name} has no fixed forgetting factor.")
    coordinates = coordinates_of(
        request.filter, ["forgetting"], request.layout.samples, request.dtype
    )
    (centre,) = coordinates.free(request.filter)
    arguments = request.filter, coordinates, request.arrays, axis, backend
    points = centre, np.maximum(centre - _STEP, 0), centre + _STEP
    slope, below, above = (to_host(_slope(np.asarray(a, centre.dtype), *arguments)) for a in points)
    curvature = np.maximum((above - below) / (points[2] - points[1]), 1e-12).astype(float)
    if not np.isfinite(slope + curvature).all():
        raise ValueError("The evidence is not finite here. `run` tells why.")
    inward = np.where(centre > 0, slope, np.minimum(slope, 0))
    if (inward**2 > curvature).any():
        raise ValueError(
            "This λ is not at the maximum of the evidence. Pass the filter from `fit`."
        )

    # Where the parabola has fallen by z²/2.
    z = statistics.NormalDist().inv_cdf((1 + level) / 2)
    root = np.sqrt(slope**2 + curvature * z**2)
    with np.errstate(divide="ignore", over="ignore"):
        ends = centre + z**2 / (root + slope), centre - z**2 / (root - slope)
        low, high = (np.exp(-coordinates.resolution * np.expm1(np.maximum(a, 0))) for a in ends)
    return low, high


@eqx.filter_jit
def _slope(
    free: Any,
    filter: Filter,
    coordinates: Coordinates,
    arrays: dict[str, Any],
    axis: int,
    backend: Backend,
) -> Array:
    def misfit(free: Array) -> Array:
        moved = coordinates.filter(filter, [free])
        return -jnp.sum(log_evidence(moved, **arrays, axis=axis, backend=backend))

    return jax.grad(misfit)(free)
