"""What keeps `RLS` and `LatticeRLS` finite when the data stop determining the weights.

Both keep residual energies, which decay as λᵗ in any direction that the input does not excite.
Each is held above machine epsilon times the energy of its signal, below which it is rounding noise.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._math import DType, at_least, reciprocal

# One silence fades the past by no more than this, or the error would burst when the input returns.
SILENT_FADE = 1e-3
# The default δ of a delay line, as a share of the power of its first sample.
DEFAULT_SHARE = 0.1

Values = Float[Array, "*signals"]


def quietest(dtype: DType) -> float:
    """The least power that counts as a signal: the guard's floor for less would underflow."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def first_energy(regularization: Array | None, dtype: DType) -> Float[Array, ""]:
    """δ, or zero, which marks a signal whose δ is to be set by its first sample."""
    if regularization is None:
        return jnp.zeros((), dtype)
    return at_least(regularization, quietest(dtype))


def fade(
    faded: Values, silent: Bool[Array, "*signals"], forgetting: Array
) -> tuple[Values, Values]:
    """The factor to forget by, and how far the present silence has then faded the past."""
    factor = jnp.where(silent, at_least(forgetting, SILENT_FADE * reciprocal(faded)), forgetting)
    return factor, jnp.where(silent, faded * factor, 1)


def lift(
    energies: Array, signal_energy: Array, regularization_floor: Array | None
) -> tuple[Array, Bool[Array, ""]]:
    """The energies raised to their floors, and whether rounding was the reason for any."""
    if regularization_floor is not None:
        energies = at_least(energies, regularization_floor)
    floor = float(jnp.finfo(energies.dtype).eps) * signal_energy
    return at_least(energies, floor), (energies < floor).any()
