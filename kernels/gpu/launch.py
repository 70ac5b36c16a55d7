"""Runs a kernel by name: on the GPU, or on the CPU under Triton's interpreter."""

from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from klpm.kernels.gpu.attention import attend, merge
from klpm.kernels.gpu.rowwise import add_rms_norm, rope_store, swiglu
from klpm.kernels.gpu.sample import sample
from klpm.kernels.gpu.tiles import Gpu
from klpm.kernels.interface import UnsupportedError

KERNELS = MappingProxyType(
    {k.__name__: k for k in (attend, merge, add_rms_norm, rope_store, swiglu, sample)}
)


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


def on_gpu(name: str, grid: tuple[int, ...], **arguments: Any) -> None:
    """Uses torch's current device and stream. An empty grid compiles the kernel and no more."""
    KERNELS[name][grid](**arguments)


def interpreted(name: str, grid: tuple[int, ...], **arguments: Any) -> None:
    """TRITON_INTERPRET is read when a function is defined, Triton's own helpers included.

    So it would have to be set before anything imports Triton, and for good. Instead, calls from one
    Triton function to another are sent to the interpreter for the length of this launch.
    """
    from triton.runtime import interpreter

    # The helpers reach the language through another module than our kernels do.
    patches = interpreter._patch_lang(tl.zeros.fn)
    try:
        patches.set_attr(
            triton.JITFunction, "__call__", lambda f, *a, **k: _python(f.fn).rewrite()(*a, **k)
        )
        builder = interpreter.interpreter_builder
        # Overflow checks are slow, and report nothing outside debug mode.
        patches.set_attr(builder, "options", replace(builder.options, sanitize_overflow=False))
        with np.errstate(all="ignore"):
            _python(KERNELS[name].fn)[grid](**arguments)
    finally:
        patches.restore()


@cache
def _python(function: Any) -> Any:
    from triton.runtime.interpreter import InterpretedFunction

    return InterpretedFunction(function)
