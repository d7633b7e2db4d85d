"""Regressions as people build them, drawn at random, with their least-squares solution."""

from typing import NamedTuple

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


def radial(rng):
    places = rng.uniform(0, COLUMNS - 1, (ROWS, 1))
    return np.exp(-(((places - np.arange(COLUMNS)[None]) / rng.choice([0.3, 0.5, 1])) ** 2))


def shares(rng):
    return rng.dirichlet(np.full(COLUMNS, rng.choice([0.05, 0.3, 3])), ROWS)


def sparse(rng):
    return rng.standard_normal((ROWS, COLUMNS)) * (rng.random((ROWS, COLUMNS)) < 0.1)


def heavy_tailed_rows(rng):
    return rng.standard_t(1.5, (ROWS, COLUMNS))


def step(rng):
    return 1.0 * (np.arange(ROWS) >= rng.integers(ROWS - 200, ROWS - 20))


def offset(rng):
    return rng.choice([10, 100, -300]) + rng.standard_normal(ROWS)


def spike(rng):
    signal = rng.standard_normal(ROWS)
    signal[rng.integers(ROWS - 2 * COLUMNS)] = 10 ** rng.uniform(1, 3)
    return signal


def heavy_tails(rng):
    return rng.standard_t(1.5, ROWS)


def fade_in(rng):
    return rng.standard_normal(ROWS) * 10 ** np.minimum(
        np.arange(ROWS) / rng.choice([5, 50]) - 6, 0
    )


def late_start(rng):
    white = np.r_[np.zeros(rng.integers(300)), rng.standard_normal(ROWS)]
    return fftconvolve(white, [1, 0.5, 0.2])[:ROWS]


def random_walk(rng):
    return rng.standard_normal(ROWS).cumsum()


REGRESSIONS = (
    harmonics,
    dummies,
    polynomials,
    lags,
    filtered,
    weak_first_rows,
    uneven_rows,
    repeated_first_rows,
    radial,
    shares,
    sparse,
    heavy_tailed_rows,
)
SIGNALS = step, offset, spike, heavy_tails, fade_in, late_start, random_walk


def draw_problem(family, seed, dtype, weighted):
    """x, d and row weights. The columns come in any order, and all in any units."""
    rng = np.random.default_rng([(REGRESSIONS + SIGNALS).index(family), seed])
    x = family(rng)
    if rng.random() < 0.5:
        x = rng.permutation(x, axis=1) if x.ndim > 1 else x
        x = x * 10 ** rng.uniform(-5, 5, x.shape[1:])
    if np.dtype(dtype).kind == "c":
        turns = rng.uniform(0, 7, (ROWS, 1)) if x.ndim > 1 else rng.uniform(0, 1) * np.arange(ROWS)
        x = x * np.exp(1j * rng.uniform(0, 7, x.shape[1:]) + 1j * turns)
    x = x.astype(dtype)
    rows = x if x.ndim > 1 else regressors(x, COLUMNS)
    weights = rng.standard_normal(COLUMNS) / np.sqrt(np.mean(abs(rows) ** 2, 0))
    row_weights = np.ones(ROWS)
    if weighted and seed % 4 == 0:
        row_weights = 10 ** rng.uniform(-6, 6, ROWS)
    elif weighted and seed % 4 == 1:
        row_weights[rng.choice([0, rng.integers(ROWS)])] = 1e4
    noise = 0.01 * rng.standard_normal(ROWS) / np.sqrt(np.minimum(row_weights, 1))
    return x, (rows @ weights + noise).astype(dtype), row_weights.astype(np.finfo(dtype).dtype)


class LeastSquares(NamedTuple):
    weights: np.ndarray
    norms: np.ndarray  # Of the weighted columns.
    condition: float  # That of the columns at unit length.
    cost: float
    inverse_diagonal: np.ndarray


def least_squares(x, d, row_weights, forgetting):
    """By the singular value decomposition, in float64."""
    rows = x.astype(np.result_type(x, float)) if x.ndim > 1 else regressors(x, COLUMNS)
    roots = np.sqrt(row_weights * forgetting ** np.arange(len(d))[::-1])
    rows, d = rows * roots[:, None], d * roots
    norms = np.linalg.norm(rows, axis=0)
    left, values, right = np.linalg.svd(rows / norms, full_matrices=False)
    weights = right.conj().T @ (left.conj().T @ d / values) / norms
    inverse_diagonal = (abs(right / values[:, None]) ** 2).sum(0) / norms**2
    cost = np.linalg.norm(d - rows @ weights) ** 2
    return LeastSquares(weights, norms, values[0] / values[-1], cost, inverse_diagonal)
