"""Kernel RLS beside the linear filters, on a chaotic series and on a fading nonlinear channel.

    python experiments/kernel.py [FOLDER]

FOLDER holds lorenz.dat and mimotestbed8K.dat, from data/ of github.com/steven2358/kafbox. Without
it both are simulated, and the published figures do not apply.
"""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import scipy.signal
from common import decibels, print_table, save_figure

import rls_jax as rls

SETTLED = 1000  # Errors count from here on, and fits see only what comes before.
LEARN = ("forgetting", "noise", "lengthscale")
POOR_START = rls.KernelRLS(taps=4, budget=100, forgetting=0.9, noise=0.5, lengthscale=1.0)


def simulated_lorenz():
    def flow(_, p):
        return 10 * (p[1] - p[0]), p[0] * (28 - p[2]) - p[1], p[0] * p[1] - 8 / 3 * p[2]

    times = 10 + 0.01 * np.arange(10_001)
    return scipy.integrate.solve_ivp(flow, (0, times[-1]), (1, 1, 1), t_eval=times, rtol=1e-9).y[0]


def simulated_channel(samples=8000):
    """An amplifier that saturates, then four paths that fade."""
    rng = np.random.default_rng(0)
    x = 2 * rng.standard_normal(samples)
    paths = scipy.signal.sosfilt(
        scipy.signal.butter(2, 1e-3, output="sos"), rng.standard_normal((4, 2 * samples))
    )[:, samples:]
    sent = np.pad(np.tanh(x / 2), (3, 0))
    d = sum(path * sent[3 - delay :][:samples] for delay, path in enumerate(paths))
    return x, d / d.std() + 0.1 * rng.standard_normal(samples)


def compare(title, filters, x, d, published):
    """Print the table, and return each filter's errors."""
    errors = {name: np.asarray(rls.run(f, x, d).error) for name, (f, _) in filters.items()}
    rows = [
        (name, f"{decibels(errors[name][SETTLED:]):.2f}", figure if published else "")
        for name, (_, figure) in filters.items()
    ]
    print_table((title, "error, dB", "kafbox"), rows)
    return errors


def seconds(function, *arguments):
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def fit_kernel(x, d):
    """Fit on two lengths. Return the filter fitted on the samples that the errors leave out."""
    evaluate, rows = jax.jit(jax.value_and_grad(rls.log_evidence)), []
    for samples in SETTLED // 2, SETTLED:
        start = time.perf_counter()
        fit = rls.fit(POOR_START, x[:samples], d[:samples], learn=LEARN)
        whole = time.perf_counter() - start
        # The number of steps varies from fit to fit, so the cost of one is timed too.
        one = min(seconds(evaluate, fit.filter, x[:samples], d[:samples]) for _ in range(5))
        values = (f"{getattr(fit.filter, name):.4g}" for name in LEARN)
        rows.append((samples, *values, fit.converged, f"{whole:.0f}", f"{one:.2f}"))
    print_table(("samples", *LEARN, "converged", "fit, s", "one gradient, s"), rows)
    return fit.filter


def plot(d, errors):
    figure, (above, below) = plt.subplots(2, figsize=(9, 6), layout="constrained")
    shown, width = np.arange(len(d) - 80, len(d)), 200
    above.plot(shown, d[shown], "k.", label="received")
    for name, error in errors.items():
        above.plot(shown, (d - error)[shown], linewidth=1, label=name)
        power = np.convolve(error**2, np.ones(width) / width, "valid")
        below.plot(np.arange(width - 1, len(d)), 10 * np.log10(power), linewidth=1)
    below.axvspan(0, SETTLED, color="0.92", label="samples fitted on")
    above.set(ylabel="signal and predictions")
    below.set(xlabel="sample", ylabel=f"error over {width} samples, dB", xlim=(0, len(d)))
    below.legend()
    figure.legend(*above.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save_figure(figure, "kernel")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    jax.config.update("jax_enable_x64", True)
    if folder is None:
        series, (x, d) = simulated_lorenz(), simulated_channel()
    else:
        series = np.loadtxt(folder / "lorenz.dat")
        x, d = np.loadtxt(folder / "mimotestbed8K.dat", delimiter=",").T

    kernel = rls.KernelRLS(taps=6, budget=100, forgetting=1.0, noise=1e-6, lengthscale=32.0)
    filters = {
        "LMS": (rls.LMS(taps=6, step_size=1e-4), "-5.98"),
        "NLMS": (rls.NLMS(taps=6, step_size=1.99, regularization=1e-6), "-24.58"),
        "RLS": (rls.RLS(taps=6, forgetting=0.99, regularization=1e-6), "-48.16"),
        "KRLS-T": (kernel, "-56.82"),
    }
    compare("Lorenz, next sample", filters, series[:-1], series[1:], folder is not None)

    linear = rls.fit(rls.RLS(taps=4), x[:SETTLED], d[:SETTLED]).filter
    kernel = rls.KernelRLS(taps=4, budget=100, forgetting=0.995, noise=0.015, lengthscale=3.1)
    tracking = f"RLS, fitted λ = {linear.forgetting:.3f}"
    filters = {
        "RLS, λ = 1": (rls.RLS(taps=4, forgetting=1.0), ""),
        tracking: (linear, ""),
        "KRLS-T, kafbox's settings": (kernel, "-10.41"),
        "KRLS-T, fitted": (fit_kernel(x, d), ""),
    }
    errors = compare("fading channel", filters, x, d, folder is not None)
    plot(d, {name: errors[name] for name in ("RLS, λ = 1", tracking, "KRLS-T, fitted")})


if __name__ == "__main__":
    main()
