"""Regressions as people build them, drawn at random, with their least-squares solution."""

import numpy as np
from scipy.signal import butter, fftconvolve, firwin, lfilter, resample_poly

from .oracles import regressors

ROWS, COLUMNS = 600, 7


def harmonics(rng):
    period = rng.choice([7, 12, 24, 52.18, 96, 365.25])
    phase = rng.choice([0, np.pi / 2, rng.uniform(0, 7)])
    times = np.arange(ROWS) + rng.choice([0, 1, 3, rng.integers(1000)])
    angles = 2 * np.pi * np.outer(times, [1, 2, 3]) / period + phase
    return np.c_[np.ones(ROWS), np.sin(angles), np.cos(angles)] * rng.choice([1, 100])


def dummies(rng):
    levels = [
        np.arange(ROWS) % 6,
        np.arange(ROWS) * 6 // ROWS,
        np.r_[rng.choice(6, ROWS - 6, p=[0.6, 0.2, 0.1, 0.05, 0.04, 0.01]), np.arange(6)],
    ][rng.integers(3)]
    kept = np.delete(np.arange(6), rng.integers(6))
    return np.c_[np.ones(ROWS), levels[:, None] == kept, rng.standard_normal(ROWS)]


def polynomials(rng):
    times = [np.arange(ROWS), np.arange(1, ROWS + 1), np.linspace(-1, 1, ROWS)][rng.integers(3)]
    powers = np.vander(times.astype(float), rng.integers(2, 5), increasing=True)
    return np.c_[powers, rng.standard_normal((ROWS, COLUMNS - powers.shape[1]))]


def lags(rng):
    return regressors(lfilter([1], [1, -rng.choice([0, 0.9])], rng.standard_normal(ROWS)), COLUMNS)


def filtered(rng):
    white = rng.standard_normal(ROWS)
    signal = [
        lfilter(firwin(41, 0.7), 1, white),
        lfilter(*butter(2, 0.4), white),
        resample_poly(white, 5, 4),
        fftconvolve(np.r_[np.zeros(50), white], [1, 0.5, 0.2]),
    ][rng.integers(4)]
    return regressors(signal[:ROWS], COLUMNS)


def weak_first_rows(rng):
    rows = rng.standard_normal((ROWS, COLUMNS))
    count = rng.integers(1, 20)
    rows[:count] *= 10 ** rng.uniform(-18, 0, (count, rng.choice([1, COLUMNS])))
    return rows


def uneven_rows(rng):
    return rng.standard_normal((ROWS, COLUMNS)) * 10 ** rng.uniform(-4, 2, (ROWS, 1))


def repeated_first_rows(rng):
    rows = rng.standard_normal((ROWS, COLUMNS))
    count = rng.integers(2, 50)
    rows[:count] = rows[0] + 10 ** rng.uniform(-16, -2) * rows[:count]
    return rows


FAMILIES = (
    harmonics,
    dummies,
    polynomials,
    lags,
    filtered,
    weak_first_rows,
    uneven_rows,
    repeated_first_rows,
)


def draw_problem(family, seed, dtype):
    """Rows and targets, with the columns in any order and, half of the time, in any units."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    rows = family(rng)
    if rng.random() < 0.5:
        rows = rng.permutation(rows, axis=1) * 10 ** rng.uniform(-5, 5, COLUMNS)
    weights, noise = rng.standard_normal(COLUMNS), 0.01 * rng.standard_normal(ROWS)
    if np.dtype(dtype).kind == "c":
        rows = rows * np.exp(1j * rng.uniform(0, 7, COLUMNS) + 1j * rng.uniform(0, 7, (ROWS, 1)))
    d = rows @ (weights / np.sqrt(np.mean(abs(rows) ** 2, 0))) + noise
    return rows.astype(dtype), d.astype(dtype)


def misfit(weights, rows, d, forgetting=1.0):
    """The relative error against `lstsq` on columns of unit length, and their condition number."""
    roots = np.sqrt(forgetting) ** np.arange(len(d))[::-1]
    rows = rows.astype(np.result_type(rows, float)) * roots[:, None]
    norms = np.linalg.norm(rows, axis=0)
    exact, _, _, values = np.linalg.lstsq(rows / norms, d * roots)
    return np.linalg.norm(weights * norms - exact) / np.linalg.norm(exact), values[0] / values[-1]
