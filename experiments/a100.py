"""Launches and planned memory on an NVIDIA A100, from XLA's own compiler. No GPU is needed.

    pip install . jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12

JAX must have the plugin's version. The script fails if a figure is above its limit. Nothing is
run, so nothing here is a time.
"""

import concurrent.futures
import functools
import os
import re
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from common import print_table
from jax.experimental import topologies

import rls_jax as rls

# From NVIDIA's data sheet and its table of compute capability 8.0.
DEVICE = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
LAUNCHING = {"fusion", "copy", "custom-call", "triangular-solve", "sort"}


def error(kind, taps, forgetting, x, d):
    return rls.run(kind(taps=taps, forgetting=forgetting), x, d).error


def gradient(*arguments):
    return jax.grad(lambda *a: (error(*arguments[:2], *a) ** 2).mean())(*arguments[2:])


def evidence_gradient(kind, taps, forgetting, x, d):
    def evidence(forgetting):
        return rls.log_evidence(kind(taps=taps, forgetting=forgetting), x, d).sum()

    return jax.grad(evidence)(forgetting)


def layer_gradient(kind, taps, forgetting, x, d):
    def loss(forgetting, x, d):
        keys, values = (a[..., None] * np.arange(taps, dtype=np.float32) for a in (x, d))
        f = kind(inputs=taps, outputs=taps, forgetting=forgetting)
        return (rls.run(f, keys, values, query=keys + 1).query_prediction ** 2).mean()

    return jax.grad(loss, (0, 1, 2))(forgetting, x, d)


class Case(NamedTuple):
    function: object
    kind: type
    taps: int
    shape: tuple
    most_launches: float  # A sample.
    most_gigabytes: float
    most_loops: int  # A gradient that ran the forward pass once more would have more.


CASES = [
    Case(gradient, rls.RLS, 16, (4096, 4096), 20, 8, 11),
    Case(evidence_gradient, rls.RLS, 64, (64, 480_000), 20, 8, 11),
    Case(gradient, rls.LatticeRLS, 64, (4096, 4096), 30, 8, 5),
    Case(error, rls.RLS, 16, (4096, 4096), 3.5, 1, 4),
    Case(error, rls.LatticeRLS, 64, (4096, 4096), 6, 1, 2),
    Case(error, rls.RLS, 16, (1, 480_000), 0.1, 1, 9),
    Case(evidence_gradient, rls.RLS, 16, (1, 480_000), 0.5, 8, 27),
    Case(layer_gradient, rls.RidgeRLS, 64, (256, 2048), 8, 8, 3),
]


def compile_for_a100(case):
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "device"), jax.P())
    shapes = (), case.shape, case.shape
    arguments = [jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding) for shape in shapes]
    function = functools.partial(case.function, case.kind, case.taps)
    return jax.jit(function).lower(*arguments).compile()


def count_launches(text):
    """Those of a whole run. A loop counts by its trips, and a conditional by its worst branch."""
    computations, entry = {}, None
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            lines = computations[header[2]] = []
            entry = header[2] if header[1] else entry
        elif instruction := re.match(r" +(?:ROOT )?%\S+ = .*? ([a-z-]+)\((.*)", line):
            lines.append(instruction.groups())

    def of_instruction(operation, rest):
        if operation == "while":
            trips = int(re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)[1])
            return trips * of_computation(re.search(r"body=%([\w.-]+)", rest)[1])
        if operation in ("call", "conditional"):
            called = set(re.findall(r"%([\w.-]+)", rest)) & set(computations)
            return max(map(of_computation, called))
        return operation in LAUNCHING

    def of_computation(name):
        return sum(of_instruction(*instruction) for instruction in computations[name])

    return of_computation(entry)


def measure(case):
    program = compile_for_a100(case)
    text = program.as_text()
    launches = count_launches(text) / case.shape[1]
    return launches, program.memory_analysis().temp_size_in_bytes / 1e9, text.count(" while(")


if __name__ == "__main__":
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        figures = list(pool.map(measure, CASES))
    rows, failures = [], 0
    for case, (launches, gigabytes, loops) in zip(CASES, figures, strict=True):
        within = 0 < launches <= case.most_launches and gigabytes <= case.most_gigabytes
        within &= loops <= case.most_loops
        failures += not within
        work = (
            f"{case.kind.__name__}, {case.taps} weights",
            case.function.__name__.replace("_", " "),
        )
        size = " × ".join(map(str, case.shape))
        rows.append([*work, size, f"{launches:.3g}", f"{gigabytes:.2f}", loops, within])
    print(f"Compiled with JAX {jax.__version__}, float32.\n")
    header = "filter", "program", "channels × samples", "launches a sample", "GB", "loops", "within"
    print_table(header, rows)
    raise SystemExit(failures and f"{failures} of these are above their limits.")
