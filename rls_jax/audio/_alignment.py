"""How late the echo comes, and how fast that changes because two clocks differ."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ._signals import Signal

LONGEST_DELAY = 1.0  # In seconds, as are the next.
_LONGEST_EXCERPT, _SURVEYED = 30, 10
_FRAME, _HOP, _APART = 0.256, 0.064, 1.024
_MOST_DRIFT = 1e-3
_MOST_SURVEYED = 4  # Channels.
BAND = 150, 5000
# A peak of the whitened correlation counts from this many standard deviations.
_SIGNIFICANT = 9.0


class Relation(enum.Enum):
    ECHO = enum.auto()
    SWAPPED = enum.auto()
    IDENTICAL = enum.auto()
    UNRELATED = enum.auto()


class Alignment(NamedTuple):
    delay: float  # In samples, at the first one.
    drift: float  # The samples that it gains with each.
    relation: Relation


def align(reference: Signal, mixture: Signal, rate: float, delay: float | None = None) -> Alignment:
    """From a stretch in which the reference sounds. A `delay` in samples is taken as given."""
    start, stop = _excerpt(reference, mixture.samples, rate)
    x, d = (_loudest(signal, start, stop) for signal in (reference, mixture))
    if not (x.any() and d.any()):
        return Alignment(delay or 0, 0, Relation.UNRELATED)
    if (x @ d) ** 2 > (1 - 1e-6) * (x @ x) * (d @ d):
        return Alignment(delay or 0, 0, Relation.IDENTICAL)

    lag, relation = _find_lag(x, d, rate)
    if drift := _find_drift(x, d, rate, lag):  # That has smeared the peak.
        times = np.arange(len(x))
        lag, relation = _find_lag(np.interp(times * (1 - drift), times, x), d, rate)
    if relation is Relation.UNRELATED:
        return Alignment(delay or 0, 0, relation)
    return Alignment(lag - drift * start if delay is None else delay, drift, relation)


def spread_of_delays(reference: Signal, mixture: Signal, rate: float) -> float:
    """The samples between the first and the last microphone to hear any of the loudspeakers."""
    start, stop = _excerpt(reference, mixture.samples, rate)
    stop = min(stop, start + round(_SURVEYED * rate))
    played, heard = (signal.read(start, stop) for signal in (reference, mixture))
    firsts = []
    for index, d in enumerate(heard[:_MOST_SURVEYED]):
        # A microphone of a call of its own hears the loudspeaker of its number.
        others = played if len(played) <= _MOST_SURVEYED else played[index : index + 1]
        found = [_find_lag(x - x.mean(), d - d.mean(), rate) for x in others if x.any() and d.any()]
        firsts += sorted(lag for lag, relation in found if relation is Relation.ECHO)[:1]
    return max(firsts, default=0) - min(firsts, default=0)


def start_of_sound(reference: Signal, rate: float) -> int:
    """The first sample within 20 dB of the peak nearby."""
    size = abs(_loudest(reference, 0, min(reference.samples, round(_LONGEST_EXCERPT * rate))))
    return int(np.argmax(size >= size.max() / 10))


def _excerpt(reference: Signal, samples: int, rate: float) -> tuple[int, int]:
    """The earliest that holds at least half as much of the reference as any does."""
    second = round(rate)
    if samples <= _LONGEST_EXCERPT * second:
        return 0, samples
    sizes = [reference.read(i, i + second).std() for i in range(0, samples - second + 1, second)]
    totals = np.convolve(sizes, np.ones(_LONGEST_EXCERPT), "valid")
    start = int(np.argmax(totals >= totals.max() / 2)) * second
    return start, start + _LONGEST_EXCERPT * second


def _loudest(signal: Signal, start: int, stop: int) -> Float[np.ndarray, " time"]:
    block = signal.read(start, stop)
    block -= block.mean(1, keepdims=True) if stop > start else 0
    return block[np.argmax((block**2).sum(1))]


def _flattened(spectra: Complex[np.ndarray, "frames bins"], least: float) -> np.ndarray:
    """Of about unit size, except below this share of a bin's mean, where there is mostly noise."""
    size = abs(spectra)
    return spectra / (size + least * size.mean(0) + 1e-4 * size.mean() + 1e-30)


