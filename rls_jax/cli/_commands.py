"""The commands and their options."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from jaxtyping import Float

from .. import _machine, save
from .._run import Backend
from . import _canceller, _demo
from ._console import describe_forgetting, note, plain_failures, progress
from ._figures import figure_format, fit_figure, save_figure
from ._pair import Pair
from ._writing import check_outputs, signal_writer

_FILE = click.Path(dir_okay=False, readable=False, path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rls-jax")
@click.pass_context
def commands(context: click.Context) -> None:
    """Adaptive filters for WAV, FLAC and .npy files."""
    # A recording has too few channels to occupy an accelerator.
    context.with_resource(_machine.preferring_cpu())


def _pair_options(objective: str) -> Callable[[Callable], Callable]:
    """What `cancel` and `fit` both take."""
    options = [
        click.argument("reference", type=_FILE),
        click.argument("mixture", type=_FILE),
        click.option(
            "--taps",
            type=click.IntRange(min=1),
            required=True,
            help="The length of the path from the reference to the mixture, in samples.",
        ),
        click.option(
            "--objective",
            type=click.Choice(["error", "evidence"]),
            default=objective,
            help="Learn λ by the least squared error, or by the greatest evidence.",
        ),
        *(
            click.option(
                f"--{name}-channel",
                f"{name}_channels",
                type=click.IntRange(min=0),
                multiple=True,
                help=f"Use only this channel of the {name}, counted from 0. May be repeated.",
            )
            for name in ("reference", "mixture")
        ),
    ]

    def decorate(command: Callable) -> Callable:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


@commands.command()
@click.option("-o", "--output", type=_FILE, default="demo.png", help="The figure to save.")
@click.option(
    "--backend",
    type=click.Choice(["auto", "native", "scan"]),
    default="auto",
    help="auto is native where the kernels were built.",
)
@plain_failures()
def demo(output: Path, backend: Backend) -> None:
    """Learn λ on a clip of speech, and save a figure."""
    figure_format(output)
    check_outputs([output], [_demo.CLIP])
    _demo.show(output, backend)


@commands.command()
@_pair_options("error")
@click.option("-o", "--output", type=_FILE, required=True, help="A .wav, .flac or .npy file.")
@click.option(
    "--forgetting",
    type=click.FloatRange(0, 1, min_open=True),
    help="λ. Left out, it is learned.",
)
@plain_failures()
def cancel(output: Path, taps: int, forgetting: float | None, objective: str, **files: Any) -> None:
    """Remove an echo or a noise from MIXTURE.

    REFERENCE is its source: what the loudspeaker played, or a microphone near the noise. All its
    channels together are removed from each channel of MIXTURE, and what is left is written.
    """
    check_outputs([output], [files["reference"], files["mixture"]])
    pair = Pair(**files)
    before, after, done = np.zeros((2, len(pair.outputs))), np.zeros((2, len(pair.outputs))), 0
    # Without x64, files of float64 would lose digits. The others still run in float32.
    with jax.enable_x64(True), signal_writer(output, pair) as write:
        f = _canceller.choose(pair, taps, forgetting, objective)
        _report(f)
        with progress("Cancelling", pair.samples, " samples") as bar:
            for error in _canceller.residuals(f, pair, 0, pair.samples):
                write(error.T)
                length, middle = error.shape[1], max(pair.samples // 2 - done, 0)
                before += _energies(next(pair.d(done, done + length, length)), middle)
                after += _energies(error, middle)
                done += length
                bar.update(length)
    click.echo(f"Reduction: {_reduction(before.sum(1), after.sum(1))}")
    if len(pair.outputs) > 1:
        for column, channel in enumerate(pair.outputs):
            click.echo(f"  channel {channel}: {_reduction(before[:, column], after[:, column])}")
    if after.sum() >= before.sum():
        note("Nothing was gained. The reference must lead the mixture, by less than --taps.")
    click.echo(f"Saved {str(output)!r}")


@commands.command()
@_pair_options("evidence")
@click.option("--save", "saved", type=_FILE, help="Save the filter, for rls_jax.load.")
@click.option("--plot", type=_FILE, help="Save a figure of the evidence against λ.")
@plain_failures()
def fit(saved: Path | None, plot: Path | None, taps: int, objective: str, **files: Any) -> None:
    """Learn λ for predicting MIXTURE from REFERENCE."""
    check_outputs([saved, plot], [files["reference"], files["mixture"]])
    if plot:
        figure_format(plot)
    pair = Pair(**files)
    with jax.enable_x64(True):
        f = _canceller.choose(pair, taps, None, objective)
        _report(f)
        if saved:
            save(saved, f)
            click.echo(f"Saved {str(saved)!r}")
        if plot:
            learned = float(f.forgetting)
            rates = np.geomspace(max(0.25 / f.size, min(3 * (1 - learned), 0.9)), 1e-6, 20)
            factors = np.unique([*(1 - rates), learned, 1])
            title = f"{pair.mixture.path.name!r} from {pair.reference.path.name!r}"
            evidence = _canceller.evidence(f, pair, list(factors))
            save_figure(fit_figure(title, learned, factors, evidence), plot)
            click.echo(f"Saved {str(plot)!r}")


def _report(f: _canceller.Canceller) -> None:
    click.echo(f"Filter: {f.name}, δ = {f.regularization:.3g}")
    click.echo(describe_forgetting(float(f.forgetting)))


def _energies(block: np.ndarray, middle: int) -> Float[np.ndarray, "2 outputs"]:
    """Of the whole block, and from `middle` on."""
    power = abs(block).astype(float) ** 2
    return np.stack([power.sum(1), power[:, middle:].sum(1)])


def _reduction(before: Float[np.ndarray, "2"], after: Float[np.ndarray, "2"]) -> str:
    with np.errstate(divide="ignore", invalid="ignore"):
        whole, late = (
            f"{10 * np.log10(a / b):.1f} dB" if a else "silent"
            for a, b in zip(before, after, strict=True)
        )
    return f"{whole} (second half: {late})"
