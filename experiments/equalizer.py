"""Equalizing an echoey, noisy channel: RLS against LMS, and a decision-directed receiver.

python experiments/equalizer.py
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.signal
from common import decibels, print_table, save_figure

import rls_jax as rls
from rls_jax import plot

TAPS, DELAY, NOISE = 11, 6, 1e-3
TRIALS, SYMBOLS = 200, 1500
WIDTHS = 2.9, 3.1, 3.3, 3.5  # Of a raised-cosine channel. Wider smears each symbol more.
LEVELS = np.array([-3, -1, 1, 3]) / np.sqrt(10)  # Each axis of 16-QAM with unit power.
TRAINING = 60


def delayed(symbols):
    return np.pad(symbols, [(0, 0)] * (symbols.ndim - 1) + [(DELAY, 0)])[..., :-DELAY]


def theory(channel):
    """The eigenvalue spread of the received signal, and the error of the Wiener equalizer."""
    mixing = scipy.linalg.convolution_matrix(channel, TAPS)
    correlation, cross = mixing.T @ mixing + NOISE * np.eye(TAPS), mixing[DELAY]
    return np.linalg.cond(correlation), 10 * np.log10(
        1 - cross @ np.linalg.solve(correlation, cross)
    )


def settling(error, level):
    """The first symbol from which the mean error over ten symbols is below `level` dB."""
    power = np.convolve(np.mean(np.asarray(error) ** 2, 0)[DELAY:], np.ones(10) / 10, "valid")
    below = np.flatnonzero(10 * np.log10(power) < level)
    return DELAY + below[0] if below.size else "never"


def compare_over_spreads(rng, ax):
    filters = {
        "RLS": rls.RLS(taps=TAPS, forgetting=1.0, regularization=0.004),
        "LMS": rls.LMS(taps=TAPS, step_size=0.025),
    }
    rows = []
    for index, width in enumerate(WIDTHS):
        channel = (1 + np.cos(2 * np.pi * np.arange(-1, 2) / width)) / 2
        sent = rng.choice([-1.0, 1.0], (TRIALS, SYMBOLS))
        received = scipy.signal.lfilter(channel, 1, sent) + rng.normal(0, NOISE**0.5, sent.shape)
        spread, least = theory(channel)
        row = [f"{spread:.1f}", f"{least:.1f}"]
        for name, f in filters.items():
            error = rls.run(f, received, delayed(sent)).error
            row += [f"{decibels(error[:, -200:]):.1f}", settling(error, least + 3)]
            style = {"color": f"C{index}", "linestyle": "-" if name == "RLS" else ":"}
            plot.learning_curve(error, window=10, ax=ax, label=f"{name}, {spread:.0f}", **style)
        rows.append(row)
    columns = [f"{name}{what}" for name in filters for what in (", dB", ", symbols to 3 dB")]
    print_table(("eigenvalue spread", "Wiener, dB", *columns), rows)
    ax.set(title="Learning curves by eigenvalue spread", xlabel="symbol")
    ax.legend(ncols=4, fontsize="small", columnspacing=1)


def nearest_symbol(z):
    levels = jnp.asarray(LEVELS)
    real, imaginary = (levels[jnp.argmin(abs(part - levels))] for part in (z.real, z.imag))
    return jax.lax.complex(real, imaginary)


@jax.jit
def receive(f, received, preamble):
    """The target depends on the filter's own output, so the loop is ours and not `run`'s."""

    def step(state, sample):
        x, known = sample
        soft = f.predict(state, x)
        decision = nearest_symbol(soft)
        state, _ = f.step(state, x, jnp.where(jnp.isnan(known), decision, known))
        return state, (soft, decision)

    known = jnp.pad(preamble, (0, len(received) - len(preamble)), constant_values=jnp.nan)
    return jax.lax.scan(step, f.init(complex), (received, known))[1]


def decide_and_track(rng, ax, symbols=20_000):
    sent = rng.choice(LEVELS, symbols) + 1j * rng.choice(LEVELS, symbols)
    received = scipy.signal.lfilter([0.25j, 1, 0.4 - 0.3j, 0.15], 1, sent)
    received *= np.exp(5e-4j * np.arange(symbols))  # The carrier drifts.
    received += rng.normal(0, (NOISE / 2) ** 0.5, (symbols, 2)) @ [1, 1j]
    target, rows = delayed(sent), []
    filters = {
        "RLS, λ = 0.98": rls.RLS(taps=TAPS, forgetting=0.98, regularization=0.01),
        "RLS, λ = 1": rls.RLS(taps=TAPS, forgetting=1.0, regularization=0.01),
        "LMS, step 0.025": rls.LMS(taps=TAPS, step_size=0.025),
    }
    ax.plot(received.real[-2000:], received.imag[-2000:], ".", c="0.8", ms=2, label="received")
    for name, f in filters.items():
        soft, decisions = map(np.asarray, receive(f, received, target[:TRAINING]))
        wrong = abs(decisions - target)[TRAINING:] > 0.1
        rows.append((name, wrong.sum(), f"{decibels((soft - target)[TRAINING:]):.1f}"))
        if len(rows) == 1:
            ax.plot(soft.real[-2000:], soft.imag[-2000:], ".", ms=2, label=name)
    title = f"16-QAM, {TRAINING} known symbols"
    print_table((title, f"wrong of {symbols - TRAINING}", "error, dB"), rows)
    ax.set(title="Decision-directed 16-QAM", xlabel="in phase", ylabel="quadrature", aspect=1)
    ax.legend(markerscale=4, fontsize="small", loc="upper right")


def main():
    rng = np.random.default_rng(0)
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), width_ratios=(3, 2), layout="constrained")
    compare_over_spreads(rng, axes[0])
    decide_and_track(rng, axes[1])
    save_figure(figure, "equalizer")


if __name__ == "__main__":
    main()
