"""Runs a kernel by name: on the GPU, or on the CPU under Triton's interpreter."""

from dataclasses import replace
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from klpm.kernels.gpu.attention import attend, merge
from klpm.kernels.gpu.delta_rule import delta_rule
from klpm.kernels.gpu.experts import add_pairs, choose_experts, expert_matmul, group_pairs
from klpm.kernels.gpu.quantized import expand_rows, float8_matmul, quantized_matmul, round_to_float8
from klpm.kernels.gpu.rowwise import (
    add_rms_norm,
    apply_gate,
    rope_store,
    sigmoid_gate,
    spread_queries,
    store_rounded,
)
from klpm.kernels.gpu.sample import edit_logits, sample

_ALL = (
    *(attend, merge, add_rms_norm, rope_store, apply_gate, edit_logits, sample),
    *(store_rounded, spread_queries, delta_rule, sigmoid_gate),
    *(quantized_matmul, expand_rows, round_to_float8, float8_matmul),
    *(choose_experts, group_pairs, expert_matmul, add_pairs),
)
KERNELS = MappingProxyType({kernel.__name__: kernel for kernel in _ALL})
"""Every Triton kernel, by name."""
_ALIGNMENT_BYTES = 16
_KNOWN_ASSUMPTION = ("tt.divisibility", _ALIGNMENT_BYTES)
_MAX_KINDS = 8192
"""Bounds the memory used if an integer argument keeps changing."""
_Kind = tuple[object, ...]


class _Ready(NamedTuple):
    compiled: Any
    parameters: tuple[str, ...]
    """In the order that the compiled kernel takes them, without options such as `num_warps`."""


class CompiledLaunches:
    """Launches compiled kernels directly, without Triton's look-up of the one that fits.

    That look-up costs more than the launch itself. So only the first launch of each kind goes
    through it, and later ones use the kernel that it returned. Two launches are of one kind if
    their tensors agree in type and alignment and their other arguments are equal. That is stricter
    than Triton, so it does not matter which integers a version of Triton treats specially.
    """

    def __init__(self, driver: Any) -> None:
        self._driver = driver
        self._ready: dict[_Kind, _Ready | None] = {}
        """None for a kind that must take the usual launch."""

    def launch(self, kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
        device = self._driver.get_current_device()
        traits = [
            (value.dtype, value.data_ptr() % _ALIGNMENT_BYTES)
            if isinstance(value, Tensor)
            else (type(value), value)  # Python takes 1, 1.0 and True for equal. Triton does not.
            for value in arguments.values()
        ]
        kind = (kernel.fn, device, *arguments, *traits)
        try:
            ready = self._ready[kind]
        except KeyError:
            self._remember(kind, kernel, kernel[grid](**arguments), arguments)
            return
        except TypeError:  # An argument cannot be hashed.
            ready = None
        if ready is None:
            kernel[grid](**arguments)
            return
        values = [arguments[name] for name in ready.parameters]
        three_sizes = (*grid, 1, 1)[:3]
        try:
            ready.compiled[three_sizes](*values, stream=self._driver.get_current_stream(device))
        except TypeError:  # This Triton wants other arguments, and has launched nothing.
            self._ready[kind] = None
            kernel[grid](**arguments)

    def _remember(self, kind: _Kind, kernel: Any, compiled: Any, arguments: dict[str, Any]) -> None:
        if any(isinstance(value, tuple) for value in arguments.values()):
            return  # It may hold tensors, which a kind neither describes nor should keep alive.
        if len(self._ready) == _MAX_KINDS:
            self._ready.clear()
        try:
            parameters = tuple(compiled.src.signature)
            takes_them_all = parameters == tuple(kernel.arg_names)
            assumptions = {tuple(pair) for pairs in compiled.src.attrs.values() for pair in pairs}
        except (AttributeError, TypeError):  # This Triton describes its kernels in another way.
            self._ready[kind] = None
            return
        # A kind records only alignment. AMD's kernels may also assume a tensor's size.
        fits_the_kind = assumptions <= {_KNOWN_ASSUMPTION}
        is_usable = takes_them_all and fits_the_kind and arguments.keys() >= set(parameters)
        self._ready[kind] = _Ready(compiled, parameters) if is_usable else None


def on_gpu(name: str, grid: tuple[int, ...], **arguments: Any) -> None:
    """Launches on torch's current device and stream. An empty grid only compiles the kernel."""
    _launches(triton.runtime.driver.active).launch(KERNELS[name], grid, arguments)


@cache
def _launches(driver: Any) -> CompiledLaunches:
    """One for each driver, since compiled kernels belong to the driver that loaded them."""
    return CompiledLaunches(driver)


def interpreted(name: str, grid: tuple[int, ...], **arguments: Any) -> None:
    """Runs a kernel in the interpreter, along with the Triton functions that it calls.

    TRITON_INTERPRET would not do: it is read when a function is defined, Triton's own helpers
    included, so it would have to be set before anything imports Triton, and for good.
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
