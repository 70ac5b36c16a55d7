"""Asks Triton's driver what a GPU is."""

import torch
import triton

from klpm.kernels.gpu.tiles import Gpu
from klpm.kernels.interface import UnsupportedError


def describe(device: torch.device) -> Gpu:
    try:
        # Triton builds its driver here, which takes a C compiler and Python's headers.
        driver = triton.runtime.driver.active
        with torch.cuda.device(device):
            target = driver.get_current_target()
            limits = driver.utils.get_device_properties(driver.get_current_device())
    except Exception as error:
        raise UnsupportedError(f"Triton cannot use {device}: {error}") from error
    processors, shared_bytes = limits["multiprocessor_count"], limits["max_shared_mem"]
    return Gpu(target.backend, target.arch, target.warp_size, processors, shared_bytes)
