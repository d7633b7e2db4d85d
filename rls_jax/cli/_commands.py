"""The commands and their options."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from .. import _machine, save
from .._run import Backend
from ..audio import _reverberation, _subbands
from . import _canceller, _cancelling
from ._console import plain_failures, progress, report_filter
from ._pair import Pair, chosen, rate_of
from ._reading import open_recording
from ._writing import Form, check_outputs, is_sound, signal_writer

# The figures are imported where they are needed, since matplotlib takes long to import.

_FILE = click.Path(dir_okay=False, readable=False, path_type=Path)
_FACTOR = click.FloatRange(0, 1, min_open=True)
_output = click.option(
    "-o", "--output", type=_FILE, required=True, help="A .wav, .flac or .npy file."
)
_rate = click.option(
    "--rate", type=click.IntRange(min=1), help="The sample rate of .npy files, in Hz."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="rls-jax")
@click.pass_context
def commands(context: click.Context) -> None:
    """Adaptive filters for sound files and .npy files."""
    # A recording has too few channels to occupy an accelerator.
    context.with_resource(_machine.preferring_cpu())


def _pair_options(objective: str | None, needs_taps: bool) -> Callable[[Callable], Callable]:
    """What `cancel` and `fit` both take."""
    options = [
        click.argument("reference", type=_FILE),
        click.argument("mixture", type=_FILE, required=False),
        click.option(
            "--taps",
            type=click.IntRange(min=1),
            required=needs_taps,
            help="Filter in the time domain, over a path of this many samples.",
        ),
        click.option(
            "--objective",
            type=click.Choice(["error", "evidence"]),
            default=objective,
            help="With --taps, learn λ by the least squared error, or by the greatest evidence.",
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
    type=click.Choice(["auto", "native", "fused", "scan", "reference"]),
    default="auto",
    help="auto is native where the kernels were built.",
)
@plain_failures()
def demo(output: Path, backend: Backend) -> None:
    """Learn λ on a clip of speech, and save a figure."""
    from . import _demo

    _check_figure(output)
    check_outputs([output], [_demo.CLIP])
    _demo.show(output, backend)


@commands.command()
@_pair_options("error", needs_taps=False)
@_output
@click.option("--forgetting", type=_FACTOR, help="With --taps, λ. Left out, it is learned.")
@click.option(
    "--tail",
    type=click.FloatRange(0, min_open=True),
    default=_subbands.TAIL,
    help="The length of the echo to model, in milliseconds.",
)
@click.option("--delay", type=float, help="How late the echo comes, in ms. Left out, it is found.")
@_rate
@click.option("--plot", type=_FILE, help="Save the spectrograms before and after, and λ.")
@plain_failures()
def cancel(
    output: Path,
    plot: Path | None,
    taps: int | None,
    forgetting: float | None,
    objective: str,
    tail: float,
    delay: float | None,
    **files: Any,
) -> None:
    """Remove an echo or a noise from MIXTURE.

    REFERENCE is its source: what the loudspeaker played, or a microphone near the noise. All its
    channels together are removed from each channel of MIXTURE, and what is left is written. One
    file may hold both, the reference first.

    It works in subbands, steered by a trained policy. On a path that never changes, the filter in
    the time domain that --taps selects removes more.
    """
    source = click.get_current_context().get_parameter_source
    for name in ("tail", "delay") if taps else ("forgetting", "objective"):
        if source(name) is not click.core.ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} {'cannot go with' if taps else 'needs'} --taps.")
    check_outputs([output, plot], [files["reference"], files["mixture"]])
    _check_figure(plot)
    pair = Pair(**files, as_sound=is_sound(output), lenient=taps is None)
    if taps:
        _cancelling.in_time(pair, output, plot, taps, forgetting, objective)
    else:
        _cancelling.in_subbands(pair, output, plot, tail, delay)


@commands.command()
@click.argument("recording", type=_FILE)
@_output
@click.option(
    "--channel",
    "channels",
    type=click.IntRange(min=0),
    multiple=True,
    help="Use only this channel, counted from 0. May be repeated.",
)
@click.option(
    "--taps",
    type=click.IntRange(min=1),
    default=_reverberation.TAPS,
    help="The frames to predict from, 8 ms apart.",
)
@click.option(
    "--forgetting", type=_FACTOR, default=_reverberation.FORGETTING, help="λ for each frame."
)
@_rate
@plain_failures()
def dereverb(
    recording: Path, output: Path, channels: tuple[int, ...], rate: int | None, **settings: Any
) -> None:
    """Remove the late reverberation from a RECORDING of speech. More microphones remove more."""
    check_outputs([output], [recording])
    source = open_recording(recording)
    if is_sound(output):
        source.as_sound()
    signal, rate = source.as_signal(chosen(source, channels)), rate_of(source, rate)
    if rate is None:
        raise ValueError(f"{source.name} has no sample rate. Give --rate.")
    with (
        signal_writer(output, Form(source, signal.channels, rate, source.dtype)) as write,
        progress("Dereverberating", signal.samples, " samples") as bar,
    ):
        for block in _reverberation.blocks(signal, rate, **settings):
            write(block.T)
            bar.update(block.shape[1])
    click.echo(f"Saved {str(output)!r}")


@commands.command()
@_pair_options(None, needs_taps=True)
@click.option("--save", "saved", type=_FILE, help="Save the filter, for rls_jax.load.")
@click.option("--plot", type=_FILE, help="Save a figure of the evidence against λ.")
@plain_failures()
def fit(
    saved: Path | None, plot: Path | None, taps: int, objective: str | None, **files: Any
) -> None:
    """Learn λ for predicting MIXTURE from REFERENCE.

    Unless --objective is given, that is by the evidence; or by the error, if what is left of
    MIXTURE is correlated, as a voice is.
    """
    check_outputs([saved, plot], [files["reference"], files["mixture"]])
    _check_figure(plot)
    pair = Pair(**files)
    with jax.enable_x64(True):
        f = _canceller.choose(pair, taps, None, objective)
        report_filter(f)
        if saved:
            save(saved, f)
            click.echo(f"Saved {str(saved)!r}")
        if plot:
            from ._figures import fit_figure, save_figure

            learned = float(f.forgetting)
            rates = np.geomspace(max(0.25 / f.size, min(3 * (1 - learned), 0.9)), 1e-6, 20)
            factors = np.unique([*(1 - rates), learned, 1])
            title = f"{pair.mixture.path.name!r} from {pair.reference.path.name!r}"
            evidence = _canceller.evidence(f, pair, list(factors))
            save_figure(fit_figure(title, learned, factors, evidence), plot)
            click.echo(f"Saved {str(plot)!r}")


def _check_figure(path: Path | None) -> None:
    if path:
        from ._figures import figure_format

        figure_format(path)
