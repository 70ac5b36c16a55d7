"""Compiles a backend's launches for a GPU that need not be present, and reads the binaries."""

import re
import subprocess
import tempfile
from dataclasses import dataclass, field
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from klpm.kernels.gpu.launch import KERNELS
from klpm.kernels.gpu.tiles import Gpu


@dataclass(frozen=True)
class Variant:
    """One compilation of a kernel. Two launches share it exactly if they would on the GPU."""

    name: str
    gpu: Gpu
    key: str
    constants: dict[str, Any] = field(compare=False)
    source: ASTSource = field(compare=False)
    options: dict[str, Any] = field(compare=False)

    def compile(self) -> Any:
        return triton.compile(self.source, _target(self.gpu), self.options)


class Recorder:
    """Stands in for a launch, and keeps what Triton would have compiled for it."""

    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu
        self.variants: list[Variant] = []

    def __call__(self, name: str, grid: tuple[int, ...], **arguments: Any) -> None:
        # The steps of JITFunction.run, which itself needs a driver.
        kernel, compiler = KERNELS[name], make_backend(_target(self._gpu))
        bind = create_function_from_signature(kernel.signature, kernel.params, compiler)
        bound, specialization, options = bind(**arguments)
        key = str((specialization, options))
        options, *types = kernel._pack_args(compiler, arguments, bound, specialization, options)
        variant = Variant(name, self._gpu, key, bound, ASTSource(kernel, *types), vars(options))
        if variant not in self.variants:
            self.variants.append(variant)


@dataclass(frozen=True)
class Usage:
    registers: int
    stack_bytes: int
    """Per thread. Spilled registers go here."""
    shared_bytes: int
    tensor_cores: str
    """The family of matrix instructions, if any."""


def usage(compiled: Any) -> Usage:
    if "cubin" in compiled.asm:
        code = compiled.asm["ptx"]
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
            report = subprocess.check_output(command, text=True)
        registers, stack = _number_after("REG:", report), _number_after("STACK:", report)
    else:
        code = compiled.asm["amdgcn"]
        registers = _number_after(".vgpr_count:", code)
        stack = _number_after(".private_segment_fixed_size:", code)
    found = [name for name in ("tcgen05.mma", "wgmma", "mma.sync", "v_mfma") if name in code]
    return Usage(registers, stack, compiled.metadata.shared, ", ".join(found))


def _number_after(label: str, text: str) -> int:
    return int(re.findall(re.escape(label) + r"\s*(\d+)", text)[0])


def _target(gpu: Gpu) -> GPUTarget:
    return GPUTarget(gpu.platform, gpu.arch, gpu.warp_size)
