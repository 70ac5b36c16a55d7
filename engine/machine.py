"""Finds this process's memory, cores, GPUs and rank, within a container's limits. No torch."""

import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil
from msgspec import Struct

_FILESYSTEM_ROOT = Path("/")
_NVIDIA_VENDOR = "0x10de"
_DISPLAY_CLASS = "0x03"
"""The start of a GPU's PCI class, whether or not it has a video output."""


class _MemoryFiles(NamedTuple):
    """The names under which one version of cgroups reports memory."""

    limit: str
    usage: str
    reclaimable: str
    """The line of memory.stat that counts file pages which can be given back."""


_CGROUP_V2 = _MemoryFiles(limit="memory.max", usage="memory.current", reclaimable="inactive_file")
_CGROUP_V1 = _MemoryFiles(
    limit="memory.limit_in_bytes", usage="memory.usage_in_bytes", reclaimable="total_inactive_file"
)


class Place(Struct, frozen=True):
    """This process's rank among those that share a model, overall and on its machine."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    """Ranks on this machine."""


def torchrun_place() -> Place | None:
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    return Place(
        rank=int(os.environ["RANK"]),
        size=int(os.environ["WORLD_SIZE"]),
        local_rank=int(os.environ["LOCAL_RANK"]),
        local_size=int(os.environ["LOCAL_WORLD_SIZE"]),
    )


def available_memory(root: Path = _FILESYSTEM_ROOT) -> int:
    available = psutil.virtual_memory().available
    address_space, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        available = min(available, address_space - psutil.Process().memory_info().vms)
    for folder in _cgroups(root, "memory"):
        for files in (_CGROUP_V2, _CGROUP_V1):
            limit, usage = _words(folder / files.limit), _words(folder / files.usage)
            if limit and usage and limit != ["max"]:
                words = _words(folder / "memory.stat")  # A name and a number on each line.
                stat = dict(zip(words[::2], words[1::2], strict=False))
                used = int(usage[0]) - int(stat.get(files.reclaimable, 0))
                available = min(available, int(limit[0]) - used)
    return max(available, 0)


def available_cores(root: Path = _FILESYSTEM_ROOT) -> int:
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    for folder in _cgroups(root, "cpu"):
        words = _words(folder / "cpu.max")
        if not words:  # Version 1 has the same two numbers in two files.
            words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2:
            quota, period = words
            if quota.isdigit():  # "max" and -1 mean that there is no limit.
                cores = min(cores, math.ceil(int(quota) / int(period)))
    return cores


def nvidia_driver(root: Path = _FILESYSTEM_ROOT) -> str | None:
    """The version of the kernel module that is loaded, such as 580.65.06."""
    for word in _words(root / "proc/driver/nvidia/version"):
        if re.fullmatch(r"\d{3,}(\.\d+)+", word):
            return word
    return None


def has_nvidia_gpu(root: Path = _FILESYSTEM_ROOT) -> bool:
    """Looks for one on the PCI bus, so that it is found even without a driver."""
    for device in root.glob("sys/bus/pci/devices/*"):
        is_gpu = "".join(_words(device / "class")).startswith(_DISPLAY_CLASS)
        if is_gpu and _words(device / "vendor") == [_NVIDIA_VENDOR]:
            return True
    return False


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yields this process's cgroups and their ancestors, since any of those can set the limit."""
    for line in _words(root / "proc/self/cgroup"):
        # A line is "id:controllers:group". Version 2 has one hierarchy, and names no controllers.
        _id, _, rest = line.partition(":")
        controllers, _, group = rest.partition(":")
        if not controllers:
            mount = root / "sys/fs/cgroup"
        elif controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / controller
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield mount / folder


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
