"""Speed, compile time and memory, against baselines measured in turns in the same run.

It runs on whichever device JAX has. Name sections to run only those.
"""

import argparse
import dataclasses
import functools
import itertools
import math
import os
import platform

import jax
import jax.numpy as jnp
import numpy as np
import padasip
import polars as pl
import polars_ols  # noqa: F401  (It registers the `least_squares` namespace.)
from baselines import conjugate_gradient_ridge, numba_lattice, numba_rls
from common import print_table
from jax.flatten_util import ravel_pytree
from own_filters import DecisionFeedback, HuberRLS
from textbook import textbook_scan
from timing import best_of_seven, race

import rls_jax as rls

# The unguarded baselines survive this setting for these lengths, so their results can be compared.
SETTING = {"forgetting": 0.999, "regularization": 1.0}
SINGLE = np.float32(0.999), np.float32(1.0)
textbook = jax.jit(textbook_scan, static_argnums=2)


def signals(*shape, dtype=np.float32):
    x, imaginary, noise = np.random.default_rng(0).standard_normal((3, *shape))
    if np.dtype(dtype).kind == "c":
        x = x + 1j * imaginary
    return x.astype(dtype), (0.5 * x + 0.1 * noise).astype(dtype)


def running(filter, x, d, **options):
    """A plain call of `run`, on data that are on the device already."""
    x, d = jnp.asarray(x), jnp.asarray(d)
    return lambda: rls.run(filter, x, d, **options)


def require_same(ours, theirs):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    if not np.linalg.norm(ours - theirs) <= 0.01 * np.linalg.norm(theirs):
        raise SystemExit("A baseline computes something else.")


def cost(timing, count):
    """Our own columns: nanoseconds per sample and channel, compile time and peak memory."""
    return f"{timing.seconds / count * 1e9:.1f}", f"{timing.compile_seconds:.1f}", megabytes(timing)


def megabytes(timing):
    return f"{timing.peak_bytes / 1e6:.0f}"


def speedup(ours, theirs):
    ratio = theirs.seconds / ours.seconds
    return f"{ratio:.{0 if ratio >= 20 else 1 if ratio >= 1 else 2}f}×"


COST = "ns/sample", "compile, s", "peak, MB"


def batches():
    rows = []
    for channels, taps, samples, dtype in [
        (256, 4, 8192, np.float32),
        (256, 16, 4096, np.float32),
        (256, 64, 256, np.float32),
        (32, 64, 2048, np.float32),
        (32, 256, 256, np.float32),
        (256, 16, 2048, np.complex64),
    ]:
        x, d = signals(channels, samples, dtype=dtype)
        f, placed = rls.RLS(taps=taps, **SETTING), jax.device_put((x, d))
        ours, loop, scan, our_scan = race(
            running(f, x, d),
            lambda x=x, d=d, taps=taps: numba_rls(x, d, taps, *SINGLE),
            lambda placed=placed, taps=taps: textbook(*placed, taps, *SINGLE),
            running(f, x, d, backend="scan"),
        )
        for other in loop.result, scan.result, our_scan.result.error:
            require_same(ours.result.error, other)
        ratios = speedup(ours, loop), speedup(ours, scan), speedup(our_scan, scan)
        work = f"{channels} × {taps}, {np.dtype(dtype)}"
        rows.append([work, *cost(ours, x.size), *ratios, f"{our_scan.compile_seconds:.1f}"])
    versus = "vs numba", "vs textbook scan", '"scan" vs textbook scan', '"scan" compile, s'
    print_table(["RLS, channels × taps", *COST, *versus], rows)


def stream():
    """Under `jit`, since a call's checks would count beside so little work."""
    rows = []
    for taps, samples in (4, 2**18), (16, 2**18), (64, 2**16), (256, 2**12):
        x, d = signals(1, samples)
        # With a shorter memory the baseline would end in NaN.
        f, placed = rls.RLS(taps=taps, forgetting=0.99999, regularization=1), jax.device_put((x, d))
        compiled = jax.jit(lambda x, d, f=f: rls.run(f, x, d))
        ours, loop = race(
            lambda compiled=compiled, placed=placed: compiled(*placed),
            lambda x=x, d=d, taps=taps: numba_rls(x, d, taps, np.float32(0.99999), SINGLE[1]),
        )
        require_same(ours.result.error, loop.result)
        rows.append([f"1 × {taps}, float32", *cost(ours, samples), speedup(ours, loop)])
    print_table(["RLS under `jit`, channels × taps", *COST, "vs numba"], rows)


