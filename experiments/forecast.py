"""Online forecasts of a transformer's loads and temperature, whose labels come a day late."""

import argparse
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from common import print_table

import rls_jax as rls

PAST, AHEAD = 96, 24
# The hours at which the three parts end.
TRAINING, VALIDATION, TEST = 2880, 3600, 14400


class Variant(NamedTuple):
    pooled: bool  # One filter for all the series, or one for each.
    level: str  # What is taken from a window and from its targets.
    weighted: bool  # Whether a row counts less where its window varies more.


def windows(series, end):
    """`[series, time, hours]`: for each time, the hours before it and those to be forecast."""
    both = np.lib.stride_tricks.sliding_window_view(series[:, :end], PAST + AHEAD, 1)
    return both[..., :PAST], both[..., PAST:]


def part(errors, start):
    """Those of the forecasts for the hours from `start` on."""
    return errors[:, start - PAST :]


def arguments(variant, series, end):
    """The filter and its data, and the way back from its errors to `[series, time, hours]`."""
    x, d = windows(series, end)
    level = {"none": 0, "last value": x[..., -1:], "mean": x.mean(-1, keepdims=True)}[variant.level]
    data = {"x": x - level, "d": d - level}
    if variant.weighted:
        data["sample_weight"] = 1 / (0.1 + x.var(-1))
    count = len(series) if variant.pooled else 1
    f = rls.RLS(inputs=PAST, outputs=AHEAD, horizon=count * AHEAD, regularization=10.0)
    if not variant.pooled:
        return f, data, lambda error: error
    # The series take turns, so an hour is several rows.
    data = {name: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]) for name, a in data.items()}
    return f, data, lambda error: error.reshape(-1, count, AHEAD).swapaxes(0, 1)


def errors_of(variant, f, series, end):
    _, data, back = arguments(variant, series, end)
    return back(np.asarray(rls.run(f, **data).error))


def fitted(variant, series):
    f, data, back = arguments(variant, series, VALIDATION)

    def loss(out):
        return jnp.mean(part(back(out.error), TRAINING) ** 2)

    return rls.fit(f, **data, loss=loss, learn=("forgetting", "regularization")).filter


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("table", help="ETTh2.csv")
series = np.loadtxt(
    parser.parse_args().table, np.float32, delimiter=",", skiprows=1, usecols=range(1, 8)
).T
series = (series - series[:, :TRAINING].mean(1, keepdims=True)) / series[:, :TRAINING].std(
    1, keepdims=True
)

variants = itertools.product((False, True), ("none", "last value", "mean"), (False, True))
filters = {variant: fitted(variant, series) for variant in itertools.starmap(Variant, variants)}
errors = {v: errors_of(v, f, series, TEST) for v, f in filters.items()}


def scores(error):
    held_out = part(error[:, : VALIDATION - PAST - AHEAD + 1], TRAINING)
    return np.mean(held_out**2), np.mean(part(error, VALIDATION) ** 2)


def leaders(candidates):
    """Each hour, the errors of the candidate with the least sum of those that are known by then."""
    candidates, first = np.array(candidates), TRAINING - PAST
    totals = (candidates[:, :, first:-AHEAD] ** 2).mean((1, 3)).cumsum(1, float)
    best = np.r_[np.zeros(first + AHEAD, int), totals.argmin(0)]
    return candidates[best, :, np.arange(len(best))].swapaxes(0, 1)


rows, candidates = [], []
for level, weighted in itertools.product(("none", "last value", "mean"), (False, True)):
    each, pooled = (errors[Variant(pools, level, weighted)] for pools in (False, True))
    for name, error in (
        ("each series", each),
        ("pooled", pooled),
        ("mean of both", (each + pooled) / 2),
    ):
        candidates.append(error)
        rows.append((*scores(error), name, level, "yes" if weighted else "no"))
rows.sort()
rows.append((*scores(leaders(candidates)), "the leader so far", "", ""))
x, d = windows(series, TEST)
rows.append((*scores(d - x[..., -1:]), "the last value", "", ""))
print_table(
    ["filter", "level removed", "row weights", "validation", "test"],
    [(*names, f"{validation:.4f}", f"{test:.3f}") for validation, test, *names in rows],
)
print_table(
    ["variant", "λ a row", "δ"],
    [
        (v, f"{float(f.forgetting):.6f}", f"{float(f.regularization):.3g}")
        for v, f in filters.items()
    ],
)
