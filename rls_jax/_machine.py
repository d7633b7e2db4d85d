"""The devices, cores and memory of this process, which in a container are not the host's."""

import contextlib
import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def computes_on_cpu() -> bool:
    """Whether JAX puts a computation there, unless its data are elsewhere."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def computes_on_cuda() -> bool:
    return not computes_on_cpu() and "cuda" in _default_device().client.platform_version.lower()


def is_on_cpu(array: jax.Array) -> bool:
    return all(device.platform == "cpu" for device in array.devices())


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_memory() -> float | None:
    """The bytes that JAX may take on its default device, if that says so. A CPU does not."""
    return (_default_device().memory_stats() or {}).get("bytes_limit")


def preferring_cpu() -> contextlib.AbstractContextManager:
    """Makes the CPU the default device, unless the user has chosen one or has ruled it out."""
    if computes_on_cpu() or jax.config.jax_default_device:  # type: ignore[attr-defined]
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


@functools.cache
def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [
        *_limits("", "cpu.max"),
        *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min([allowed or 1, *(math.ceil(quota / period) for quota, period in quotas)])


@functools.cache
def memory() -> float:
    """In bytes."""
    try:
        installed = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError):  # Windows has no sysconf.
        installed = 64e9
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([installed, *(limit for (limit,) in limits)])


def address_space() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` still leave. XLA hangs if it runs out of them."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    for kind, field in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            used = re.search(rf"{field}:\s*(\d+)", _read(Path("/proc/self/status")))
            # In coarse steps, so that checks which were remembered under one limit still hold.
            left = min(left, max(limit - 1024 * int(used[1] if used else 0), 0) // 2**24 * 2**24)
    return left


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group around the process that sets a limit.

    The controller is named for version 1 of control groups, and is empty for version 2.
    """
    for line in _read(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for group in own, *own.parents:
            texts = [_read(_GROUPS / controller / group / name).split() for name in names]
            words = [word for text in texts for word in text]
            if all(texts) and all(word.isdigit() for word in words):  # No limit is "max" or -1.
                yield [int(word) for word in words]


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
