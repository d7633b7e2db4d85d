"""Warnings that point at the user's own line."""

import sys
import warnings

USE_FLOAT64 = 'Use float64 data, with `jax.config.update("jax_enable_x64", True)`.'


def warn(message: str | Warning) -> None:
    """Warn in the name of the first caller outside this package."""
    # A module's attributes are read through equinox.
    own = "rls_jax.", "equinox."
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(own):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
