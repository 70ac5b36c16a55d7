"""Fits attention's tiles to a GPU, which need not be present."""

from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import NamedTuple

import torch

from klpm.kernels.arithmetic import next_power_of_two
from klpm.kernels.interface import KernelConfig, UnsupportedError

_MAX_HEAD_DIM = 512
_MIN_DOT = 16
"""The shortest side of a tensor-core product."""


@dataclass(frozen=True)
class Gpu:
    platform: str
    """Triton's name for it: cuda or hip."""
    arch: int | str
    warp_size: int
    processors: int
    shared_bytes: int
    """The most shared memory that one program may have."""

    @property
    def uses_tensor_cores(self) -> bool:
        """Before sm_80, Triton compiles a product to plain multiply-adds."""
        return not (isinstance(self.arch, int) and self.arch < 80)


TARGETS = MappingProxyType(
    {
        # A100
        "sm_80": Gpu("cuda", arch=80, warp_size=32, processors=108, shared_bytes=166_912),
        # L40S
        "sm_89": Gpu("cuda", arch=89, warp_size=32, processors=142, shared_bytes=101_376),
        # H100
        "sm_90": Gpu("cuda", arch=90, warp_size=32, processors=132, shared_bytes=232_448),
        # B200
        "sm_100": Gpu("cuda", arch=100, warp_size=32, processors=148, shared_bytes=232_448),
        # MI300X
        "gfx942": Gpu("hip", arch="gfx942", warp_size=64, processors=304, shared_bytes=65_536),
        # T4
        "sm_75": Gpu("cuda", arch=75, warp_size=32, processors=40, shared_bytes=65_536),
    }
)


@dataclass(frozen=True)
class Tile:
    rows: int
    """Query tokens times the heads of one GQA group."""
    keys: int
    dims: int
    warps: int
    stages: int


class AttentionTiles(NamedTuple):
    narrow: Tile
    """For decodes, which are bound by memory."""
    wide: Tile
    """For everything else."""
    wide_in_window: Tile


def attention_tiles(config: KernelConfig, gpu: Gpu) -> AttentionTiles:
    if isinstance(gpu.arch, int) and gpu.arch < 75:
        raise UnsupportedError(
            f"the Triton kernels need sm_75 or later, and this GPU is sm_{gpu.arch}"
        )
    if not gpu.uses_tensor_cores and config.dtype != torch.float16:
        raise UnsupportedError(f"on sm_{gpu.arch}, the Triton kernels need --dtype float16")
    if config.head_dim > _MAX_HEAD_DIM:
        raise UnsupportedError(f"the Triton kernels take a head size up to {_MAX_HEAD_DIM}")
    dims = max(_MIN_DOT, next_power_of_two(config.head_dim))
    row_bytes = dims * config.dtype.itemsize
    # Registers limit the rows: they hold the queries and the float32 results.
    wide = min(128, 32_768 // row_bytes)
    if not gpu.uses_tensor_cores:
        wide //= 2  # Each thread also holds whole rows of both factors.
    has_wide_heads = dims >= 256
    lacks_registers = gpu.arch == 100 or (gpu.platform == "hip" and dims > 256)
    if has_wide_heads and lacks_registers and config.integer_cache:
        wide //= 2  # No number of keys avoids a spill there.
    if config.group > wide:
        raise UnsupportedError(f"the Triton kernels take up to {wide} query heads per KV head")

    def tile(rows: int) -> Tile:
        if not gpu.uses_tensor_cores:
            # These GPUs have no asynchronous copy either, so a pipeline would only take registers.
            warps = 8 if rows * row_bytes > 4096 else 4
            return Tile(rows=rows, keys=_MIN_DOT, dims=dims, warps=warps, stages=1)
        keys = max(_MIN_DOT, min(64, 16_384 // row_bytes))
        stages = 3 if gpu.platform == "cuda" else 2
        # Shared memory holds the queries, and keys and values for each stage in flight. The
        # softmax weights pass through it too, unless each warp multiplies whole rows of its own.
        held = rows * row_bytes
        if rows < dims or config.dtype.itemsize == 4:
            held += rows * keys * config.dtype.itemsize
        while stages > 1 and held + 2 * keys * row_bytes * (stages - 1) > gpu.shared_bytes:
            stages -= 1
        warps = 8 if rows * row_bytes > 16_384 else 4
        if gpu.platform == "hip" and config.integer_cache and warps == 8:
            stages = 1  # With a second, the largest tiles spill registers.
        return Tile(rows=rows, keys=keys, dims=dims, warps=warps, stages=stages)

    full = tile(wide)
    if has_wide_heads and (gpu.arch == 100 or (gpu.platform == "hip" and config.integer_cache)):
        full = replace(full, keys=_MIN_DOT)  # With more, these spill registers.
    # A window's masks take registers, and so do integer keys and values as they become floats.
    reduced = replace(full, keys=min(32, full.keys))
    return AttentionTiles(
        narrow=tile(max(_MIN_DOT, next_power_of_two(config.group))),
        wide=reduced if config.integer_cache else full,
        wide_in_window=reduced,
    )
