"""The figures that the commands save."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .. import plot
from .._files import atomic_write

Signal = Float[np.ndarray, " time"]
Sweep = Float[np.ndarray, " factors"]
Spectrogram = Float[np.ndarray, "bins columns"]

_GREY, _ORANGE, _BLUE = "#c3c8cf", "#e8833a", "#1f5fa8"


def figure_format(path: Path) -> str:
    suffix = path.suffix.lower().removeprefix(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{str(path)!r} must end in the suffix of a figure: .png, .svg or .pdf.")
    return suffix


def save_figure(figure: Figure, path: Path) -> None:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    with atomic_write(path) as file:
        figure.savefig(file, format=figure_format(path), dpi=95)


def demo_figure(
    speech: Signal,
    rate: int,
    errors: tuple[Signal, Signal],
    learned: float,
    factors: Sweep,
    evidence: Sweep,
) -> Figure:
    """`errors` are those with λ = 1 and with the learned λ."""
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    axes: Any = figure.subplot_mosaic("ww;ce", width_ratios=(3, 2))
    labels = "speech", "error, λ = 1", f"error, learned λ = {learned:.4f}"
    times = np.arange(len(speech)) / rate
    for signal, label, color in zip(
        (speech, *errors), labels, (_GREY, _ORANGE, _BLUE), strict=True
    ):
        axes["w"].plot(times, signal, color=color, linewidth=0.5, label=label)
        plot.learning_curve(signal, window=rate // 25, sample_rate=rate, ax=axes["c"], color=color)
    for line in axes["w"].legend(loc="upper right", frameon=False, ncols=3).get_lines():
        line.set_linewidth(3)
    axes["w"].set(xlabel="time, s", ylabel="amplitude", xlim=(0, times[-1]))
    axes["c"].set(ylabel="power, dB", xlim=(0, times[-1]))
    plot.evidence(factors, (evidence - evidence[-1]) / len(speech), ax=axes["e"], color=_BLUE)
    axes["e"].plot(1, 0, "o", color=_ORANGE)
    axes["e"].set_ylabel("gain in log evidence per sample")
    titles = {
        "w": "Predicting the next sample of speech with a 16-tap lattice",
        "c": "The speech and both errors, over 40 ms",
        "e": f"{len(factors)} filters, run as one batch",
    }
    for key, title in titles.items():
        axes[key].set_title(title, loc="left")
    return figure


def cancel_figure(
    before: Spectrogram, after: Spectrogram, factors: Spectrogram, samples: int, rate: int | None
) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes: Any = figure.subplots(3, sharex=True, sharey=True)
    length, top = (samples / rate, rate / 2000) if rate else (samples, 0.5)
    shown: dict[str, Any] = {"origin": "lower", "aspect": "auto", "extent": (0, length, 0, top)}
    peak = before.max(initial=0) or 1.0
    for ax, power, title in zip(axes, (before, after), ("Microphone", "Cleaned"), strict=False):
        image = ax.imshow(
            10 * np.log10(power / peak + 1e-12), vmin=-80, vmax=0, cmap="magma", **shown
        )
        ax.set_title(title, loc="left")
    figure.colorbar(image, ax=axes[:2], label="power, dB")
    image = axes[2].imshow(-np.log10(np.maximum(1 - factors, 1e-9)), vmin=0, vmax=4, **shown)
    bar = figure.colorbar(image, ax=axes[2], label="λ")
    bar.set_ticks([0.3, 1, 2, 3, 4], labels=["0.5", "0.9", "0.99", "0.999", "0.9999"])
    axes[2].set_title("The forgetting factor", loc="left")
    axes[2].set_xlabel("time, s" if rate else "sample")
    figure.supylabel("frequency, kHz" if rate else "cycles per sample", fontsize="medium")
    return figure


def fit_figure(title: str, learned: float, factors: Sweep, evidence: Sweep) -> Figure:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax = plot.evidence(factors, evidence, ax=figure.subplots(), color=_BLUE)
    ax.axvline(learned, color=_ORANGE, linestyle="--", label=f"learned λ = {learned:.7g}")
    ax.legend(frameon=False)
    # File names are not mathematics, whatever dollar signs they hold.
    ax.set_title(title, loc="left", parse_math=False)
    return figure
