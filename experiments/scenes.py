"""Simulated calls at 16 kHz: real voices, and made-up rooms, loudspeakers and noise."""

from typing import NamedTuple

import numpy as np
import soundfile
from scipy.signal import butter, fftconvolve, lfilter, resample_poly, sosfilt

RATE = 16_000


class Scene(NamedTuple):
    reference: np.ndarray
    echo: np.ndarray
    near: np.ndarray
    noise: np.ndarray

    @property
    def mixture(self):
        return self.echo + self.near + self.noise


def read_voices(folder):
    paths = sorted(path for path in folder.rglob("*") if path.suffix in (".flac", ".wav"))
    voices = [soundfile.read(path) for path in paths]
    if len(voices) < 20 or any(rate != RATE or a.ndim > 1 for a, rate in voices):
        raise SystemExit(f"{folder} must hold 20 or more mono recordings at {RATE} Hz.")
    return [a / a.std() for a, _ in voices]


def gain(rng, low, high):
    return 10 ** (rng.uniform(low, high) / 20)


def talk(rng, voices, samples, late):
    """Someone who may begin late, stop early or pause."""
    voice = voices[rng.integers(len(voices))]
    if rng.random() < 0.3:  # At another pitch.
        voice = resample_poly(voice, rng.choice([4, 6]), 5)
    start = 0 if rng.random() < 0.5 and len(voices) > 1 else rng.integers(len(voice))
    signal = np.resize(np.roll(voice, -start), samples)
    times = np.arange(samples) / samples
    begin = rng.uniform(0, 0.6) if rng.random() < late else -1
    pause = rng.uniform(0.2, 1) if rng.random() < late else 2
    talking = (times > begin) & ~((times > pause) & (times < pause + rng.uniform(0.1, 0.4)))
    return signal * lfilter([0.01], [1, -0.99], talking)


def hum(rng, samples):
    noise = lfilter([1], [1, -rng.uniform(0, 0.98)], rng.standard_normal(samples))
    return noise / noise.std()


def background(rng, voices, samples):
    """Noise of unit power: a hum, a rumble, tones, a clatter or other people."""
    noise, kind, times = hum(rng, samples), rng.random(), np.arange(samples) / RATE
    if kind < 0.2:
        cutoff = rng.uniform(30, 400)
        noise = sosfilt(butter(2, cutoff, fs=RATE, output="sos"), noise) + 0.01 * noise
    elif kind < 0.3:
        harmonics = rng.uniform(50, 400) * rng.integers(1, 12, (4, 1))
        noise = 0.3 * noise + np.sin(2 * np.pi * harmonics * times).sum(0)
    elif kind < 0.45:
        knocks = (rng.random(samples) < rng.uniform(1, 8) / RATE) * rng.exponential(size=samples)
        noise *= 0.1 + lfilter([1], [1, -rng.uniform(0.99, 0.9995)], knocks)
    elif kind < 0.6:
        noise = 0.3 * noise + sum(talk(rng, voices, samples, 0) for _ in range(rng.integers(2, 6)))
    return noise / noise.std()


def distort(rng, signal):
    """As a loudspeaker does that clips, saturates, or moves more easily one way."""
    kind, peak = rng.random(), abs(signal).max() + 1e-9
    if kind < 0.25:
        return signal.clip(*np.array([-1, 1]) * rng.uniform(0.2, 0.9) * peak)
    if kind < 0.55:
        limit = rng.uniform(2, 10)
        return limit * np.tanh(signal / limit) + rng.uniform(0, 0.08) * signal**2
    unit = signal / peak * rng.uniform(0.2, 1)
    bent = unit - rng.uniform(0, 0.3) * unit**2
    bent = np.tanh(bent * np.where(bent > 0, 1, rng.uniform(0.1, 0.8)) * rng.uniform(1, 4))
    return bent * signal.std() / (bent.std() + 1e-9)


def room(rng, reverberation, length):
    """A direct path, and reflections that grow denser as they decay."""
    times = np.arange(length) / RATE
    dense = rng.random(length) < (times / rng.uniform(0.005, 0.08)) ** 2 + 0.02
    response = rng.standard_normal(length) * dense * 1000 ** (-times / reverberation)
    response *= gain(rng, -15, 10) / (np.linalg.norm(response) + 1e-9)
    response[0] = 1
    late = rng.integers(100) if rng.random() < 0.8 else rng.integers(400)
    return np.pad(response / np.linalg.norm(response), (late, 0))


def simulate(rng, voices, seconds=8):
    samples, is_device = int(seconds * RATE), rng.random() < 0.5
    if rng.random() < 0.25:  # Voices of one pitch are the hardest to tell apart.
        voices = [voices[rng.integers(len(voices))]]
    reference = talk(rng, voices, samples, late=0.4) * (rng.random() > 0.03)
    if rng.random() < 0.06:
        reference = background(rng, voices, samples)
    hiss = gain(rng, -80, -35) if rng.random() < 0.6 else gain(rng, -35, -12)
    reference += background(rng, voices, samples) * hiss * (rng.random() < 0.7)

    # Half of the scenes are ideal, with a short linear path. The others have a device's faults.
    played, reverberation, length = reference, rng.uniform(0.1, 0.6), rng.integers(512, 1600)
    if is_device:
        reverberation = rng.uniform(0.1, 0.5) if rng.random() < 0.65 else rng.uniform(0.5, 1.2)
        length = int(reverberation * RATE)
        if rng.random() < 0.7:
            played = distort(rng, played)
        # Where little of the bass is cut, the distortion rumbles.
        pole = rng.uniform(0.85, 0.995) if rng.random() < 0.5 else 1 - gain(rng, -70, -40)
        played = lfilter([1, -1], [1, -pole], played)
        if rng.random() < 0.2:
            played += lfilter([0.03 * gain(rng, 0, 15)], [1, -0.97], played)
            played *= reference.std() / (played.std() + 1e-9)
    echo = fftconvolve(played, room(rng, reverberation, length))[:samples]
    if rng.random() < 0.25:
        other = fftconvolve(played, room(rng, reverberation, length))[:samples]
        slope = 1 / rng.choice([1, 1, 1, RATE / 2, 4 * RATE])
        mix = np.clip((np.arange(samples) - rng.uniform(0.25, 0.75) * samples) * slope, 0, 1)
        echo += mix * (other * gain(rng, -6, 6) - echo)
    if is_device and rng.random() < 0.4:  # The clocks differ.
        fine = fftconvolve(
            np.kron(echo, [1, 0, 0, 0]), np.sinc(np.arange(-64, 65) / 4) * np.hanning(129), "same"
        )
        times = 4 * np.arange(samples) * (1 + rng.normal(0, rng.choice([2e-5, 2e-5, 1e-4])))
        echo = np.interp(times, np.arange(len(fine)), fine)

    if rng.random() < 0.15:  # The loudspeaker is off for a while.
        end = rng.uniform(0.3, 0.7) * samples
        off = (np.arange(samples) < end) & (np.arange(samples) > end - rng.uniform(0.5, 3) * RATE)
        echo = np.where(off, 0, echo)

    near = talk(rng, voices, samples, late=0.75) * gain(rng, -15, 10)
    if rng.random() < 0.06:  # A headset.
        echo = 0 * echo
    elif rng.random() < 0.25 and echo.std() > 0.1:
        near = 0 * near
    level = gain(rng, -80, -50)
    if is_device:
        level = gain(rng, -60, -25) if rng.random() < 0.5 else gain(rng, -25, 5)
    noise = level * background(rng, voices, samples)
    return Scene(reference, echo, near, noise)
