"""`rls-jax demo`: the library at work on a clip of speech."""

import importlib.resources
from pathlib import Path

import click
import numpy as np
import soundfile

from .. import LatticeRLS, fit, log_evidence, native_instruction_set, run
from .._run import Backend
from ._figures import demo_figure, save_figure

CLIP = Path(str(importlib.resources.files("rls_jax") / "data" / "arctic_a0007.wav"))


def _lattice(forgetting: float | np.ndarray) -> LatticeRLS:
    return LatticeRLS(taps=16, forgetting=forgetting, regularization=0.01)


def show(output: Path, backend: Backend) -> None:
    if backend == "auto":
        backend = "scan" if native_instruction_set() is None else "native"
    speech, rate = soundfile.read(CLIP, dtype="float32")
    x, d = speech[:-1], speech[1:]

    learned = float(fit(_lattice(0.999), x, d, backend=backend).filter.forgetting)
    fixed, tracking = (
        np.asarray(run(_lattice(factor), x, d, backend=backend).error) for factor in (1, learned)
    )
    fixed_db, tracking_db = (10 * np.log10(np.sum(e**2) / np.sum(d**2)) for e in (fixed, tracking))
    click.echo(f"Predicting each of {len(d):,} samples of speech from the 16 before it.")
    click.echo(f"Back end: {backend}" + f" ({native_instruction_set()})" * (backend == "native"))
    click.echo(f"Learned by the evidence: λ = {learned:.4f}")
    click.echo(f"Error over signal: {tracking_db:.2f} dB, against {fixed_db:.2f} dB with λ = 1")

    factors = np.append(1 - np.geomspace(0.1, 2e-5, 255), 1)
    evidence = np.asarray(log_evidence(_lattice(factors), x, d, backend=backend))
    best = factors[np.nanargmax(evidence)]
    click.echo(f"Swept {len(factors)} values of λ as one batch: the best is {best:.4f}")
    save_figure(demo_figure(d, rate, (fixed, tracking), learned, factors, evidence), output)
    click.echo(f"Saved {str(output)!r}")
