"""Chooses the backend. Private: may change in any release."""

import logging

from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.interface import Backend, KernelConfig, UnsupportedError
from klpm.kernels.reference import ReferenceBackend

logger = logging.getLogger("klpm")


def select_backend(name: str, config: KernelConfig) -> Backend:
    """Only `auto` falls back. On a CPU, `triton` runs in the interpreter."""
    if name == "reference":
        return ReferenceBackend(config)
    try:
        if name == "triton" or (name == "auto" and config.device.type == "cuda"):
            from klpm.kernels.gpu.backend import TritonBackend

            return TritonBackend(config)
        return CpuBackend(config)
    except UnsupportedError as reason:
        if name != "auto":
            raise
        logger.warning("Using the reference backend, which is slow: %s", reason)
        return ReferenceBackend(config)
