"""On a machine with an NVIDIA GPU: is everything right there, and how fast is it?

    python experiments/gpu.py

It runs from a checkout with no build, and fails if a result differs from the CPU's reference. With
no GPU, or with --small, it does the same at small sizes. Name sections to run only those.
"""

import argparse
import concurrent.futures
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


def check(pool, small):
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


def compile_seconds(program):
    """With a first call, in which the driver translates a kernel's PTX."""
    arguments = jax.device_put(program.arguments())
    return once(lambda: program.compile()(*arguments))[0]


def race(pool, rows, small):
    """For each row of programs, their best times in turns, and how long each took to compile."""
    if small:
        rows = [[p._replace(channels=min(p.channels, 8), samples=256) for p in row] for row in rows]
    # The pool compiles them side by side into the cache, and is idle while they are timed.
    programs = list(dict.fromkeys(itertools.chain(*rows)))
    compiling = dict(zip(programs, pool.map(compile_seconds, programs), strict=True))
    for row in rows:
        arguments = jax.device_put(row[0].arguments())
        calls, times = [program.compile() for program in row], [[] for _ in row]
        for _, (call, seen) in itertools.product(range(8), zip(calls, times, strict=True)):
            if len(seen) < 2 or sum(seen) < 0.5:
                seen.append(once(lambda call=call, a=arguments: call(*a))[0])
        yield row[0], [min(seen[1:]) for seen in times], [compiling[program] for program in row]


def compare(pool, small, cases, backends):
    """Each against the last of the back ends."""
    rows = [
        [Program(*case, backend, gradient) for backend in backends]
        for case in cases
        for gradient in (False, True)
    ]
    table = [
        [
            f"{p.name}, {p.taps} taps",
            f"{p.channels} × {p.samples}",
            "gradient" if p.gradient else "run",
            *(f"{1e3 * seconds:.3g}" for seconds in times),
            f"{times[-1] / times[0]:.3g}×",
            "; ".join(f"{seconds:.0f}" for seconds in compiling),
        ]
        for p, times, compiling in race(pool, rows, small)
    ]
    columns = [f"{backend}, ms" for backend in backends]
    ratio = f"{backends[0]} vs {backends[-1]}"
    print_table(["", "channels × samples", "", *columns, ratio, "first call, s"], table)


def batches(pool, small):
    cases = [("RLS", 16, channels, 4096) for channels in (1, 256, 4096)]
    cases += [("RLS", 16, 65536, 512), ("RLS", 4, 4096, 4096), ("RLS", 32, 4096, 1024)]
    compare(pool, small, cases[:1] if small else cases, ["fused", "scan", "textbook"])


def others(pool, small):
    taps = {"NeuralForgetting": 8, "RecurrentForgetting": 8, "FortescueForgetting": 8}
    taps |= {"GradientForgetting": 8, "LatticeRLS": 32, "HuberRLS": 16, "Kalman": 4, "RidgeRLS": 8}
    cases = [(name, n, 4096, 1024) for name, n in taps.items()]
    compare(pool, small, cases[:1] if small else cases, ["fused", "scan"])


def streams(pool, small):
    cases = [("RLS", 16, 1, 2**18), ("RLS", 16, 16, 2**14)]
    compare(pool, small, cases[:1] if small else cases, ["parallel", "fused"])


if __name__ == "__main__":
    sections = {section.__name__: section for section in (check, batches, others, streams)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--small", action="store_true", default=jax.default_backend() == "cpu")
    options, start = parser.parse_args(), time.perf_counter()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    print(f"Device: {jax.devices()[0].device_kind}. JAX {jax.__version__}, float32.\n")
    with tempfile.TemporaryDirectory() as cache:
        start_process(cache)
        workers, context = min(os.cpu_count(), 16), multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(
            workers, context, start_process, [cache]
        ) as pool:
            for name in options.sections or sections:
                sections[name](pool, options.small)
                print(f"That was `{name}`, after {time.perf_counter() - start:.0f} s.\n")
