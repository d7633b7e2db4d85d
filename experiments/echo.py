"""Cancelling the echo of a voice in a room.

    python experiments/echo.py [FOLDER]

FOLDER holds xmas.wav and rir_clap.wav, a voice and a measured room (both CC0), from data/ of
github.com/spatialaudio/selected-topics-in-audio-signal-processing-exercises. Without it, the voice
is the clip that comes with the library, and the room is simulated.
"""

import argparse
import importlib.resources
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal
import scores
import soundfile
from common import decibels, print_table, save_figure

import rls_jax as rls
from rls_jax import plot

RATE = 16_000
NOISE_DB = -40  # At the microphone, relative to the echo.
LENGTHS = 512, 2048, 4096, 8192


def read(path):
    signal, rate = soundfile.read(path)
    return scipy.signal.resample_poly(signal, RATE, rate)


def simulated_room(rng, reverberation_time=0.5):
    """The direct sound, then noise that dies away by 60 dB in the reverberation time."""
    times = np.arange(RATE) / RATE
    response = 0.08 * rng.standard_normal(RATE) * 10 ** (-3 * times / reverberation_time)
    response[:40] = np.eye(40)[-1]
    return response


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    folder, rng = parser.parse_args().folder, np.random.default_rng(0)
    if folder is None:
        x = read(importlib.resources.files("rls_jax") / "data" / "arctic_a0007.wav")
        room = simulated_room(rng)
    else:
        x, room = read(folder / "xmas.wav"), read(folder / "rir_clap.wav")
    room /= np.linalg.norm(room)
    echo = scipy.signal.fftconvolve(x, room)[: len(x)]
    d = echo + rng.normal(0, echo.std() * 10 ** (NOISE_DB / 20), len(x))
    late, power = slice(len(x) // 2, None), np.mean(x**2)

    def reduction(error):
        return scores.reduction(d[late], error[late])

    figure, (above, below) = plt.subplots(2, figsize=(9, 6.5), layout="constrained")
    curve = {"window": RATE // 20, "sample_rate": RATE, "ax": above}
    plot.learning_curve(d, label="microphone", color="0.6", **curve)
    rows, steps = [], np.array([0.1, 0.25, 0.5, 1.0, 1.5])
    for taps in LENGTHS:
        lattice = rls.run(rls.LatticeRLS(taps=taps, forgetting=1.0, regularization=power), x, d)
        nlms = max(rls.run(rls.NLMS(taps=taps, step_size=steps), x, d).error, key=reduction)
        known = d - scipy.signal.fftconvolve(x, room[:taps])[: len(x)]
        rows.append((taps, *(f"{reduction(e):.1f}" for e in (lattice.error, nlms, known))))
    print("Reduction over the second half, in dB. NLMS has the best of five step sizes.\n")
    print_table(("taps", "LatticeRLS", "NLMS", "the true response, cut to the taps"), rows)

    plot.learning_curve(nlms, label=f"NLMS, {taps} taps", color="C1", **curve)
    plot.learning_curve(lattice, label=f"LatticeRLS, {taps} taps", color="C0", **curve)
    above.set(ylabel="power, dB", ylim=(decibels(d) + NOISE_DB - 10, None))
    curve |= {"window": 32, "ax": below}
    plot.learning_curve(room[:taps], label="the room's response", color="0.6", **curve)
    plot.learning_curve(lattice.weights - room[:taps], label="error of the weights", **curve)
    below.set(xlabel="delay, s", ylabel="power, dB")
    save_figure(figure, "echo")


if __name__ == "__main__":
    main()
