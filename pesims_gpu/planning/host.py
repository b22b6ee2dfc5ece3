"""The cores and memory that this process may use, within the limits of its container or cluster job."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

import psutil

CGROUP_ROOT, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups(controller: str) -> list[Path]:
    """This process's control group and those above it, in either version of the hierarchy."""
    try:
        return _listed(OWN_CGROUPS.read_bytes(), CGROUP_ROOT, controller)
    except OSError:
        return []


@functools.lru_cache(maxsize=4)
def _listed(memberships: bytes, root: Path, controller: str) -> list[Path]:
    groups = []
    for _, controllers, name in (line.split(":", 2) for line in os.fsdecode(memberships).splitlines()):
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            groups += [root / controllers / each for each in (group, *group.parents)]
    return groups


def _numbers(group: Path, *names: str) -> list[int]:
    """The numbers in some files, or none if one is missing or says "max"."""
    try:
        return [int(word) for name in names for word in (group / name).read_bytes().split()]
    except (OSError, ValueError):
        return []


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if quota and quota[0] > 0:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def free_memory() -> int:
    free = int(psutil.virtual_memory().available)
    for group in _groups("memory"):
        figures = _numbers(group, "memory.max", "memory.current")
        figures = figures or _numbers(group, "memory.limit_in_bytes", "memory.usage_in_bytes")
        if figures and figures[0] - figures[1] < free:
            reclaimable = 0  # cached files count as used, but are dropped on demand
            with contextlib.suppress(OSError, ValueError):
                statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                reclaimable = sum(int(statistics.get(key, 0)) for key in ("inactive_file", "active_file"))
            free = min(free, figures[0] - figures[1] + reclaimable)
    return free
