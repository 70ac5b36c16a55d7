"""Says why torch cannot use a machine's NVIDIA GPUs, and what to install."""

import os
import re
from collections.abc import Iterable
from types import MappingProxyType

import torch

from klpm.engine import machine

_OLDEST_DRIVERS = MappingProxyType({12: 525, 13: 580})
"""The oldest driver that each major version of CUDA runs on."""


def why_gpus_are_unusable(indices: Iterable[int]) -> str | None:
    """Returns the cause, or None if torch can use these GPUs, or they are absent or hidden."""
    if not torch.cuda.is_available():
        return _why_torch_sees_none()
    if torch.version.cuda is None:
        return None  # ROCm names its architectures in another way.
    try:
        for index in indices:
            if index < torch.cuda.device_count() and (reason := _why_torch_has_no_code(index)):
                return reason
    except RuntimeError as error:  # torch can be told to count GPUs without starting CUDA.
        return _why_torch_sees_none() or _first_line(error)
    return None


def _why_torch_sees_none() -> str | None:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    driver = machine.nvidia_driver()
    if driver is None and not machine.has_nvidia_gpu():
        return None
    cuda = torch.version.cuda
    if cuda is None:
        return f"torch {torch.__version__} was built without CUDA; install a CUDA build of torch"
    oldest = _OLDEST_DRIVERS.get(_major(cuda))
    wanted = f"NVIDIA driver {oldest} or later" if oldest else f"an NVIDIA driver for CUDA {cuda}"
    if driver is None:
        return f"no NVIDIA driver is loaded; install {wanted}"
    if oldest and _major(driver) < oldest:
        return (
            f"the driver is {driver}, which is too old for torch's CUDA {cuda}; install {wanted}, "
            "or a build of torch for an older CUDA"
        )
    try:
        torch.cuda.init()  # Unlike is_available, it raises CUDA's own error.
    except RuntimeError as error:
        return (
            f"CUDA does not start with driver {driver} ({_first_line(error)}); check nvidia-smi "
            "and CUDA_VISIBLE_DEVICES, and give a container its GPUs, as with docker's --gpus all"
        )
    return None


def _why_torch_has_no_code(index: int) -> str | None:
    """Machine code (sm) runs within its major version, and PTX (compute) on all later GPUs."""
    major, minor = torch.cuda.get_device_capability(index)
    arch = 10 * major + minor
    builds = re.findall(r"(sm|compute)_(\d+)", " ".join(torch.cuda.get_arch_list()))
    if not builds:
        return None
    for kind, number in builds:
        if int(number) <= arch and (kind == "compute" or int(number) // 10 == major):
            return None
    is_older = all(arch < int(number) for _kind, number in builds)
    wanted = "an older CUDA, such as 12.6" if is_older else "a newer CUDA"
    return (
        f"GPU {index} is sm_{arch}, for which torch's CUDA {torch.version.cuda} build has no code; "
        f"install a build of torch for {wanted}"
    )


def _major(version: str) -> int:
    return int(version.partition(".")[0])


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