def lattices():
    rows = []
    for channels, taps, samples in (
        (256, 16, 4096),
        (256, 64, 2048),
        (256, 256, 512),
        (1, 1024, 32768),
    ):
        x, d = signals(channels, samples)
        f = rls.LatticeRLS(taps=taps, forgetting=0.9999, regularization=10.0)
        ours, loop, our_scan = race(
            running(f, x, d),
            lambda x=x, d=d, taps=taps: numba_lattice(
                x, d, taps, np.float32(0.9999), np.float32(10)
            ),
            running(f, x, d, backend="scan"),
        )
        require_same(ours.result.error, loop.result)
        rows.append(
            [
                f"{channels} × {taps}",
                *cost(ours, x.size),
                speedup(ours, loop),
                speedup(our_scan, loop),
            ]
        )
    print_table(["LatticeRLS, channels × taps", *COST, "vs numba", '"scan" vs numba'], rows)


def gradients():
    def by_library(kind, taps, backend="auto"):
        def errors(forgetting, x, d):
            f = kind(taps=taps, forgetting=forgetting, regularization=1.0)
            return rls.run(f, x, d, backend=backend).error

        return errors

    def by_textbook(forgetting, x, d):
        return textbook_scan(x, d, 16, forgetting, 1.0)

    def gradient(errors, wanted, arguments):
        function = jax.jit(jax.grad(lambda *a: jnp.mean(errors(*a) ** 2), wanted))
        return lambda: function(*arguments)

    factored = {"RLS": by_library(rls.RLS, 16)}
    others = {
        'RLS, "scan"': by_library(rls.RLS, 16, "scan"),
        "LatticeRLS": by_library(rls.LatticeRLS, 16),
    }
    rows = []
    for shape, wanted, filters in (
        ((256, 1024), (0,), factored),
        ((64, 8192), (0, 1, 2), factored | others),
    ):
        arguments = jax.device_put((SINGLE[0], *signals(*shape)))
        theirs, *all_ours = race(
            *(gradient(f, wanted, arguments) for f in (by_textbook, *filters.values()))
        )
        for name, ours in zip(filters, all_ours, strict=True):
            require_same(ours.result[-1], theirs.result[-1])
            work = name, ", ".join("λxd"[i] for i in wanted), f"{shape[0]} × {shape[1]}"
            rows.append(
                [*work, *cost(ours, np.prod(shape)), speedup(ours, theirs), megabytes(theirs)]
            )
    work = "16 taps", "gradient for", "channels × samples"
    print_table([*work, *COST, "vs textbook scan", "its peak, MB"], rows)


def run_and_gradient(errors, *arguments):
    """A plain call, and a compiled gradient for the first argument."""
    gradient = jax.jit(jax.grad(lambda *a: jnp.mean(abs(errors(*a)) ** 2)))
    return lambda: errors(*arguments), lambda: gradient(*arguments)


def on_backend(f, x, d, backend):
    return run_and_gradient(lambda *a: rls.run(*a, backend=backend).error, f, x, d)


def policies():
    """With the gradient for all that a policy or a `PerWeight` holds, against a fixed λ."""
    x, d = jax.device_put(signals(256, 1024))
    key = jax.random.key(0)
    rules = {
        "NeuralForgetting": rls.NeuralForgetting(key),
        "the same, every=16": rls.NeuralForgetting(key, every=16),
        "RecurrentForgetting": rls.RecurrentForgetting(key),
        "PerWeight": rls.PerWeight(np.linspace(0.99, 0.999, 16)),
    }
    theirs = run_and_gradient(lambda a, x, d: textbook(x, d, 16, a, SINGLE[1]), SINGLE[0], x, d)
    rows = []
    for name, rule in rules.items():
        f = rls.RLS(taps=16, forgetting=rule, regularization=1.0)
        works = ("run", "gradient"), on_backend(f, x, d, "auto"), theirs
        for work, *calls in zip(*works, strict=True):
            ours, scan = best_of_seven(*calls)
            rows.append([name, work, *cost(ours, x.size)[:2], speedup(ours, scan)])
    print_table(["RLS, 256 × 16 taps, with", "", *COST[:2], "vs textbook scan"], rows)


