"""How often float32 gives wrong weights with no warning, and right ones with a warning."""

import argparse
import collections
import warnings

import jax
import numpy as np
from common import print_table

import rls_jax as rls

LENGTHS = 100, 1000, 10_000, 100_000, 1_000_000
COLUMNS = (
    lambda rng, t: rng.standard_normal(len(t)),
    lambda rng, t: 10 ** rng.uniform(0, 3) + rng.standard_normal(len(t)),
    lambda rng, t: t + rng.choice([0, 0, len(t), 1e4]),
    lambda rng, t: rng.standard_normal(len(t)).cumsum(),
    lambda rng, t: np.sin(2 * np.pi * t / rng.choice([7, 24, 52.18, 365.25])),
    lambda rng, t: 1.0 * (rng.random(len(t)) < rng.choice([0.1, 0.5])),
    lambda rng, t: rng.random(len(t)),
)


def design(seed):
    """A constant and other columns in any order and units, d with any level, and its noise."""
    rng = np.random.default_rng(seed)
    t, size = np.arange(float(LENGTHS[seed % len(LENGTHS)])), rng.choice([2, 4])
    kinds = rng.choice(len(COLUMNS), size - 1, replace=False)
    x = np.column_stack([t**0, *(COLUMNS[kind](rng, t) for kind in kinds)])
    weights = rng.choice([-1, 1], size) * rng.uniform(1, 10, size)
    if rng.random() < 0.5:  # Each column matters alike, over a level.
        weights *= np.r_[10 ** rng.uniform(0, 3), 1 / x[:, 1:].std(0)]
    if size > 2 and rng.random() < 0.3:
        weights[-1] = 0
    noise = rng.choice([0, 1, 1]) * 10 ** rng.uniform(-2, 1)
    d = x @ weights + noise * rng.standard_normal(len(t))
    if rng.random() < 0.2:  # A weight changes halfway.
        d += 0.1 * weights[1] * x[:, 1] * (t > len(t) / 2)
    if rng.random() < 0.5:
        x, d = x * 10 ** rng.uniform(-3, 3, size), d * (unit := 10 ** rng.uniform(-3, 3))
        noise *= unit
    return rng.permutation(x, axis=1).astype("f"), d.astype("f"), noise, rng


def least_squares(x, d, forgetting, ridge):
    """The weights and their standard errors, by a QR decomposition in float64."""
    roots = np.sqrt(forgetting) ** np.arange(len(d))[::-1]
    prior = np.sqrt(ridge) * np.eye(x.shape[1], x.shape[1] + 1)
    upper = np.linalg.qr(np.r_[np.c_[x, d] * roots[:, None], prior], "r")
    inverse = np.linalg.inv(upper[:-1, :-1])
    noise = abs(upper[-1, -1]) / np.linalg.norm(roots)
    return inverse @ upper[:-1, -1], noise * np.linalg.norm(inverse, axis=1)


def cases(seed):
    """Each filter's result in float32, and its worst weight's error over what is tolerable."""
    x, d, noise, rng = design(seed)
    size, factor = x.shape[1], float(np.float32(rng.choice([1, 1, 0.9999, 0.99])))
    powers = np.mean(np.square(x, dtype=float), 0)
    unseen = 1e-5 * np.sqrt(np.mean(np.square(d, dtype=float)) / powers)
    for f in rls.RLS(inputs=size, forgetting=factor), rls.RidgeRLS(inputs=size, forgetting=factor):
        exact, errors = least_squares(x, d, factor, isinstance(f, rls.RidgeRLS))
        tolerable = np.max([0.01 * abs(exact), errors, unseen], 0)
        out = rls.run(f, x, d)
        yield type(f).__name__, out, np.max(abs(quietly(out) - exact) / tolerable)
    if noise:
        drift = rls.PerWeight(rng.choice([0, 1e-8, 1e-4]) * noise**2 / powers)
        f = rls.Kalman(inputs=size, process_noise=drift, observation_noise=noise**2)
        with jax.enable_x64():
            exact = rls.run(f, x.astype(float), d.astype(float))
            exact, errors = quietly(exact), np.sqrt(np.diag(exact.state.core.covariance))
        out = rls.run(f, x, d)
        yield "Kalman", out, np.max(abs(quietly(out) - exact) / errors)


def quietly(out):
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(out.weights, float)


def warns(out):
    with warnings.catch_warnings(record=True, action="always") as told:
        _ = out.weights
    return bool(told)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first design's seed")
    options, counts = parser.parse_args(), collections.defaultdict(collections.Counter)
    for seed in range(options.first, options.first + options.designs):
        for name, out, error in cases(seed):
            verdict = "right" if error < 0.1 else "between" if error < 1 else "wrong"
            counts[name][verdict] += 1
            counts[name][verdict, warns(out)] += 1
    keys = "wrong", ("wrong", False), "right", ("right", True), "between"
    header = "filter", "wrong", "of those, unwarned", "right", "of those, warned", "between"
    print_table(header, [[name, *(count[key] for key in keys)] for name, count in counts.items()])


if __name__ == "__main__":
    main()
