"""Chooses the backend. Private: may change in any release."""

import logging
from dataclasses import replace

import torch

from klpm.kernels.checks import check_build
from klpm.kernels.cpu.backend import CpuBackend
from klpm.kernels.cpu.library import Library, wanted_instruction_sets
from klpm.kernels.interface import Backend, KernelConfig, UnsupportedError
from klpm.kernels.notices import framed
from klpm.kernels.reference import reference_for

logger = logging.getLogger("klpm")


def select_backend(name: str, config: KernelConfig) -> Backend:
    """Makes the named backend. Only `auto` falls back. On a CPU, `triton` is interpreted."""
    if name == "reference":
        return reference_for(config)
    try:
        if name == "triton" or (name == "auto" and config.device.type == "cuda"):
            from klpm.kernels.gpu.backend import TritonBackend

            return TritonBackend(config)
        return _checked_native_backend(config)
    except UnsupportedError as reason:
        if name != "auto":
            raise
        message = f"Using the reference backend, which is slow: {reason}"
        if config.device.type == "cuda":
            message = framed("THIS GPU CANNOT RUN KLPM'S KERNELS.", message)
        logger.warning("%s", message)
        if config.integer_cache == torch.int16:  # It would only slow the reference down.
            config = replace(config, integer_cache=None)
        return reference_for(config)


def _checked_native_backend(config: KernelConfig) -> CpuBackend:
    """The fastest build that agrees with the reference on this machine."""
    for name in wanted_instruction_sets():
        backend = CpuBackend(config, Library.load(name))
        faults = [str(check) for check in check_build(backend) if not check.passed]
        if not faults:
            return backend
        logger.error(
            "The %s kernels differ from the reference and are not used. Please report this with "
            "the output of `klpm doctor`. %s",
            name,
            "; ".join(faults),
        )
    raise UnsupportedError("the native kernels differ from the reference")