def fused():
    """Filters that have no kernel written by hand, and one that has."""
    equalizer = DecisionFeedback(taps=7, inner=rls.RLS(inputs=11, **SETTING))
    rows = []
    for name, f, dtype, backends in [
        ("Huber RLS, a user's `Recursion`", HuberRLS(taps=16), np.float32, ("auto", "reference")),
        (
            "NormalizedLatticeRLS",
            rls.NormalizedLatticeRLS(taps=16, **SETTING),
            np.float32,
            ("auto", "reference"),
        ),
        ("decision feedback, 11 complex weights", equalizer, np.complex64, ("auto", "reference")),
        ('RLS on "fused"', rls.RLS(taps=16, **SETTING), np.float32, ("fused", "auto")),
    ]:
        x, d = jax.device_put(signals(256, 1024, dtype=dtype))
        for work, *calls in zip(
            ("run", "gradient"), *(on_backend(f, x, d, b) for b in backends), strict=True
        ):
            ours, theirs = best_of_seven(*calls)
            require_same(*(ravel_pytree(a.result)[0] for a in (ours, theirs)))
            versus = f'{speedup(ours, theirs)} "{backends[1]}"', f"{theirs.compile_seconds:.1f}"
            rows.append([name, work, *cost(ours, x.size)[:2], *versus])
    print_table(["256 × 16 taps", "", *COST[:2], "against", "its compile, s"], rows)


def long_gradient():
    rows = []
    for backend, taps, samples in ("auto", 32, 10**6), ("scan", 32, 10**5), ("auto", 256, 20_000):
        f, (x, d) = rls.RLS(taps=taps, **SETTING), jax.device_put(signals(samples))

        def loss(x, d, f=f, backend=backend):
            return jnp.mean(rls.run(f, x, d, backend=backend).error ** 2)

        gradient = jax.jit(jax.grad(loss))
        (timing,) = race(lambda gradient=gradient, x=x, d=d: gradient(x, d), rounds=1)
        rows.append([f"{samples} × {taps}", backend, *cost(timing, samples)])
    print_table(["one channel's gradient for x: samples × taps", "backend", *COST], rows)


def peers():
    """One stream in float64, called plainly with NumPy arrays, as the peers are."""
    x, _ = signals(20_000, 16, dtype=np.float64)
    d = x.sum(1) + 0.1 * signals(len(x) + 1, dtype=np.float64)[0][:0:-1]
    frame = pl.DataFrame(x).with_columns(d=d)
    options = {"half_life": math.log(0.5, 0.999), "initial_state_covariance": 1.0}
    expression = pl.col("d").least_squares.rls(*frame.columns[:-1], mode="coefficients", **options)

    def by_padasip(name, **options):
        return "padasip", lambda: getattr(padasip.filters, name)(16, w="zeros", **options).run(
            d, x
        )[1]

    rls_peer = by_padasip("FilterRLS", mu=0.999, eps=1.0)
    rows = []
    for f, others in [
        (
            rls.RLS(inputs=16, **SETTING),
            [rls_peer, ("polars-ols", lambda: frame.select(expression))],
        ),
        (rls.ConventionalRLS(inputs=16, **SETTING), [rls_peer]),
        (rls.LMS(inputs=16, step_size=0.01), [by_padasip("FilterLMS", mu=0.01)]),
        (
            rls.NLMS(inputs=16, step_size=0.5, regularization=1.0),
            [by_padasip("FilterNLMS", mu=0.5, eps=1.0)],
        ),
        (rls.Kalman(inputs=16), []),
        (rls.KernelRLS(inputs=16, budget=50, lengthscale=4.0), []),
        (rls.LatticeRLS(taps=16, **SETTING), []),
        (rls.PosterioriLatticeRLS(taps=16, **SETTING), []),
        (rls.NormalizedLatticeRLS(taps=16, **SETTING), []),
    ]:
        inputs = x if f.inputs else x[:, 0].copy()
        with jax.enable_x64():
            ours, *theirs = race(
                lambda f=f, a=inputs: rls.run(f, a, d), *(run for _, run in others)
            )
        if theirs:
            require_same(ours.result.error, theirs[0].result)
        versus = ", ".join(
            f"{speedup(ours, t)} {name}" for (name, _), t in zip(others, theirs, strict=True)
        )
        rows.append([type(f).__name__, *cost(ours, len(d)), versus])
    print_table(["one stream, 16 weights, float64", *COST, "against"], rows)


