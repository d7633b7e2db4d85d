"""On a machine with an NVIDIA GPU: is everything right there, and how fast is it?

    python experiments/gpu.py

It runs from a checkout with no build, and fails if a result differs from the CPU's reference. With
no GPU, or with --small, it does the same at small sizes. Name sections to run only those.
"""

import argparse
import concurrent.futures
import functools
import itertools
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Several processes share the GPU.
sys.path.append(str(Path(__file__).parents[1]))

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import print_table
from own_filters import DecisionFeedback, HuberRLS
from textbook import textbook_scan
from timing import once

import rls_jax as rls

SETTING = {"forgetting": 0.999, "regularization": 1.0}
# A start with a prior is well conditioned, so that float32 can agree with float64 this closely.
TOLERANCE = 2e-3


def with_policy(policy):
    return lambda n: rls.RLS(taps=n, forgetting=policy(), regularization=1.0)


def at_setting(kind):
    return lambda n: kind(taps=n, **SETTING)


SHIPPED = rls.RLS, rls.LatticeRLS, rls.RidgeRLS, rls.ConventionalRLS
SHIPPED += rls.PosterioriLatticeRLS, rls.NormalizedLatticeRLS
FILTERS = {kind.__name__: at_setting(kind) for kind in SHIPPED} | {
    "NeuralForgetting": with_policy(lambda: rls.NeuralForgetting(jax.random.key(0))),
    "RecurrentForgetting": with_policy(lambda: rls.RecurrentForgetting(jax.random.key(0))),
    "FortescueForgetting": with_policy(lambda: rls.FortescueForgetting(information=30.0)),
    "GradientForgetting": with_policy(rls.GradientForgetting),
    "PerWeight": lambda n: with_policy(lambda: rls.PerWeight(np.linspace(0.9, 1, n)))(n),
    "Kalman": lambda n: rls.Kalman(taps=n, initial_variance=1.0, gaps="elapse"),
    "LMS": lambda n: rls.LMS(taps=n),
    "NLMS": lambda n: rls.NLMS(taps=n, regularization=1.0),
    "SlidingWindowRLS": lambda n: rls.SlidingWindowRLS(taps=n, window=160, regularization=1.0),
    "KernelRLS": lambda n: rls.KernelRLS(taps=n, budget=70, lengthscale=2.0, noise=0.1),
    "HuberRLS": lambda n: HuberRLS(taps=n),
    "DecisionFeedback": lambda n: DecisionFeedback(taps=n - 1, inner=rls.RLS(inputs=n, **SETTING)),
}
TOO_LARGE_TO_FUSE = "SlidingWindowRLS", "KernelRLS"

# A case is a filter, its taps, channels and samples, and the back ends.
FEW, MANY = ("fused", "parallel", "scan", "textbook"), ("fused", "scan", "textbook")
OTHERS = {"NeuralForgetting": 8, "RecurrentForgetting": 8, "FortescueForgetting": 8}
OTHERS |= {"GradientForgetting": 8, "LatticeRLS": 32, "HuberRLS": 16, "Kalman": 4, "RidgeRLS": 8}
TIMINGS = {
    "rls": [
        ("RLS", 16, 1, 16384, FEW),
        ("RLS", 16, 256, 4096, FEW),
        ("RLS", 16, 4096, 1024, MANY),
        ("RLS", 16, 16384, 1024, MANY),
        ("RLS", 16, 65536, 256, MANY),
        ("RLS", 4, 4096, 1024, MANY),
    ],
    "others": [(name, taps, 4096, 1024, ("fused", "scan")) for name, taps in OTHERS.items()],
}


class Program(NamedTuple):
    name: str
    taps: int
    channels: int
    samples: int
    backend: str  # Or "textbook".
    gradient: bool  # For all the filter's hyperparameters. Otherwise it gives the errors.

    def arguments(self):
        shape = self.channels, self.samples
        x, noise = jax.random.normal(jax.random.key(1), (2, *shape), jnp.float32)
        return FILTERS[self.name](self.taps), x, 0.5 * x + 0.1 * noise

    def compile(self):
        def errors(f, x, d):
            if self.backend == "textbook":
                return textbook_scan(x, d, self.taps, f.forgetting, 1.0)
            return rls.run(f, x, d, backend=self.backend).error

        function = jax.grad(lambda *a: jnp.mean(errors(*a) ** 2)) if self.gradient else errors
        return jax.jit(function).lower(*jax.eval_shape(self.arguments)).compile()


