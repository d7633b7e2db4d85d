"""RLS is a Kalman filter, and forgetting is its guess at the process noise.

python experiments/rls_as_kalman.py
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import decibels, print_table, save_figure

import rls_jax as rls
from rls_jax import plot

INPUTS, SAMPLES, SETTLED = 3, 5000, 200
NOISE, DRIFT, DELTA = 1e-2, 1e-5, 0.1


def kalman_that_forgets(x, d, forgetting):
    """The textbook Kalman filter, with the process noise (1/λ − 1) P."""
    weights, covariance, steps = np.zeros(INPUTS), NOISE / DELTA * np.eye(INPUTS), []
    for row, target in zip(x, d, strict=True):
        covariance = covariance + (1 / forgetting - 1) * covariance
        prediction, variance = row @ weights, NOISE + row @ covariance @ row
        direction = covariance @ row
        weights = weights + direction / variance * (target - prediction)
        covariance = covariance - np.outer(direction, direction) / variance
        steps.append((prediction, variance))
    return np.transpose(steps)


def print_identities(x, d):
    still = rls.Kalman(
        inputs=INPUTS, process_noise=0.0, observation_noise=NOISE, initial_variance=NOISE / DELTA
    )
    out, rows = rls.run(still, x, d), []
    for factor, name, (prediction, variance) in (
        (1.0, "0", (out.prediction, out.variance)),
        (0.97, "(1/λ − 1) P", kalman_that_forgets(x, d, 0.97)),
    ):
        own = rls.run(rls.RLS(inputs=INPUTS, forgetting=factor, regularization=DELTA), x, d)
        gaps = own.prediction - prediction, NOISE * own.variance - variance
        rows.append((factor, name, *(f"{abs(gap).max():.0e}" for gap in gaps)))
    print_table(("λ", "Kalman's process noise", "largest gap in prediction", "in variance"), rows)


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    weights = np.cumsum(rng.normal(0, DRIFT**0.5, (SAMPLES, INPUTS)), 0) + np.array([1, 0, -1])
    white, noise = rng.standard_normal((SAMPLES, INPUTS)), rng.normal(0, NOISE**0.5, SAMPLES)
    print_identities(white, (white * weights).sum(1) + noise)

    print(f"Weights on a random walk with q = {DRIFT:g}, seen through noise with r = {NOISE:g}.\n")
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
    rows = []
    # One λ suits all weights only if the data tell equally much about each.
    for ax, scales in zip(axes, ((1, 1, 1), (10, 1, 0.1)), strict=True):
        x = white * scales
        d = (x * weights).sum(1) + noise
        forgets = rls.fit(rls.RLS(inputs=INPUTS, regularization=DELTA), x, d).filter
        start = rls.Kalman(inputs=INPUTS, initial_variance=1.0)
        kalman = rls.fit(start, x, d, learn=("process_noise", "observation_noise")).filter
        fitted = {
            "RLS": (forgets, f"λ = {forgets.forgetting:.3f}"),
            "Kalman": (
                kalman,
                f"q = {kalman.process_noise:.1e}, r = {kalman.observation_noise:.4f}",
            ),
        }
        for index, (name, (f, values)) in enumerate(fitted.items()):
            out = rls.run(f, x, d, history=1)
            errors = (out.error - noise)[SETTLED:], (out.history - weights)[SETTLED:]
            rows.append((scales, name, values, *(f"{decibels(e):.1f}" for e in errors)))
            plot.weight_tracks(out, ax=ax, color=f"C{index}", linewidth=0.7)
            ax.lines[-1].set_label(name)
        plot.weight_tracks(weights, ax=ax, color="k", linewidth=0.7)
        ax.lines[-1].set_label("true")
        ax.set(title=f"Inputs of sizes {scales}", ylim=(-2, 2))
        ax.legend(ncols=3)
    header = "sizes of the inputs", "filter", "fitted", "excess error, dB", "weight error, dB"
    print_table(header, rows)
    save_figure(figure, "rls_as_kalman")


if __name__ == "__main__":
    main()
