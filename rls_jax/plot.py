"""Figures of what a filter did. Each function draws on the axes it is given, and returns them.

This module needs matplotlib, so it is imported by itself: `import rls_jax.plot`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from ._hyperparameters import Domain, check_count
from ._inputs.arrays import as_array
from ._result import Result
from ._smoothing.smooth import Smoothed

try:
    import matplotlib.pyplot as plt
    from matplotlib import ticker
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "rls_jax.plot needs matplotlib, from the extra `plot`: pip install 'rls-jax[plot]'",
        name=error.name,
    ) from error

__all__ = ["evidence", "forgetting", "learning_curve", "weight_tracks"]


def learning_curve(
    error: Any,
    *,
    window: int = 1,
    sample_rate: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The power of the error in dB against time, averaged over all channels.

    Args:
        error: A `Result`, or any signal, `[..., time]`. Missing samples are left out of the mean.
        window: Each point is the mean over this many samples, and is drawn at their middle.
        sample_rate: In Hz, to show seconds in place of samples.
        ax: Where to draw. Left out, it is a new figure.
        **style: For `Axes.plot`, such as `label` and `color`.

    Example:
        ```python
        import rls_jax.plot

        ax = rls.plot.learning_curve(rls.run(rls.RLS(taps=4), x, d), window=10, label="RLS")
        rls.plot.learning_curve(rls.run(rls.NLMS(taps=4), x, d), window=10, label="NLMS", ax=ax)
        ```
    """
    check_count("window", window)
    power = abs(_channels("error", error).astype(complex)) ** 2
    samples, seen = power.shape[1], ~np.isnan(power)
    starts = np.arange(0, samples, window)
    total, count = (np.add.reduceat(a.sum(0), starts) for a in (np.where(seen, power, 0), seen))
    with np.errstate(divide="ignore", invalid="ignore"):  # Silence and gaps break the line.
        decibels = 10 * np.log10(total / count)
    middles = (starts + np.minimum(starts + window, samples) - 1) / 2
    ax = _draw(ax, middles, decibels, sample_rate, style)
    ax.set_ylabel("error power, dB")
    return ax


