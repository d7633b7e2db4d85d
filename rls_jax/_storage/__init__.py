"""`save` and `load`, and one migration for each earlier format."""

from .archive import CLASSES, FORMAT, load, save

__all__ = ["CLASSES", "FORMAT", "load", "save"]