def _whitened(a: np.ndarray, rate: float) -> np.ndarray:
    """Flat over time and frequency, so that neither a vowel nor a bang outvotes the rest."""
    half = round(0.016 * rate)
    padded = np.pad(np.float32(a), (half, half + -len(a) % half))
    frames = np.lib.stride_tricks.sliding_window_view(padded, 2 * half)[::half]
    window = np.sin(np.pi * (np.arange(2 * half, dtype=np.float32) + 0.5) / (2 * half))
    spectra = _flattened(np.fft.rfft(frames * window), 0.3)
    frequencies = np.fft.rfftfreq(2 * half, 1 / rate)
    flat = np.fft.irfft(spectra * ((frequencies > BAND[0]) & (frequencies < BAND[1]))) * window
    return (flat[1:, :half] + flat[:-1, half:]).ravel()[: len(a)]


def _find_lag(x: np.ndarray, d: np.ndarray, rate: float) -> tuple[int, Relation]:
    """The first strong peak of the cross-correlation."""
    max_lag, millisecond = round(1.1 * LONGEST_DELAY * rate), max(round(rate / 1000), 1)
    size = 2 ** (len(x) + max_lag).bit_length()
    first, second = (np.fft.rfft(_whitened(a, rate), size) for a in (x, d))
    cross_spectrum = second * first.conj()
    # Dividing by the spectra's envelope sharpens the peak that a pitch would repeat.
    width = max(round(size / rate * 8), 1)
    envelope = np.repeat(
        np.add.reduceat(abs(cross_spectrum), np.arange(0, len(cross_spectrum), width)), width
    )
    cross_spectrum /= envelope[: len(cross_spectrum)] + 1e-2 * envelope.mean() + 1e-30
    power = np.roll(np.fft.irfft(cross_spectrum), max_lag)[: 2 * max_lag + 1].astype(float) ** 2

    peak, overlap = int(np.argmax(power)), min(max_lag, len(x) // 2)
    noise = np.median(power[max_lag - overlap : max_lag + overlap + 1]) / 0.455  # For a Gaussian.
    if not power[peak] > _SIGNIFICANT**2 * noise:
        return peak - max_lag, Relation.UNRELATED
    # A room's reflections come after its direct path. Before it, the roles are reversed.
    earliest = max(peak - 30 * millisecond, 0)
    before = power[earliest : max(peak - millisecond, 0)].sum()
    after = power[peak + millisecond : peak + 30 * millisecond].sum()
    lag = peak - max_lag
    if lag < -2 or (lag <= 2 and before > 2 * after + 0.05 * power[peak]):
        return lag, Relation.SWAPPED
    strong = power[earliest : peak + 1] >= min(max(0.2 * power[peak], 36 * noise), power[peak])
    return earliest + int(np.argmax(strong)) - max_lag, Relation.ECHO


def _paths(
    x: np.ndarray, d: np.ndarray, rate: float, lag: int
) -> Complex[np.ndarray, "frames bins"]:
    """The phase of the echo's path in each frame and bin, weighted by how loud both are there."""
    size, hop = 2 * round(_FRAME * rate / 2), round(_HOP * rate)
    x, d = (x[: len(x) - lag], d[lag:]) if lag >= 0 else (x[-lag:], d[:lag])
    if len(x) < size + 2 * _APART * rate:
        return np.zeros((0, 0), complex)
    window, bins = np.hanning(size).astype(np.float32), round(min(BAND[1], rate / 2) * _FRAME)
    first, second = (
        np.fft.rfft(np.lib.stride_tricks.sliding_window_view(np.float32(a), size)[::hop] * window)[
            :, :bins
        ]
        for a in (x, d)
    )
    cross_spectrum = second * first.conj()
    return _flattened(cross_spectrum, 1.0)


def _find_drift(x: np.ndarray, d: np.ndarray, rate: float, lag: int) -> float:
    """The drift that best lines up the path with itself a moment later, if it clearly does.

    Frames on either side of a change of the path agree at no drift, and so do no harm.
    """
    paths = _paths(x, d, rate, lag)
    apart, seconds = round(_APART / _HOP), round(_HOP * rate) / rate
    if not len(paths):
        return 0.0
    drifts = np.linspace(-_MOST_DRIFT, _MOST_DRIFT, 2001)
    size = 2**16
    lags = np.fft.fftshift(np.fft.fftfreq(size, 1 / _FRAME))
    score = np.zeros(len(drifts))
    for distance in np.unique(np.geomspace(apart / 2, len(paths) / 2, 20).astype(int)):
        turned = (paths[distance:] * paths[:-distance].conj()).sum(0)
        curve = np.fft.fftshift(np.fft.irfft(turned, size))
        score += np.interp(drifts * distance * seconds, lags, curve)
    best, still = int(np.argmax(score)), score[len(drifts) // 2]
    is_clear = score[best] > 1.03 * still and score[best] > 6 * np.median(abs(score))
    return float(drifts[best]) if is_clear else 0.0