def windows():
    x, _ = signals(20_000, 16, dtype=np.float64)
    d = x.sum(1) + 0.1 * signals(len(x) + 1, dtype=np.float64)[0][:0:-1]
    frame, rows = pl.DataFrame(x).with_columns(d=d), []
    for window in 64, 256, 4096:
        f = rls.SlidingWindowRLS(inputs=16, window=window)
        rolling = pl.col("d").least_squares.rolling_ols(
            *frame.columns[:-1], window_size=window, mode="coefficients"
        )
        with jax.enable_x64():
            ours, theirs = race(
                lambda f=f: rls.run(f, x, d, history=1),
                lambda rolling=rolling: frame.select(rolling),
            )
            require_same(ours.result.weights, list(theirs.result.item(-1, 0).values()))
        rows.append([window, *cost(ours, len(d)), speedup(ours, theirs)])
    print_table(["SlidingWindowRLS, 16 weights, float64: window", *COST, "vs polars-ols"], rows)


def family():
    x, d = signals(256, 4096)
    filters = rls.LMS(taps=16), rls.NLMS(taps=16), rls.Kalman(taps=16, initial_variance=1.0)
    rows = []
    for f in filters:
        ours, scan = race(running(f, x, d), running(f, x[:, :256], d[:, :256], backend="scan"))
        scan = scan._replace(seconds=scan.seconds * 16)
        rows.append([type(f).__name__, *cost(ours, x.size), speedup(ours, scan)])
    print_table(["256 channels × 16 taps, float32", *COST, 'vs "scan"'], rows)


def scaling():
    f, (x, d) = rls.RLS(taps=16, **SETTING), signals(256, 4096)
    holes = np.where(np.random.default_rng(1).random(d.shape) < 0.1, np.nan, d)
    mapped, placed = jax.jit(jax.vmap(lambda x, d: rls.run(f, x, d))), jax.device_put((x, d))
    variations = {
        "10 times the samples": running(f, *signals(256, 40960)),
        "10 times the channels": running(f, *signals(2560, 4096)),
        "through `vmap`": lambda: mapped(*placed),
        "a tenth of d missing": running(f, x, holes),
        "a factor per sample": running(f, x, d, forgetting=jnp.full(d.shape, 0.999)),
    }
    base, *others = race(running(f, x, d), *variations.values())
    rows = [
        [name, f"{t.seconds / base.seconds:.2f}×"]
        for name, t in zip(variations, others, strict=True)
    ]
    print_table(["RLS, 256 × 4096 × 16 taps, with", "time"], rows)


def parallel():
    sequential = "native" if jax.default_backend() == "cpu" else "scan"
    rows = []
    for taps, samples in (4, 2**18), (16, 2**18), (4, 10**6), (16, 10**6), (64, 10**6):
        f, (x, d) = rls.RLS(taps=taps, **SETTING), signals(samples)
        ours, plain = race(
            running(f, x, d, backend="parallel"), running(f, x, d, backend=sequential)
        )
        require_same(ours.result.error, plain.result.error)
        rows.append([f"{samples} × {taps}", *cost(ours, samples), speedup(ours, plain)])
    print_table(['"parallel", one stream: samples × taps', *COST, f'vs "{sequential}"'], rows)


