"""1e8 samples in float32 through tones, silence and level changes of 120 dB; and the peers."""

import argparse
import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import padasip
import polars as pl
import polars_ols  # noqa: F401  (It registers the `least_squares` namespace.)
import pyroomacoustics
from common import print_table, save_figure
from scipy.signal import lfilter
from timing import resident

import rls_jax as rls

TAPS, NOISE = 16, 0.01
RESPONSE = np.random.default_rng(0).standard_normal(TAPS) / 4
# Each scene has a level, which the noise follows, and a signal.
SCENES = {
    "tone": (1, lambda rng, n: np.sin(0.3 * np.arange(n))),
    "silence": (1, lambda rng, n: np.zeros(n)),
    "white, −60 dB": (1e-3, lambda rng, n: rng.standard_normal(n)),
    "white, +60 dB": (1e3, lambda rng, n: rng.standard_normal(n)),
    "tone, −60 dB": (1e-3, lambda rng, n: np.sin(0.01 * np.arange(n))),
    "constant": (1, lambda rng, n: np.ones(n)),
    "white": (1, lambda rng, n: rng.standard_normal(n)),
}


def play(names, length):
    """One block (x, d) for each named scene."""
    rng, memory = np.random.default_rng(1), np.zeros(TAPS - 1)
    for level, signal in map(SCENES.get, names):
        x = level * signal(rng, length)
        clean, memory = lfilter(RESPONSE, 1, x, zi=memory)
        yield np.float32(x), np.float32(clean + level * NOISE * rng.standard_normal(length))


def over_noise(error, name):
    """The error at a scene's end, in units of its noise."""
    return float(np.sqrt(np.mean(np.float64(error[-5000:]) ** 2))) / (SCENES[name][0] * NOISE)


def soak(filter, samples, axes):
    names = list(itertools.islice(itertools.cycle(SCENES), samples // 250_000))
    # Unlike `itertools.tee`, this holds no block longer than it must.
    blocks, held = play(names, 250_000), []
    x = (held.append(d) or x for x, d in blocks)
    ratios, memory, finite = [], [], True
    for name, out in zip(names, rls.stream(filter, x, (held.pop() for _ in names)), strict=True):
        finite &= bool(np.isfinite(out.error).all())
        ratios.append(over_noise(np.asarray(out.error), name))
        memory.append(resident() / 1e6)
    for panel, values in zip(axes, (ratios, memory), strict=True):
        panel.plot(250_000 * np.arange(1, len(names) + 1), values, label=filter.name)
    summary = (
        f"{max(ratios):.2f}",
        f"{ratios[-1]:.2f}",
        f"{max(memory[:4]):.0f}",
        f"{max(memory):.0f}",
    )
    return filter.name, finite, *summary


def peer_errors(x, d):
    rows = np.float64(
        np.lib.stride_tricks.sliding_window_view(np.pad(x, (TAPS - 1, 0)), TAPS)[:, ::-1]
    )
    yield "rls_jax, float32", rls.run(rls.RLS(taps=TAPS), x, d).error
    yield "padasip", padasip.filters.FilterRLS(TAPS, mu=0.99, w="zeros").run(d, rows)[1]

    theirs, errors = pyroomacoustics.adaptive.RLS(TAPS, lmbd=0.99, dtype=np.float64), []
    for row, sample, target in zip(rows, x, d, strict=True):
        errors.append(target - theirs.w @ row)
        theirs.update(sample, target)
    yield "pyroomacoustics", errors

    frame = pl.DataFrame(rows).with_columns(d=np.float64(d))
    fitted = pl.col("d").least_squares.rls(*frame.columns[:-1], half_life=69.0, mode="residuals")
    yield "polars-ols", frame.select(fitted).to_numpy()[:, 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=float, default=1e8)
    samples = int(parser.parse_args().samples)
    figure, axes = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
    rows = [soak(kind(taps=TAPS), samples, axes) for kind in (rls.RLS, rls.LatticeRLS)]
    header = (
        "all finite",
        "worst scene's error / noise",
        "the last's",
        "MB by 1e6 samples",
        "MB at most",
    )
    print_table([f"{samples:.0e} samples", *header], rows)

    columns = {}
    with warnings.catch_warnings(action="ignore"):  # The peers overflow.
        for name in SCENES:
            x, d = map(np.concatenate, zip(*play(["white", name], 100_000), strict=True))
            for peer, error in peer_errors(x[99_000:], d[99_000:]):
                columns.setdefault(peer, []).append(f"{over_noise(error, name):.3g}")
    print_table(
        ["error / noise after 1e5 samples of", *columns],
        zip(SCENES, *columns.values(), strict=True),
    )

    axes[0].set(ylabel="error / noise", ylim=(0, 1.5))
    axes[0].legend()
    axes[1].set(xlabel="samples", ylabel="resident memory, MB", ylim=(0, None))
    save_figure(figure, "soak")


if __name__ == "__main__":
    main()
