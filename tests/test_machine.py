import os

import jax
import numpy as np
import pytest

import rls_jax as rls
from rls_jax import _machine

from .oracles import assert_close, system


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Lays out control groups, on a machine of 64 cores."""
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return _machine.cores.__wrapped__(), _machine.memory.__wrapped__()

    return lay_out


def test_the_tightest_group_sets_the_limit(groups):
    files = {"own": "0::/pod/job\n", "pod/job/cpu.max": "max 100000", "pod/job/memory.max": "9000"}
    files |= {"pod/cpu.max": "250000 100000", "pod/memory.max": "max", "memory.max": "7000"}
    assert groups(files) == (3, 7000)


def test_the_first_version_of_groups_counts_too(groups):
    files = {"own": "4:memory:/host/path\n3:cpu,cpuacct:/a\n", "memory/memory.limit_in_bytes": "50"}
    files |= {"cpu/a/cpu.cfs_quota_us": "50000", "cpu/a/cpu.cfs_period_us": "100000"}
    files |= {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}
    assert groups(files) == (1, 50)


def test_without_groups_the_affinity_counts(groups):
    assert groups({})[0] == 64


@pytest.mark.sharding
@pytest.mark.parametrize(
    ("channels", "place", "moved"),
    [(1, np.array, True), (600, np.array, False), (1, jax.numpy.array, False)],
)
def test_a_lone_stream_goes_to_the_cpu_beside_an_accelerator(monkeypatch, channels, place, moved):
    f = rls.RLS(taps=12)
    x, d = system(f, 8, channels=(channels,))
    expected = rls.run(f, x, d).error
    # The first device plays the accelerator.
    cpu = jax.devices("cpu")[1]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda backend: [cpu])
    outs = list(rls.stream(f, place(x), place(d), block=5))
    assert jax.config.jax_default_device is None
    assert [out.error.devices() == {cpu} for out in outs] == [moved] * 2
    assert_close(np.hstack([out.error for out in outs]), expected)
