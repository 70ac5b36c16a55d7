"""What this process is given: memory and cores, inside a container too, and a rank. No torch."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil
from msgspec import Struct

_FILESYSTEM_ROOT = Path("/")
# Limit, usage, and the line of memory.stat that counts reclaimable file pages: cgroup v2, then v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


class Place(Struct, frozen=True):
    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    """Ranks on this machine."""


def torchrun_place() -> Place | None:
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    names = "RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE"
    return Place(*(int(os.environ[name]) for name in names))


def available_memory(root: Path = _FILESYSTEM_ROOT) -> int:
    available = psutil.virtual_memory().available
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        available = min(available, cap - psutil.Process().memory_info().vms)
    for folder in _cgroups(root, "memory"):
        for limit_file, usage_file, reclaimable in _MEMORY_FILES:
            limit, usage = _words(folder / limit_file), _words(folder / usage_file)
            if limit and usage and limit != ["max"]:
                words = _words(folder / "memory.stat")
                stat = dict(zip(words[::2], words[1::2], strict=False))
                used = int(usage[0]) - int(stat.get(reclaimable, 0))
                available = min(available, int(limit[0]) - used)
    return max(available, 0)


def available_cores(root: Path = _FILESYSTEM_ROOT) -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for folder in _cgroups(root, "cpu"):
        share = _words(folder / "cpu.max")
        share = share or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(share) == 2 and share[0].isdigit():
            cores = min(cores, math.ceil(int(share[0]) / int(share[1])))
    return cores


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """This process's groups and all above them, since any of those can set the limit."""
    for line in _words(root / "proc/self/cgroup"):
        _, controllers, group = (*line.split(":", 2), "", "")[:3]
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            own = Path(group.lstrip("/"))
            yield from (mount / folder for folder in (own, *own.parents))


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
