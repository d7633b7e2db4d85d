"""Launches and planned memory on an NVIDIA A100, from XLA's own compiler. No GPU is needed.

    pip install . jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12

JAX must have the plugin's version. The script fails if a figure is above its limit. Nothing is
run, so nothing here is a time.
"""

import concurrent.futures
import functools
import importlib.resources
import itertools
import os
import re
import subprocess
import tempfile
from pathlib import Path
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
ARCHITECTURES = "sm_80", "sm_90"
LAUNCHING = {"fusion", "copy", "custom-call", "triangular-solve", "sort"}


def error(f, x, d, backend):
    return rls.run(f, x, d, backend=backend).error


def gradient(f, x, d, backend):
    return jax.grad(lambda f: (error(f, x, d, backend) ** 2).mean())(f)


def gradient_with_data(f, x, d, backend):
    return jax.grad(lambda *a: (error(*a, backend) ** 2).mean(), (0, 1, 2))(f, x, d)


def evidence_gradient(f, x, d, backend):
    return jax.grad(lambda f: rls.log_evidence(f, x, d, backend=backend).sum())(f)


def layer_gradient(f, x, d, backend):
    def loss(f, x, d):
        return (rls.run(f, x, d, query=x + 1, backend=backend).query_prediction ** 2).mean()

    return jax.grad(loss, (0, 1, 2))(f, x, d)


class Case(NamedTuple):
    function: object
    filter: rls.Filter
    shape: tuple
    backend: str
    most_launches: float  # A sample.
    most_gigabytes: float
    most_loops: int  # A gradient that ran the forward pass once more would have more.


def fused_cases():
    key, prior = jax.random.key(0), {"regularization": 1.0}
    policies = rls.FortescueForgetting(information=1.0), rls.GradientForgetting()
    policies += rls.NeuralForgetting(key), rls.RecurrentForgetting(key)
    filters = [rls.RLS(taps=8, forgetting=policy) for policy in policies]
    filters += rls.RLS(taps=16, **prior), rls.LatticeRLS(taps=32)
    for f, function in itertools.product(filters, (error, gradient_with_data)):
        yield Case(function, f, (4096, 4096), "fused", 0.05, 2, 0)


CASES = [
    *fused_cases(),
    Case(gradient, rls.RLS(taps=16), (4096, 4096), "auto", 0.05, 2, 0),
    Case(error, rls.RLS(taps=32), (4096, 4096), "auto", 3.5, 1, 4),
    Case(error, rls.LatticeRLS(taps=64), (4096, 4096), "auto", 6, 1, 2),
    Case(gradient, rls.LatticeRLS(taps=64), (4096, 4096), "auto", 30, 8, 5),
    Case(evidence_gradient, rls.RLS(taps=64), (64, 480_000), "auto", 20, 8, 11),
    Case(error, rls.RLS(taps=16), (1, 480_000), "auto", 0.1, 1, 9),
    Case(evidence_gradient, rls.RLS(taps=16), (1, 480_000), "auto", 0.5, 8, 27),
    Case(gradient, rls.RLS(inputs=16, outputs=256), (8, 8192), "auto", 20, 1, 11),
    Case(layer_gradient, rls.RidgeRLS(inputs=64, outputs=64), (256, 2048), "auto", 8, 8, 6),
]


def compile_for_a100(case):
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "device"), jax.P())
    f = case.filter
    columns = [[n] if n else [] for n in (f.inputs, getattr(f, "outputs", None))]
    like = f, *(jax.ShapeDtypeStruct((*case.shape, *n), np.float32) for n in columns)
    arguments = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, np.float32, sharding=sharding), like
    )
    function = functools.partial(case.function, backend=case.backend)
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
            # The one loop without a count is the guard of `RidgeRLS`, which seldom turns.
            trips = int(n[1]) if (n := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)) else 0
            return trips * of_computation(re.search(r"body=%([\w.-]+)", rest)[1])
        if operation in ("call", "conditional"):
            called = set(re.findall(r"%([\w.-]+)", rest)) & set(computations)
            return max(map(of_computation, called))
        return operation in LAUNCHING

    def of_computation(name):
        return sum(of_instruction(*instruction) for instruction in computations[name])

    return of_computation(entry)


def assemble(ptx, architecture):
    """A thread's registers, and the bytes that it spills from them."""
    ptxas = importlib.resources.files("nvidia.cuda_nvcc") / "bin/ptxas"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={architecture}", "kernel.ptx"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    return "; ".join(re.search(rf"(\d+) {word}", said)[1] for word in ("registers", "bytes spill"))


def measure(case):
    """Its row of the table, which ends in whether it is within its limits."""
    program = compile_for_a100(case)
    text, f = program.as_text(), case.filter
    launches, loops = count_launches(text) / case.shape[1], text.count(" while(")
    gigabytes = program.memory_analysis().temp_size_in_bytes / 1e9
    within = 0 < launches <= case.most_launches and gigabytes <= case.most_gigabytes
    # Of a gradient's two kernels, the reverse pass is the larger.
    kernel = max(re.findall(r'kernel_data = "(.*?)"', text), key=len, default="")
    ptx = re.sub(r"\\([0-9A-F]{2})", lambda escape: chr(int(escape[1], 16)), kernel)
    threads = [assemble(ptx, name) if case.backend == "fused" else "" for name in ARCHITECTURES]
    policy = f", {type(f.forgetting).__name__}" * isinstance(f.forgetting, rls.ForgettingPolicy)
    work = f.name + policy, case.function.__name__.replace("_", " "), case.backend
    figures = " × ".join(map(str, case.shape)), f"{launches:.2g}", f"{gigabytes:.2f}", loops
    return [*work, *figures, *threads, within and loops <= case.most_loops]


if __name__ == "__main__":
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(measure, CASES))
    print(f"Compiled with JAX {jax.__version__}, float32.\n")
    header = (
        "filter",
        "program",
        "backend",
        "channels × samples",
        "launches a sample",
        "GB",
        "loops",
    )
    threads = [f"{name}: registers; spilled bytes" for name in ARCHITECTURES]
    print_table([*header, *threads, "within"], rows)
    failures = sum(not row[-1] for row in rows)
    raise SystemExit(failures and f"{failures} of these are above their limits.")