def targets():
    f, rows = rls.RLS(taps=64, **SETTING), []
    for backend, samples in ("auto", 4096), ("scan", 128):
        x, d = signals(256, samples)
        ours, apart = race(
            *(running(f, a, d, backend=backend) for a in (x[0], np.tile(x[0], (256, 1))))
        )
        require_same(ours.result.error, apart.result.error)
        rows.append([backend, *cost(ours, d.size), speedup(ours, apart)])
    print_table(["one input, 256 targets × 64 taps", *COST, "vs a copy of x each"], rows)


def histories():
    x, _ = signals(200_000, 8, dtype=np.float64)
    d = x.sum(1) + 0.1 * signals(len(x) + 1, dtype=np.float64)[0][:0:-1]
    frame, f = pl.DataFrame(x).with_columns(d=d), rls.RLS(inputs=8, **SETTING)
    options = {"half_life": math.log(0.5, 0.999), "initial_state_covariance": 1.0}
    expression = pl.col("d").least_squares.rls(*frame.columns[:-1], mode="coefficients", **options)
    with jax.enable_x64():
        ours, theirs = race(lambda: rls.run(f, x, d, history=1), lambda: frame.select(expression))
        require_same(ours.result.history[1000:], theirs.result.unnest(theirs.result.columns)[1000:])
    rows = [
        ["1 × 8, float64", *cost(ours, len(d)), f"{speedup(ours, theirs)} as fast as polars-ols"]
    ]

    f, (x, d) = rls.RLS(inputs=16, **SETTING), signals(64, 4096, 16)
    kept, plain = race(running(f, x, d.sum(-1), history=1), running(f, x, d.sum(-1)))
    rows.append(
        ["64 × 16, float32", *cost(kept, 64 * 4096), f"{speedup(plain, kept)} a plain run's time"]
    )
    print_table(["`history=1`, channels × inputs", *COST, "against"], rows)


def horizons():
    rows = []
    for f, channels, samples, backend in [
        (rls.RLS(taps=16), 64, 8192, "auto"),
        (rls.RLS(taps=64), 1, 50_000, "auto"),
        (rls.RLS(inputs=96, outputs=24), 7, 3000, "auto"),
        (rls.RidgeRLS(inputs=16), 32, 2048, "auto"),
        (rls.RLS(taps=16), 64, 4096, "scan"),
    ]:
        data = random_data(f, channels, samples)
        filters = dataclasses.replace(f, horizon=24), f
        ours, plain = race(*(running(each, *data, backend=backend) for each in filters))
        rows.append(
            [f.name, channels, backend, *cost(ours, channels * samples), speedup(plain, ours)]
        )
    print_table(["`horizon=24`", "channels", "backend", *COST, "time over a plain run's"], rows)


def smoothing():
    rows = []
    for kind, (channels, samples, size) in itertools.product(
        (rls.RLS, rls.Kalman), ((1, 100_000, 8), (64, 4096, 16))
    ):
        f = kind(inputs=size)
        data = jax.device_put(random_data(f, channels, samples))
        ours, kept = race(functools.partial(rls.smooth, f, *data), running(f, *data, history=1))
        rows.append([f.name, channels, *cost(ours, channels * samples), speedup(kept, ours)])
    print_table(["the weights of `smooth`", "channels", *COST, "time over `history=1`"], rows)


def random_data(f, channels, samples):
    rng, counts = np.random.default_rng(0), (f.inputs, getattr(f, "outputs", None))
    return [rng.standard_normal((channels, samples, *filter(None, [n])), "f4") for n in counts]