def start_process(cache):
    warnings.filterwarnings("ignore", "rls_jax gives the same results")  # There may be no build.
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def deviations(name, backends):
    """From the CPU's reference in float64: the results, and the gradients for all arguments."""
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 37, 64))  # A warp and a part of one.
    x = x + 1j * rng.standard_normal(x.shape) if name == "DecisionFeedback" else x
    d = 0.5 * x + 0.1 * noise
    d[3, 20] = np.nan
    given = FILTERS[name](4), x, d

    def evaluate(backend, real):
        def loss(arguments):
            out = rls.run(*arguments, backend=backend)
            signals = out.prediction, out.error, out.posterior_error, out.variance
            return jnp.nansum(abs(jnp.nan_to_num(out.error)) ** 2), (signals, out.status)

        def cast(a):
            return np.asarray(a, np.result_type(real, 1j) if np.iscomplexobj(a) else real)

        gradient, (signals, status) = eqx.filter_jit(jax.grad(loss, has_aux=True))(
            jax.tree.map(cast, given)
        )
        assert not status.any()
        joined = np.concatenate([np.ravel(a) for a in jax.tree.leaves(gradient[0])])
        return jax.device_get((signals, (joined, *gradient[1:])))

    def distance(found, expected):
        if not np.array_equal(np.isfinite(found), np.isfinite(expected)):
            return np.inf
        found, expected = np.nan_to_num(found), np.nan_to_num(expected)
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64():
        expected = evaluate("reference", np.float64)
    return {
        backend: [
            np.max(list(map(distance, *pair)))
            for pair in zip(evaluate(backend, np.float32), expected, strict=True)
        ]
        for backend in backends
    }


def check(pool):
    backends = {
        name: ["scan"] if name in TOO_LARGE_TO_FUSE else ["fused", "scan"] for name in FILTERS
    }
    backends["RLS"].append("parallel")
    rows, worst = [], 0
    for name, found in zip(FILTERS, pool.map(deviations, FILTERS, backends.values()), strict=True):
        cells = ["{:.0e}; {:.0e}".format(*found[b]) if b in found else "" for b in backends["RLS"]]
        rows.append([name, *cells])
        worst = np.max(list(found.values()), initial=worst)
    print_table(["relative error of results; of gradients", *backends["RLS"]], rows)
    if not worst <= TOLERANCE:
        raise SystemExit(f"A result is off by {worst:.1e}.")


def rows_of(cases, small):
    """For each case and for its gradient, the programs that compete."""
    if small:
        cases = [(*cases[0][:2], 8, 256, cases[0][-1])]
    return [
        [Program(*case, backend, gradient) for backend in backends]
        for *case, backends in cases
        for gradient in (False, True)
    ]


def compile_seconds(program):
    """A fused kernel is compiled only at its first call, by the driver."""
    seconds, call = once(program.compile)
    if program.backend in ("fused", "parallel"):
        arguments = jax.device_put(program.arguments())
        seconds += once(lambda: call(*arguments))[0]
    return seconds


def best_times(row):
    """In turns, for those programs that fit into the device's memory."""
    room = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    arguments, calls = jax.device_put(row[0].arguments()), {p.backend: p.compile() for p in row}
    times = {b: [] for b in calls if calls[b].memory_analysis().temp_size_in_bytes < room / 2}
    for _, (backend, seen) in itertools.product(range(8), times.items()):
        if len(seen) < 2 or sum(seen) < 0.5:
            seen.append(once(functools.partial(calls[backend], *arguments))[0])
    return {backend: min(seen[1:]) for backend, seen in times.items()}


def compare(rows, compiling):
    """The ratio is that of the last back end's time to the best of the others."""
    backends, table = [program.backend for program in rows[0]], []
    for row in rows:
        p, times = row[0], best_times(row)
        baseline = times.get(backends[-1], np.nan)
        table.append(
            [
                f"{p.name}, {p.taps} taps",
                f"{p.channels:,} × {p.samples:,}",
                "gradient" if p.gradient else "run",
                *(f"{1e3 * times[b]:.3g}" if b in times else "" for b in backends),
                f"{baseline / min(times.get(b, np.inf) for b in backends[:-1]):.1f}×",
                "; ".join(f"{compiling[program]:.0f}" for program in row),
            ]
        )
    columns = [*(f"{backend}, ms" for backend in backends), f"best vs {backends[-1]}"]
    print_table(["", "channels × samples", "", *columns, "compiling, s"], table)


if __name__ == "__main__":
    sections = ["check", *TIMINGS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--small", action="store_true", default=jax.default_backend() == "cpu")
    options, start = parser.parse_args(), time.perf_counter()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    sections = options.sections or sections
    tables = [rows_of(TIMINGS[name], options.small) for name in sections if name in TIMINGS]
    # Those that take longest to compile begin first.
    programs = [program for rows in tables for row in rows for program in row]
    programs.sort(key=lambda p: (not p.gradient, p.backend != "scan", -p.samples))
    print(f"Device: {jax.devices()[0].device_kind}. JAX {jax.__version__}, float32.\n")
    with tempfile.TemporaryDirectory() as cache:
        start_process(cache)
        workers, context = min(os.cpu_count(), 16), multiprocessing.get_context("spawn")
        # The pool compiles into the cache, and has ended when the timing begins.
        with concurrent.futures.ProcessPoolExecutor(
            workers, context, start_process, [cache]
        ) as pool:
            seconds = pool.map(compile_seconds, programs)
            if "check" in sections:
                check(pool)
            compiling = dict(zip(programs, seconds, strict=True))
        for rows in tables:
            compare(rows, compiling)
    print(f"That took {time.perf_counter() - start:.0f} s.")
