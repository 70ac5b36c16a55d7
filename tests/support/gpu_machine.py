"""A machine with an NVIDIA GPU, as torch and the kernel's files show it. Nothing can run on it."""

from functools import partial

import torch

from klpm.engine import machine

CUDA_13_BUILDS = ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]


def mock_gpu_machine(patch, root, *, driver, cuda="13.0", starts=False, capability=(8, 0)):
    """Unless CUDA `starts`, torch counts the GPU, as it does through NVML, but cannot use it."""
    card = root / "sys/bus/pci/devices/0000:00:1e.0"
    card.mkdir(parents=True)
    (card / "vendor").write_text("0x10de\n")
    (card / "class").write_text("0x030200\n")
    if driver:
        (root / "proc/driver/nvidia").mkdir(parents=True)
        (root / "proc/driver/nvidia/version").write_text(
            f"NVRM version: NVIDIA UNIX x86_64 Kernel Module  {driver}  Tue Mar  5 22:23:56 2024\n"
            "GCC version:  gcc version 12.3.0\n"
        )
    for name in ("nvidia_driver", "has_nvidia_gpu"):
        patch.setattr(machine, name, partial(getattr(machine, name), root))

    def start():
        if not starts:
            raise RuntimeError("CUDA driver initialization failed\nand a second line")

    patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    patch.setattr(torch.version, "cuda", cuda)
    patch.setattr(torch.cuda, "is_available", lambda: starts)
    patch.setattr(torch.cuda, "device_count", lambda: 1)
    patch.setattr(torch.cuda, "init", start)
    patch.setattr(torch.cuda, "_lazy_init", start)
    patch.setattr(torch.cuda, "set_device", lambda device: start())
    patch.setattr(torch.cuda, "get_device_capability", lambda index: capability)
    patch.setattr(torch.cuda, "get_arch_list", lambda: CUDA_13_BUILDS)