def outputs():
    x, d = jax.device_put(signals(32, 1024, 32))

    def gradient(outputs, x, d):
        def loss(forgetting, x, d):
            f = rls.RLS(inputs=32, outputs=outputs, forgetting=forgetting, regularization=1.0)
            return jnp.mean(rls.run(f, x, d).error ** 2)

        function = jax.jit(jax.grad(loss, (0, 1, 2)))
        return lambda: function(SINGLE[0], x, d)

    one, *many = race(
        gradient(None, x, d[..., 0]), gradient(32, x, d), gradient(None, x[:, None], d.mT)
    )
    rows = [
        [name, *cost(timing, 32 * 1024), speedup(one, timing)]
        for name, timing in zip(("`outputs=32`", "32 channels of one x"), many, strict=True)
    ]
    print_table(
        ["gradient for λ, x and d, 32 × 1024 × 32 inputs", *COST, "time over one target's"], rows
    )


def ridge():
    def by_library(keys, values, queries, forgetting, delta):
        size = keys.shape[-1]
        f = rls.RidgeRLS(inputs=size, outputs=size, regularization=delta)
        return rls.run(f, keys, values, query=queries, forgetting=forgetting).query_prediction

    def gradient(layer):
        return jax.grad(lambda *a: jnp.mean(layer(*a) ** 2), (0, 1, 2, 3, 4))

    rows, layers = [], (by_library, jax.vmap(conjugate_gradient_ridge, (0, 0, 0, 0, None)))
    for size in 32, 64:
        rng = np.random.default_rng(0)
        series = rng.standard_normal((3, 32, 512, size), np.float32) / np.float32(size**0.5)
        arguments = jax.device_put(
            (*series, rng.uniform(0.9, 1, (32, 512)).astype("f4"), SINGLE[1])
        )
        for name, wrap in ("run", lambda layer: layer), ("gradient", gradient):
            ours, theirs = race(*(functools.partial(jax.jit(wrap(a)), *arguments) for a in layers))
            require_same(ours.result[0], theirs.result[0])
            rows.append([f"{size} × {size}", name, *cost(ours, 32 * 512), speedup(ours, theirs)])
    header = "RidgeRLS, 32 heads × 512, inputs × outputs", "", *COST, "vs conjugate gradients"
    print_table(header, rows)


def steps():
    f, samples = rls.RLS(taps=16), list(zip(*signals(200), strict=True))

    def loop(step):
        state = f.init(np.float32)
        for x, d in samples:
            state, _ = step(state, x, d)
        return state

    plain, compiled = race(
        *(functools.partial(loop, step) for step in (f.step, jax.jit(lambda *a: f.step(*a))))
    )
    row = f.name, f"{plain.seconds / len(samples) * 1e6:.0f}", speedup(compiled, plain)
    print_table(["`step` in a Python loop", "µs", "time over `jit`'s"], [row])


def latency():
    rows = []
    for f, samples in [
        (rls.RLS(taps=16), 160),
        (rls.RLS(taps=256), 480),
        (rls.LatticeRLS(taps=1024, forgetting=0.9999), 480),
    ]:
        f, (x, d) = dataclasses.replace(f, regularization=1.0), signals(samples)

        def advance(state, x, d, f=f):
            return rls.run(f, x, d, state=state)

        def hundred_blocks(advance, state, x, d):
            for _ in range(100):
                out = advance(state, x, d)
                state, _ = out.state, np.asarray(out.error)

        calls = advance, jax.jit(advance)
        first = f.init(x.dtype)
        plain, compiled = race(*(functools.partial(hundred_blocks, c, first, x, d) for c in calls))
        rows.append([f.name, samples, f"{plain.seconds * 10:.2f}", speedup(compiled, plain)])
    print_table(["a 10 ms block, NumPy in and out", "samples", "ms", "time over `jit`'s"], rows)


SECTIONS = (
    batches,
    stream,
    lattices,
    gradients,
    policies,
    fused,
    long_gradient,
    peers,
    windows,
    family,
    scaling,
    parallel,
    targets,
    histories,
    horizons,
    smoothing,
    outputs,
    ridge,
    steps,
    latency,
)

if __name__ == "__main__":
    names = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(names))
    chosen = parser.parse_args().sections or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(
        f"Device: {jax.devices()[0].device_kind}. Host: {platform.machine()}, {os.cpu_count()} "
        f"cores, kernels for {rls.native_instruction_set()}. JAX {jax.__version__}.\n"
    )
    for name in chosen:
        names[name]()
