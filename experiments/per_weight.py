"""A forgetting factor, or a drift, for each weight, against the single λ that is best in hindsight.

    python experiments/per_weight.py [FOLDER]

FOLDER holds AirQualityUCI.csv (De Vito and others, UCI Machine Learning Repository) and elec2.csv
(Harries). Without it, only the simulated tasks and speech are run. Each filter is fitted to the
first half of the rows by its squared error, and scored on the second.
"""

import argparse
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import decibels, print_table, speech

import rls_jax as rls

START = 100


def squared_error(out):
    return jnp.mean(out.error[START:] ** 2)


def standardized(columns, target):
    """By the first half, and with an intercept."""
    table = np.column_stack([columns, target])
    first = table[: len(table) // 2]
    table = (table - first.mean(0)) / first.std(0)
    return np.column_stack([table[:, :-1], np.ones(len(table))]), table[:, -1]


def air_quality(folder):
    table = pd.read_csv(folder / "AirQualityUCI.csv")
    names = [*(name for name in table if name.startswith("PT08")), "T", "RH", "CO(GT)"]
    table = table[names].replace(-200, np.nan).dropna()
    return standardized(table[names[:-1]], table["CO(GT)"])


def electricity(folder):
    table = pd.read_csv(folder / "elec2.csv")
    day = 2 * np.pi * np.arange(len(table)) / 48
    columns = [table[["nswprice", "vicdemand", "transfer"]], np.sin(day), np.cos(day)]
    return standardized(np.column_stack(columns), table["nswdemand"])


def simulated(drifts):
    rng = np.random.default_rng(0)
    x, steps = rng.standard_normal((2, 8000, len(drifts)))
    return x, (x * (1 + drifts * steps.cumsum(0))).sum(1) + 0.1 * rng.standard_normal(len(x))


def next_sample(signal, taps=8):
    rows = np.lib.stride_tricks.sliding_window_view(signal / signal.std(), taps + 1)
    return rows[:, -2::-1], rows[:, -1]


def compare(x, d):
    half, size = len(d) // 2, x.shape[1]
    sweep = rls.RLS(inputs=size, forgetting=1 - np.geomspace(1e-5, 0.7, 200), regularization=1.0)
    best = min(decibels(error[half:]) for error in rls.run(sweep, x, d).error)
    starts = (
        rls.RLS(inputs=size, regularization=1.0),
        rls.RLS(inputs=size, forgetting=rls.PerWeight(np.full(size, 0.99)), regularization=1.0),
        rls.Kalman(
            inputs=size, process_noise=rls.PerWeight(np.full(size, 1e-4)), initial_variance=1.0
        ),
    )
    cells = [f"{best:.2f}"]
    for start in starts:
        began = time.perf_counter()
        learn = "process_noise" if isinstance(start, rls.Kalman) else "forgetting"
        fit = rls.fit(start, x[:half], d[:half], loss=squared_error, learn=learn)
        change = decibels(rls.run(fit.filter, x, d).error[half:]) - best
        cells.append(f"{change:+.2f} ({time.perf_counter() - began:.0f} s)")
    return cells


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    tasks = {"air quality": air_quality(folder), "elec2": electricity(folder)} if folder else {}
    tasks |= {
        "one of 8 weights drifts": simulated(np.r_[0.03, np.zeros(7)]),
        "all 8 drift alike": simulated(np.full(8, 0.01)),
        "speech, next sample": next_sample(speech()[16000:32000]),
    }
    header = (
        "best λ in hindsight, dB",
        "a fitted λ",
        "a λ for each weight",
        "Kalman, a drift for each",
    )
    print_table(["task", *header], [[name, *compare(*task)] for name, task in tasks.items()])


if __name__ == "__main__":
    main()
