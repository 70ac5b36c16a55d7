"""Finds this process's memory, cores, GPUs and rank, within a container's limits. No torch."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from msgspec import Struct

_FILESYSTEM_ROOT = Path("/")
_RUN_ID = "TORCHELASTIC_RUN_ID"
_NVIDIA_VENDOR = "0x10de"
_DISPLAY_CLASS = "0x03"
"""The start of a GPU's PCI class, whether or not it has a video output."""


class _MemoryFiles(NamedTuple):
    """The names under which one version of cgroups reports memory."""

    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]
    """The lines of memory.stat that count file pages, which can be given back."""


_CGROUP_V2 = _MemoryFiles(
    limits=("memory.max", "memory.high"),  # Above the second, the process is throttled.
    usage="memory.current",
    reclaimable=("inactive_file", "active_file"),
)
_CGROUP_V1 = _MemoryFiles(
    limits=("memory.limit_in_bytes",),
    usage="memory.usage_in_bytes",
    reclaimable=("total_inactive_file", "total_active_file"),
)


class Place(Struct, frozen=True):
    """This process's rank among those that share a model, overall and on its machine."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    """Ranks on this machine."""


def torchrun_place() -> Place | None:
    if _RUN_ID not in os.environ:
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
            settings = [word for name in files.limits for word in _words(folder / name)]
            limits = [int(word) for word in settings if word != "max"]
            if limits and (usage := _words(folder / files.usage)):
                words = _words(folder / "memory.stat")  # A name and a number on each line.
                stat = dict(zip(words[::2], words[1::2], strict=False))
                used = int(usage[0]) - sum(int(stat.get(name, 0)) for name in files.reclaimable)
                available = min(available, min(limits) - used)
    return max(available, 0)


def available_cores(root: Path = _FILESYSTEM_ROOT) -> int:
    """Counts the physical cores that can be busy all the time."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        siblings = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
        cpus = os.sched_getaffinity(0)
        cores = len({"".join(_words(root / siblings.format(cpu))) or cpu for cpu in cpus})
    for folder in _cgroups(root, "cpu"):
        words = _words(folder / "cpu.max")
        if not words:  # Version 1 has the same two numbers in two files.
            words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2:
            quota, period = words
            if quota.isdigit():  # "max" and -1 mean that there is no limit.
                cores = min(cores, max(1, int(quota) // int(period)))
    return cores


def requested_threads() -> int | None:
    """OMP_NUM_THREADS, unless it is the 1 that torchrun gives ranks whose user set none."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if first == "1" and torchrun_place():
        with suppress(psutil.Error):
            # The server's engine is a grandchild of torchrun, which has no place of its own.
            ancestors = (process.environ() for process in psutil.Process().parents())
            of_torchrun = next((each for each in ancestors if _RUN_ID not in each), None)
            if of_torchrun is not None and "OMP_NUM_THREADS" not in of_torchrun:
                return None
    return int(first) or None if first.isdecimal() else None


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


def is_surely_cpu(device: str) -> bool:
    """Whether this --device can only mean the CPU. If a GPU may be there, only torch knows."""
    are_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") == ""
    has_driver = any(map(os.path.exists, ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")))
    return device == "cpu" or (device == "auto" and (are_hidden or not has_driver))
