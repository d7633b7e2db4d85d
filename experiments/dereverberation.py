"""Learn the λ of `dereverberate` on simulated rooms, and compare it with nara_wpe.

    python experiments/dereverberation.py VOICES [RECORDING]

VOICES is a folder of speech at 16 kHz. In each room the talker walks between three places. The
target is the direct sound and its first 32 ms of reflections. RECORDING, of several microphones,
is used for the comparison of speed.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pyroomacoustics
import soundfile
from common import decibels, print_table
from nara_wpe.wpe import get_power_online, online_wpe_step
from scenes import RATE, read_voices
from scipy.signal import fftconvolve

import rls_jax as rls
from rls_jax.audio import _reverberation as wpe
from rls_jax.audio import _stft, dereverberate
from rls_jax.audio._signals import as_signal

HOP, EARLIER = round(wpe.HOP * RATE), wpe.GAP + wpe.TAPS - 1
SECONDS, MICROPHONES, ROOMS = 18, 4, 8
THEIR_FORGETTING = 0.9999


def simulate(rng, voices):
    """The microphones' spectra, and those of the target."""
    size, reverberation = rng.uniform([4, 4, 2.5], [8, 7, 3.5]), rng.uniform(0.4, 0.8)
    absorption, order = pyroomacoustics.inverse_sabine(reverberation, size)
    material = pyroomacoustics.Material(absorption)
    room = pyroomacoustics.ShoeBox(size, RATE, materials=material, max_order=min(order, 50))
    angles = 2 * np.pi * np.arange(MICROPHONES) / MICROPHONES
    ring = 0.1 * np.stack([np.cos(angles), np.sin(angles), 0 * angles])
    room.add_microphone_array(ring + (size * [0.45, 0.4, 0.4])[:, None])
    for _ in range(3):
        room.add_source(rng.uniform([0.5, 0.5, 1.2], size * [0.9, 0.9, 0] + [0, 0, 1.8]))
    room.compute_rir()

    samples = SECONDS * RATE
    voice = np.resize(np.concatenate([voices[i] for i in rng.choice(len(voices), 2)]), samples)
    place = np.interp(np.arange(samples) / samples, [0.3, 0.36, 0.64, 0.7], [0, 1, 1, 2])
    heard = np.zeros((2, MICROPHONES, samples))
    for index, responses in enumerate(room.rir):
        for source, response in enumerate(responses):
            spoken = voice * np.maximum(1 - abs(place - source), 0)
            early = response[: np.argmax(abs(response) > 0.3 * abs(response).max()) + 4 * HOP]
            heard[:, index] += [fftconvolve(spoken, a)[:samples] for a in (response, early)]
    heard[0] += 0.003 * heard[0].std() * rng.standard_normal(heard[0].shape)
    frames = np.arange(-EARLIER, samples // HOP)
    # Every sixth bin up to 4 kHz stands for all.
    return [_stft.analyse(as_signal("", a), HOP, frames)[..., 3:128:6] for a in heard]


@jax.jit
def gain(forgetting, spectra, target, power=None):
    """How much nearer to the target the output is than the input, in dB."""
    f = rls.RLS(taps=wpe.TAPS, inputs=MICROPHONES, forgetting=forgetting, regularization=1.0)
    present, target = spectra[:, EARLIER:], target[:, EARLIER:]
    power = wpe.power_of(spectra, EARLIER) if power is None else power
    cleaned = wpe.predict(f, spectra, power).error.transpose(1, 2, 0)
    before, after = (
        (a.real**2 + a.imag**2).sum((0, 1)) for a in (present - target, cleaned - target)
    )
    return 10 * jnp.log10(before / after).mean()


def learn(rooms):
    def loss(rate, room):
        return -gain(1 - jnp.exp(rate), *room)

    steps, slope = 5 * len(rooms), jax.jit(jax.grad(loss))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.5)
    rate = jnp.log(1 - THEIR_FORGETTING)
    memory = optimizer.init(rate)
    for step in range(steps):
        change, memory = optimizer.update(slope(rate, rooms[step % len(rooms)]), memory)
        rate += change
    return float(1 - jnp.exp(rate))


def their_power(spectra):
    power = (abs(spectra) ** 2).mean(0)
    return np.lib.stride_tricks.sliding_window_view(power, EARLIER + 1, 0).mean(-1)


def by_nara_wpe(spectra):
    frames, size = spectra.transpose(1, 2, 0).astype(complex), wpe.TAPS * len(spectra)
    inverse = np.tile(np.eye(size, dtype=complex), (frames.shape[1], 1, 1))
    weights, cleaned = np.zeros((frames.shape[1], size, len(spectra)), complex), []
    for end in range(EARLIER + 1, len(frames) + 1):
        window = frames[end - EARLIER - 1 : end]
        power, settings = get_power_online(window.transpose(1, 2, 0)), (wpe.TAPS, wpe.GAP - 1)
        left, inverse, weights = online_wpe_step(
            window, power, inverse, weights, THEIR_FORGETTING, *settings
        )
        cleaned.append(left)
    return np.array(cleaned)


def compare_speed(path):
    samples, rate = soundfile.read(path, always_2d=True)
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        cleaned = dereverberate(samples.T, rate)
        seconds.append(time.perf_counter() - start)
    hop = round(wpe.HOP * rate)
    spectra = _stft.analyse(as_signal("", samples.T), hop, np.arange(-EARLIER, len(samples) // hop))
    start = time.perf_counter()
    by_nara_wpe(spectra)
    theirs, ours = time.perf_counter() - start, np.median(seconds[1:])
    print(
        f"{path.name}: {ours:.2f} s (the first call, {seconds[0]:.1f} s) against nara_wpe's "
        f"{theirs:.1f} s without its transforms: {theirs / ours:.0f}×. The level falls by "
        f"{decibels(samples) - decibels(cleaned):.1f} dB."
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("voices", type=Path)
    parser.add_argument("recording", type=Path, nargs="?")
    options = parser.parse_args()
    voices, rng = read_voices(options.voices), np.random.default_rng(0)
    train, test = (
        [simulate(rng, half) for _ in range(ROOMS)] for half in (voices[::2], voices[1::2])
    )
    learned = learn(train)
    rows = [
        [
            f"{factor:.5f}",
            f"{np.mean([gain(factor, *room, their_power(room[0])) for room in test]):.2f}",
            f"{np.mean([gain(factor, *room) for room in test]):.2f}",
        ]
        for factor in (THEIR_FORGETTING, learned)
    ]
    print_table(["λ", "gain with nara_wpe's power, dB", "with ours"], rows)
    if options.recording:
        compare_speed(options.recording)


if __name__ == "__main__":
    main()
