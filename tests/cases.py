"""Every filter and back end that the contract suite covers. A new filter adds one `Case`."""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest

import rls_jax as rls

from .oracles import Expected, normal_equations, regressors

SCALE = int(os.environ.get("RLS_JAX_TEST_SCALE", "1"))  # How much more thorough to be.
HAS_NATIVE = jax.default_backend() == "cpu"
needs_native = pytest.mark.skipif(not HAS_NATIVE, reason="the kernels run only on a CPU")
NATIVE = pytest.param("native", marks=needs_native)


def slow(*values):
    """The parameters of a long score."""
    return pytest.param(*values, marks=pytest.mark.slow)


def weighted_least_squares(f, x, d):
    return normal_equations(regressors(x, f.taps), d, f.forgetting, f.regularization)


def ridge_regression(f, x, d):
    rows, weights, steps = regressors(x, f.taps), np.zeros(f.size), []
    matrix = prior = f.regularization * np.eye(f.size)
    for t, row in enumerate(rows):
        prediction = row @ weights
        variance = 1 + (row @ np.linalg.solve(matrix, row.conj())).real / f.forgetting
        weighted = rows[: t + 1].conj().T * f.forgetting ** np.arange(t, -1, -1)
        matrix = prior + weighted @ rows[: t + 1]
        weights = np.linalg.solve(matrix, weighted @ d[: t + 1])
        steps.append((prediction, d[t] - row @ weights, variance, weights))
    return Expected(*map(np.array, zip(*steps, strict=True)))


def lattice_least_squares(f, x, d):
    prior = f.regularization * f.forgetting ** -np.arange(f.taps)
    return normal_equations(regressors(x, f.taps), d, f.forgetting, prior)


def gradient_steps(f, x, d):
    weights, steps = np.zeros(f.size), []
    for row, target in zip(regressors(x, f.taps), d, strict=True):
        prediction = row @ weights
        norm = f.regularization + np.vdot(row, row).real if isinstance(f, rls.NLMS) else 1
        weights = weights + f.step_size / norm * (target - prediction) * row.conj()
        steps.append((prediction, target - row @ weights, 1.0, weights))
    return Expected(*map(np.array, zip(*steps, strict=True)))


def random_walk_posterior(f, x, d):
    """Condition the joint Gaussian of the drifting weights and d on each prefix."""
    rows = regressors(x, f.taps)
    spread = f.initial_variance + f.process_noise * np.arange(1, len(d) + 1)
    joint = np.minimum.outer(spread, spread) * (rows @ rows.conj().T)
    joint += f.observation_noise * np.eye(len(d))
    weights, steps = np.zeros(f.size), []
    for t in range(len(d)):
        prediction = rows[t] @ weights
        inverse = np.linalg.inv(joint[: t + 1, : t + 1])
        weights = (rows[: t + 1].conj().T * spread[: t + 1]) @ inverse @ d[: t + 1]
        steps.append((prediction, d[t] - rows[t] @ weights, 1 / inverse[t, t].real, weights))
    return Expected(*map(np.array, zip(*steps, strict=True)))


def window_least_squares(f, x, d):
    rows, prior = regressors(x, f.taps), f.regularization * np.eye(f.size)
    correlation, weights, steps = prior, np.zeros(f.size), []
    for t, row in enumerate(rows):
        prediction = row @ weights
        variance = 1 + (row @ np.linalg.solve(correlation, row.conj())).real
        window = slice(max(t + 1 - f.window, 0), t + 1)
        correlation = prior + rows[window].conj().T @ rows[window]
        weights = np.linalg.solve(correlation, rows[window].conj().T @ d[window])
        steps.append((prediction, d[t] - row @ weights, variance, weights))
    return Expected(*map(np.array, zip(*steps, strict=True)))


def gaussian_gram(a, b):
    return np.exp(-((a[:, None] - b[None]) ** 2).sum(-1) / 2)


