"""The two ways of `rls-jax cancel`, and what they report."""

from collections.abc import Iterator
from pathlib import Path

import click
import jax
import numpy as np
from jaxtyping import Float

from ..audio._alignment import LONGEST_DELAY, Alignment, Relation, align
from ..audio._echo import Canceller
from ..audio._limiter import OutputLimiter
from ..audio._signals import RATES, Signal
from . import _canceller
from ._console import note, progress, report_filter
from ._meter import Meter, Picture
from ._pair import Pair
from ._writing import Writer, signal_writer

_DIAGNOSES = {
    Relation.SWAPPED: "The files look swapped: the mixture comes before the reference.",
    Relation.IDENTICAL: "The two signals are identical. If one file holds both, name it only once.",
    Relation.UNRELATED: "The files look unrelated: no echo of the reference was found within "
    f"{LONGEST_DELAY:g} s.",
}


def in_subbands(
    pair: Pair, output: Path, plot: Path | None, tail: float, delay: float | None
) -> None:
    if pair.rate is None:
        raise ValueError("The inputs have no sample rate. Give --rate, or --taps.")
    signals = pair.reference.as_signal(pair.inputs), pair.mixture.as_signal(pair.outputs)
    with signal_writer(output, pair.form) as write:
        canceller = Canceller(*signals, pair.rate, tail, delay)
        _report_alignment(canceller.alignment, pair.rate, delay is not None)
        rates = Picture(pair.samples // canceller.hop + 1)

        def blocks() -> Iterator[np.ndarray]:
            for block in canceller:
                if plot:
                    rates.add(1 - np.asarray(block.forgetting).mean(0))
                yield block.cleaned

        meter = _write(blocks(), write, pair, plot is not None)
    before, after = meter.energies.sum(-1)
    click.echo(f"Level, with the near voice: lower by {_ratios(before, after)}")
    _finish(meter, pair, output, plot, 1 - rates.means)


def in_time(
    pair: Pair, output: Path, plot: Path | None, taps: int, forgetting: float | None, objective: str
) -> None:
    # Without x64, files of float64 would lose digits. The others still run in float32.
    with jax.enable_x64(True), signal_writer(output, pair.form) as write:
        f = _canceller.choose(pair, taps, forgetting, objective)
        report_filter(f)
        limiter = OutputLimiter(len(pair.outputs), _canceller.FRAME)

        def blocks(done: int = 0) -> Iterator[np.ndarray]:
            for error in _canceller.residuals(f, pair, 0, pair.samples):
                yield limiter(pair.mixed(done, done + error.shape[1]), error)
                done += error.shape[1]

        meter = _write(blocks(), write, pair, plot is not None)
    before, after = meter.energies
    click.echo(f"Reduction: {_ratios(before.sum(1), after.sum(1))}, with the near voice")
    if len(pair.outputs) > 1:
        for column, channel in enumerate(pair.outputs):
            click.echo(f"  channel {channel}: {_ratios(before[:, column], after[:, column])}")
    _diagnose(pair, taps)
    if after.sum() >= 0.99 * before.sum():
        note("Nothing was gained. The reference must lead the mixture, by less than --taps.")
    _finish(meter, pair, output, plot, np.full((1, 1), float(f.forgetting)))


def _write(blocks: Iterator[np.ndarray], write: Writer, pair: Pair, draws: bool) -> Meter:
    meter = Meter(len(pair.outputs), pair.samples, pair.rate, draws)
    with progress("Cancelling", pair.samples, " samples") as bar:
        for cleaned in blocks:
            if length := cleaned.shape[1]:
                write(cleaned.T)
                meter.add(pair.mixed(meter.done, meter.done + length), cleaned)
                bar.update(length)
    return meter


def _finish(meter: Meter, pair: Pair, output: Path, plot: Path | None, factors: np.ndarray) -> None:
    click.echo(f"Echo reduction: {meter.echo_reduction()}")
    click.echo(f"Saved {str(output)!r}")
    if plot:
        from ._figures import cancel_figure, save_figure  # Matplotlib takes long to import.

        before, after = (picture.means for picture in meter.pictures)
        save_figure(cancel_figure(before, after, factors, pair.samples, pair.rate), plot)
        click.echo(f"Saved {str(plot)!r}")


def _report_alignment(found: Alignment, rate: int, is_given: bool) -> None:
    is_blind = found.relation is Relation.UNRELATED
    origin = " (as given)" if is_given else " (none was found)" if is_blind else ""
    click.echo(f"Delay: {1000 * found.delay / rate:.1f} ms{origin}")
    if found.drift:
        click.echo(f"Clocks: {1e6 * found.drift:+.0f} ppm apart, which was made up for")
    if found.relation in _DIAGNOSES and not (is_given and is_blind):
        note(_DIAGNOSES[found.relation])


def _diagnose(pair: Pair, taps: int) -> None:
    """Say what a few seconds of sound show. Other signals need not have a sharp correlation."""
    if pair.rate is None or pair.dtype.kind == "c" or not RATES[0] <= pair.rate <= RATES[1]:
        return
    start, stop = pair.excerpt(8 * pair.rate)

    def excerpt(signal: Signal) -> Signal:
        cut = Signal(signal.channels, stop - start, lambda a, b: signal.read(start + a, start + b))
        return cut.normalized()[0]

    signals = pair.reference.as_signal(pair.inputs), pair.mixture.as_signal(pair.outputs)
    found = align(excerpt(signals[0]), excerpt(signals[1]), pair.rate)
    if found.relation in _DIAGNOSES:
        note(_DIAGNOSES[found.relation])
    elif found.delay >= taps:
        note(f"The echo comes {found.delay:.0f} samples late, which --taps does not reach.")


def _ratios(before: Float[np.ndarray, "2"], after: Float[np.ndarray, "2"]) -> str:
    with np.errstate(divide="ignore", invalid="ignore"):
        whole, late = (
            f"{10 * np.log10(a / b):.1f} dB" if a else "silent"
            for a, b in zip(before, after, strict=True)
        )
    return f"{whole} (second half: {late})"
