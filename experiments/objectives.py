"""Three ways to choose λ: the evidence, the squared error, and a grid. Quality and time."""

import time

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import decibels, print_table, save_figure, speech
from tasks import drifting

import rls_jax as rls

START = 200


def squared_error(out):
    return jnp.mean(out.error[..., START:] ** 2)


def by_grid(make, x, d, points):
    grid = 1 - np.geomspace(1e-4, 0.3, points)
    errors = rls.run(make(grid[:, None]), x, d).error[:, 0]
    return grid[np.argmin(np.mean(np.asarray(errors[:, START:]) ** 2, 1))]


def compare(axes, name, make, x, d):
    """Choose on the first half, and score on the second."""
    half = len(d) // 2
    train = x[:half], d[:half]
    methods = {
        "evidence": lambda: rls.fit(make(0.99), *train).filter.forgetting,
        "squared error": lambda: rls.fit(make(0.99), *train, loss=squared_error).filter.forgetting,
        "grid of 16": lambda: by_grid(make, *train, 16),
        "grid of 256": lambda: by_grid(make, *train, 256),
    }
    grid = 1 - np.geomspace(1e-4, 0.05, 100)
    axes.semilogx(
        1 - grid, [decibels(e[half:]) for e in np.asarray(rls.run(make(grid), x, d).error)], "gray"
    )
    for (method, choose), marker in zip(methods.items(), "osx+", strict=True):
        times = []
        for _ in range(2):
            start = time.perf_counter()
            forgetting = float(choose())
            times.append(f"{time.perf_counter() - start:.2f}")
        score = decibels(rls.run(make(forgetting), x, d).error[half:])
        axes.plot(1 - forgetting, score, marker, label=method)
        yield name, method, f"{forgetting:.4f}", f"{score:.2f}", *times
    axes.set(title=name, xlabel="1 − λ", ylabel="error on unseen data, dB")
    axes.legend()


figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
drift, clip = tuple(map(np.float32, drifting(1e-3, 64_000, 16))), speech()
rows = [
    *compare(left, "drifting weights", lambda a: rls.RLS(inputs=16, forgetting=a), *drift),
    *compare(
        right,
        "speech",
        lambda a: rls.LatticeRLS(taps=16, forgetting=a, regularization=0.01),
        clip[:-1],
        clip[1:],
    ),
]
print_table(["data", "method", "λ", "unseen error, dB", "first call, s", "again, s"], rows)
save_figure(figure, "objectives")
