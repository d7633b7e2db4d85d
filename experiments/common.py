"""What the experiments share: printing a table and saving a figure."""

import importlib.resources
from pathlib import Path

import numpy as np


def decibels(error):
    """The mean power of the values that are not missing."""
    return 10 * np.log10(np.nanmean(np.abs(np.asarray(error, complex)) ** 2))


def print_table(header, rows):
    """A Markdown table, which reads well in a terminal too."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        print("|", " | ".join(map(str.ljust, row, widths)), "|", flush=True)
    print()


def save_figure(figure, name):
    path = Path("figures") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"Saved {path}")


def speech():
    """The clip that ships with the library, scaled to ±1."""
    import soundfile  # Scripts that read no sound run without it.

    return soundfile.read(importlib.resources.files("rls_jax") / "data/arctic_a0007.wav")[0]