def weight_tracks(
    history: Any,
    *,
    every: int = 1,
    names: Sequence[str] | None = None,
    sample_rate: float | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Each weight of one channel against time. Complex weights are shown by their magnitudes.

    Args:
        history: The `Result` of a run with `history=k`, or one channel's weights, `[time, ...]`.
            What `smooth` returns is drawn with a band of two standard errors on either side.
        every: The k of that run.
        names: One for each weight, for a legend.
        sample_rate: In Hz, to show seconds in place of samples.
        ax: Where to draw. Left out, it is a new figure.
        **style: For `Axes.plot`.

    Example:
        ```python
        import rls_jax.plot

        rls.plot.weight_tracks(rls.run(rls.RLS(taps=4), x, d, history=10), every=10)
        rls.plot.weight_tracks(rls.smooth(rls.RLS(taps=4), x, d))
        ```
    """
    check_count("every", every)
    errors = None
    if isinstance(history, Result):
        history = _history_of(history, every)
    elif isinstance(history, Smoothed):
        history, errors = _tracks_of(history, every)
    tracks = np.asarray(as_array("history", history))
    if tracks.ndim == 0 or tracks.size == 0:
        raise ValueError(f"`history` holds no tracks: its shape is {tracks.shape}.")
    tracks = tracks.reshape(len(tracks), -1)
    if names is not None:
        if len(names) != tracks.shape[1]:
            raise ValueError(f"There are {tracks.shape[1]} weights, but {len(names)} `names`.")
        style["label"] = list(names) if len(names) > 1 else names[0]
    times, is_complex = every * np.arange(1, len(tracks) + 1) - 1, np.iscomplexobj(tracks)
    tracks = abs(tracks) if is_complex else tracks
    ax = _draw(ax, times, tracks, sample_rate, style)
    if errors is not None:
        _draw_bands(ax, tracks, 2 * errors)
    ax.set_ylabel("|weight|" if is_complex else "weight")
    return ax


def evidence(forgetting: Any, log_evidence: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The log evidence against λ, with a dot at its maximum. The axis is logarithmic in 1 − λ.

    Args:
        forgetting: The factors of a sweep, `[factors]`.
        log_evidence: What `log_evidence` gave for them, `[factors]`.
        ax: Where to draw. Left out, it is a new figure.
        **style: For `Axes.plot`.

    Example:
        ```python
        import rls_jax.plot

        sweep = rls.RLS(taps=4, forgetting=1 - np.geomspace(1e-4, 0.2, 32))
        rls.plot.evidence(sweep.forgetting, rls.log_evidence(sweep, x, d))
        ```
    """
    factors, values = np.asarray(forgetting, float), np.asarray(log_evidence, float)
    if factors.ndim != 1 or factors.shape != values.shape:
        raise ValueError(
            f"There must be one log evidence for each factor, but their shapes are {values.shape} "
            f"and {factors.shape}. Sum the evidence over the channels, or select one."
        )
    if not Domain.FACTOR.contains(factors).all():
        raise ValueError("`forgetting` must be in (0, 1]. It comes first, then the evidence.")
    if np.isnan(values).all():
        raise ValueError("There is no evidence to draw: every value is NaN.")
    order = np.argsort(factors)
    factors, values = factors[order], values[order]
    ax = _axes(ax)
    ax.plot(factors, values, **{"marker": "o", "markevery": [int(np.nanargmax(values))], **style})
    _stretch_towards_one(ax, np.min(1 - factors, initial=0.1, where=factors < 1))
    ax.set(xlabel="forgetting factor λ", ylabel="log evidence")
    return _with_legend(ax, style)


def forgetting(
    factors: Any, *, sample_rate: float | None = None, ax: Axes | None = None, **style: Any
) -> Axes:
    """λ(t), with a line for each channel.

    Args:
        factors: The `Result` of a filter with a forgetting policy, or factors, `[..., time]`.
        sample_rate: In Hz, to show seconds in place of samples.
        ax: Where to draw. Left out, it is a new figure.
        **style: For `Axes.plot`.

    Example:
        ```python
        import rls_jax.plot

        rls.plot.forgetting(rls.run(rls.RLS(taps=4, forgetting=rls.GradientForgetting()), x, d))
        ```
    """
    if isinstance(factors, Result) and factors.forgetting is None:
        raise ValueError("This result has no λ(t), because its filter has no forgetting policy.")
    values = _channels("forgetting", factors)
    ax = _draw(ax, np.arange(values.shape[1]), values.T, sample_rate, style)
    ax.set_ylabel("forgetting factor λ")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _channels(name: str, signal: Any) -> Inexact[np.ndarray, "channels time"]:
    """A signal, or the one of this name in a result."""
    if isinstance(signal, Result):
        values = np.asarray(getattr(signal, name))
        has_outputs = name != "forgetting" and values.ndim > signal.variance.ndim
        signal = np.moveaxis(values, signal.time_axis - has_outputs, -1)
    signal = np.asarray(as_array(name, signal))
    if signal.ndim == 0 or signal.size == 0:
        raise ValueError(f"`{name}` holds no samples to draw: its shape is {signal.shape}.")
    return signal.reshape(-1, signal.shape[-1])


def _history_of(out: Result, every: int) -> Any:
    if out.history is None:
        raise ValueError("This result has no history. Pass `history=k` to `run`.")
    if out.variance.size != (samples := out.variance.shape[out.time_axis]):
        raise ValueError("This result has several channels. Select one: `out.history[channel]`.")
    history = out.history.reshape(out.history.shape[out.variance.ndim - 1 :])
    if len(history) != samples // every:
        raise ValueError(
            f"This result has {len(history)} sets of weights for {samples} samples. Pass the k of "
            "`history=k` as `every`."
        )
    return history


def _tracks_of(out: Smoothed, every: int) -> tuple[np.ndarray, np.ndarray]:
    channels = out._run.out.guarded.shape
    if np.prod(channels) != 1:
        raise ValueError("This result has several channels. Smooth the one that is to be drawn.")
    samples, kept = out.weights.shape[len(channels)], slice(every - 1, None, every)
    weights, errors = (
        np.reshape(a, (samples, -1))[kept] for a in (out.weights, out.standard_errors)
    )
    return weights, errors


def _draw_bands(ax: Axes, tracks: np.ndarray, widths: np.ndarray) -> None:
    """Around the latest lines. Where a weight is undetermined, its band leaves the picture."""
    usual = np.ma.filled(np.ma.median(np.ma.masked_invalid(widths), 0), 0)
    low, high = ax.get_ylim()
    low, high = min(low, np.nanmin(tracks - 2 * usual)), max(high, np.nanmax(tracks + 2 * usual))
    lines = list(ax.lines)[-tracks.shape[1] :]
    for line, track, width in zip(lines, tracks.T, widths.T, strict=True):
        band = np.clip([track - width, track + width], 2 * low - high, 2 * high - low)
        ax.fill_between(line.get_xdata(), *band, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylim(low, high)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _draw(
    ax: Axes | None,
    samples: np.ndarray,
    values: Float[np.ndarray, "time *lines"],
    sample_rate: float | None,
    style: dict[str, Any],
) -> Axes:
    if sample_rate is not None and not Domain.POSITIVE.contains(sample_rate):
        raise ValueError(f"`sample_rate` must be positive, but {sample_rate} was given.")
    ax = _axes(ax)
    ax.plot(samples / (sample_rate or 1), values, **style)
    ax.set_xlabel("sample" if sample_rate is None else "time, s")
    return _with_legend(ax, style)


def _with_legend(ax: Axes, style: dict[str, Any]) -> Axes:
    if "label" in style:
        # The labels may be names of files or columns, in which $ and _ mean nothing.
        lines = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
        for text in ax.legend(lines, [str(line.get_label()) for line in lines]).get_texts():
            text.set_parse_math(False)
    return ax


def _stretch_towards_one(ax: Axes, finest: float) -> None:
    """Make the x axis logarithmic in 1 − λ down to `finest`, and linear from there to λ = 1."""
    decades = int(np.ceil(-np.log10(finest) - 0.01))
    unit = finest / 2
    ax.set_xscale(
        "function",
        functions=(lambda a: np.arcsinh((a - 1) / unit), lambda a: 1 + unit * np.sinh(a)),
    )
    rates = np.outer(10.0 ** -np.arange(1, decades + 1), np.arange(1, 10))
    low, high = ax.dataLim.intervalx
    powers = rates[rates[:, 0] > 0.98 * finest, 0]  # A finer one would crowd the tick at 1.
    ticks = [t for t in (*(1 - powers), 1) if low - unit / 10 <= t <= high + unit / 10]
    if len(ticks) < 2:  # Within one decade, the powers of ten are too few.
        ticks = list(ticker.MaxNLocator(4).tick_values(low, high))
    ax.xaxis.set_major_locator(ticker.FixedLocator(ticks))
    ax.xaxis.set_minor_locator(ticker.FixedLocator(list(1 - rates.ravel())))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
