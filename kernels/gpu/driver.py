"""Asks Triton's driver what a GPU is."""

import subprocess
import sys
import sysconfig
from pathlib import Path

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
        raise UnsupportedError(f"Triton cannot use {device}: {_explain(error)}") from error
    processors, shared_bytes = limits["multiprocessor_count"], limits["max_shared_mem"]
    return Gpu(target.backend, target.arch, target.warp_size, processors, shared_bytes)


def _explain(error: Exception) -> str:
    """Says what to install, if it can tell. A failed build reports only its command line."""
    if isinstance(error, subprocess.CalledProcessError) and not _python_header().exists():
        package = f"python{sys.version_info.major}.{sys.version_info.minor}-dev"
        return (
            f"{_python_header()} is missing; install Python's headers (python3-dev or {package} "
            "on Debian and Ubuntu, python3-devel on Fedora)"
        )
    if "Failed to find C compiler" in str(error):
        return "it needs a C compiler; install gcc or clang, or name one in CC"
    return " ".join(str(error).split())


def _python_header() -> Path:
    """Where Triton looks for it. Debian's own scheme would point into /usr/local."""
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")
    return Path(sysconfig.get_paths(scheme=scheme)["include"], "Python.h")