def process_covariance(f, x, gram=gaussian_gram):
    """The covariance of d under the Gaussian process over regressors and time."""
    rows, times = regressors(x, f.taps) / f.lengthscale, np.arange(len(x))
    fading = f.forgetting ** (abs(times[:, None] - times) / 2)
    return fading * gram(rows, rows) + f.noise * np.eye(len(x))


def gaussian_process(f, x, d):
    """Condition the dense process on each prefix. It holds while nothing is pruned."""
    joint, steps = process_covariance(f, x), []
    for t in range(len(d)):
        last = np.linalg.inv(joint[: t + 1, : t + 1])[t]
        surprise = last @ d[: t + 1]
        steps.append((d[t] - surprise / last[t], f.noise * surprise, 1 / last[t]))
    return Expected(*map(np.array, zip(*steps, strict=True)), history=None)


class Case(NamedTuple):
    filter: rls.Filter
    oracle: Callable[..., Expected]
    backends: tuple[str, ...] = ("scan", "fused")
    swept: str = "forgetting"  # A hyperparameter to vary over channels.
    real_only: bool = False
    deletes_rows: bool = True  # Whether a missing row is as if deleted.


FAST = ("scan", "native", "fused")
FORGETTING = {"forgetting": 0.95, "regularization": 0.1}
NOISES = {"process_noise": 1e-3, "observation_noise": 0.05, "initial_variance": 2.0}

CASES = [
    Case(rls.RLS(taps=3, inputs=2, **FORGETTING), weighted_least_squares, FAST),
    Case(rls.LatticeRLS(taps=5, **FORGETTING), lattice_least_squares, FAST, deletes_rows=False),
    Case(rls.Kalman(taps=3, gaps="skip", **NOISES), random_walk_posterior, FAST, "process_noise"),
    Case(rls.LMS(inputs=3, step_size=0.05), gradient_steps, FAST, "step_size"),
    Case(rls.NLMS(taps=5, regularization=0.1), gradient_steps, FAST, "step_size"),
    Case(rls.RidgeRLS(taps=3, inputs=2, **FORGETTING), ridge_regression, FAST),
    Case(rls.ConventionalRLS(taps=3, inputs=2, **FORGETTING), weighted_least_squares),
    Case(rls.PosterioriLatticeRLS(taps=5, **FORGETTING), lattice_least_squares, deletes_rows=False),
    Case(rls.NormalizedLatticeRLS(taps=5, **FORGETTING), lattice_least_squares, deletes_rows=False),
    Case(
        rls.SlidingWindowRLS(taps=2, inputs=2, window=9, regularization=0.1),
        window_least_squares,
        FAST,
        "regularization",
    ),
    Case(
        rls.KernelRLS(taps=3, budget=40, forgetting=0.95, lengthscale=1.5, noise=0.05),
        gaussian_process,
        ("scan",),
        real_only=True,
    ),
]


def marks_of(filter, backend, seldom=True):
    """A fused kernel knows no filter, so beyond its values most are tried on it only as `slow`."""
    large = isinstance(filter, rls.SlidingWindowRLS)
    is_slow = backend == "fused" and (large or (seldom and type(filter) is not rls.RLS))
    return [needs_native] * (backend == "native") + [pytest.mark.slow] * is_slow


def _parameters(pairs, seldom):
    return pytest.mark.parametrize(
        ("case", "backend"),
        [
            pytest.param(
                case,
                backend,
                id=f"{type(case.filter).__name__}-{backend}",
                marks=marks_of(case.filter, backend, seldom),
            )
            for case, backend in pairs
        ],
    )


PAIRS = [(case, backend) for case in CASES for backend in case.backends]
# The window's two back ends differ only in how they fit its rows, and one is slow to compile.
DRIVERS = [
    (case, backend)
    for case, backend in PAIRS
    if SCALE > 1
    or not (HAS_NATIVE and isinstance(case.filter, rls.SlidingWindowRLS) and backend == "scan")
]
every_case, every_driver = _parameters(PAIRS, False), _parameters(DRIVERS, True)
