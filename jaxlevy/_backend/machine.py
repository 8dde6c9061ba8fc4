"""The cores, devices and memory that a simulation may use."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from .._core.arrays import default_device


def cores() -> int:
    """The number of cores that this process may use, by its affinity and its container's limit."""
    usable = getattr(os, "sched_getaffinity", None)
    count = len(usable(0)) if usable else os.cpu_count() or 1
    return math.ceil(min(count, cpu_quota()))


@functools.cache
def cpu_quota(root: str = "/") -> float:
    """The tightest limit, in cores, of this process's control groups and those above them."""
    groups, limits = {Path()}, [math.inf]
    with contextlib.suppress(OSError):
        for line in Path(root, "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    versions = {"": ["cpu.max"], "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}
    for group in groups:
        for mount, names in versions.items():
            # Without a limit, the quota is "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                files = (Path(root, "sys/fs/cgroup", mount, group, name) for name in names)
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                limits += [quota / period] * (quota > 0)
    return min(limits)


def devices_of(mesh: object) -> list[Any]:
    """The devices that will run the paths. It checks `mesh`."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}. Build one with "
            'jax.make_mesh((jax.device_count(),), ("paths",)).'
        )
    return [default_device()] if mesh is None else list(mesh.devices.flat)


def _memory(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return limit or math.inf


def check_output_fits(size: int, mesh: Mesh | None, remedy: str) -> None:
    """Refuse an output of `size` bytes that the devices cannot hold."""
    devices = devices_of(mesh)
    local = next((d for d in devices if d.process_index == jax.process_index()), devices[0])
    # The CPU devices of one process share its memory.
    pools = {device.process_index for device in devices} if local.platform == "cpu" else devices
    available = len(pools) * _memory(local)
    if size > available:
        raise ValueError(
            f"The output would take {size / 1e9:,.1f} GB, and memory holds {available / 1e9:,.1f} "
            f"GB. {remedy}"
        )
