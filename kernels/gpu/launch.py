"""Runs a kernel by name: on the GPU, or on the CPU under Triton's interpreter."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import triton
import triton.language as tl

from klpm.kernels.gpu.compiled import CompiledLaunches
from klpm.kernels.gpu.registry import KERNELS


def on_gpu(name: str, grid: tuple[int, ...], **arguments: Any) -> None:
    """Uses torch's current device and stream. An empty grid compiles the kernel and no more."""
    _launches(triton.runtime.driver.active).launch(KERNELS[name], grid, arguments)


@cache
def _launches(driver: Any) -> CompiledLaunches:
    """Compiled kernels belong to the driver that loaded them."""
    return CompiledLaunches(driver)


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
