"""Channels in several processes."""

import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ..oracles import assert_close

# JAX binds its collectives to the host's name. This runs a script with them on loopback instead.
ON_LOOPBACK = """
import functools, os, runpy, sys
from jaxlib import _jax
make = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
sys.argv.pop(0)
sys.path.insert(0, os.path.dirname(sys.argv[0]))
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("no_grpc_proxy", "127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).parents[2] / "experiments" / "cluster.py"

    def start(name, *options):
        command = [
            sys.executable,
            "-c",
            ON_LOOPBACK,
            script,
            "--channels=8",
            "--samples=400",
            f"--save={tmp_path / name}",
            *options,
        ]
        return subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    jobs = [
        start(f"{i}.npy", f"--coordinator={coordinator}", "--processes=2", f"--process={i}")
        for i in (0, 1)
    ]
    jobs.append(start("alone.npy"))
    try:
        for job in jobs:
            output = job.communicate(timeout=200)[0]
            assert job.returncode == 0, output
    finally:
        for job in jobs:
            job.kill()
    assert_close(np.load(tmp_path / "0.npy"), np.load(tmp_path / "alone.npy"), 1e-5)
