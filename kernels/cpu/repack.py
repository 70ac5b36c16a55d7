"""Moves quantized blocks into the panels that the native kernels read.

This needs no torch, so it can run while torch is imported. It releases the GIL.
"""

import contextlib
import ctypes
import mmap
from dataclasses import dataclass
from enum import IntEnum
from importlib.util import find_spec
from threading import Lock
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from klpm.kernels.arithmetic import round_up
from klpm.kernels.cpu import calls
from klpm.kernels.cpu.calls import Address
from klpm.kernels.quant.blocks import FORMATS, GROUP, BadTensorError, Blocks, as_8_bits

_PANEL_OUTPUTS = 16
_REGION_BYTES = 256 << 20
_CACHE_LINE = 64


class Codes(IntEnum):
    FOUR_BITS = 0
    FIVE_BITS = 1
    SIX_BITS = 2
    EIGHT_BITS = 3
    TABLE = 4
    FLOAT4 = 5


_PANEL_CODES = MappingProxyType(
    {
        ("unsigned", 3): Codes.SIX_BITS,
        ("unsigned", 4): Codes.FOUR_BITS,
        ("unsigned", 5): Codes.FIVE_BITS,
        ("unsigned", 6): Codes.SIX_BITS,
        ("int8", 8): Codes.EIGHT_BITS,
        ("table", 4): Codes.TABLE,
        ("float4", 4): Codes.FLOAT4,
    }
)
"""How a panel stores each kind and width of code."""
EXACT_TYPES = tuple(name for name, row in FORMATS.items() if (row.kind, row.bits) in _PANEL_CODES)
"""The block types that keep their values. Any other is rounded to Q8_0."""


@dataclass(frozen=True, kw_only=True)
class Panels:
    """Some rows and columns of one tensor, repacked."""

    memory: NDArray[np.uint8]
    segment: calls.Segment
    """Holds the address of `memory`."""
    inputs: int
    lead: int
    """The stored columns that come before the first input."""


class Arena:
    """Allocates zeroed memory for the native kernels' weights and KV pool, on huge pages.

    A decode step reads every weight once, so on small pages it would keep missing the TLB. Memory
    becomes resident when it is first written, and is freed a whole region at a time.
    """

    def __init__(self) -> None:
        self._free = np.empty(0, np.uint8)
        self._lock = Lock()

    def zeros(self, size: int) -> NDArray[np.uint8]:
        with self._lock:
            if size > len(self._free):
                flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
                region = mmap.mmap(-1, max(size, _REGION_BYTES), flags)
                with contextlib.suppress(OSError):  # The kernel may lack huge pages.
                    region.madvise(mmap.MADV_HUGEPAGE)
                self._free = np.frombuffer(region, np.uint8)
            taken = self._free[:size]
            self._free = self._free[round_up(size, _CACHE_LINE) :]
            return taken


def repack_library_path() -> str | None:
    spec = find_spec("klpm.kernels.cpu._repack")
    return spec.origin if spec else None


class Repacker:
    """Safe to call from several threads."""

    def __init__(self, path: str | None = None) -> None:
        """Raises OSError if the native library was not built."""
        path = path or repack_library_path()
        if path is None:
            raise OSError("the library that repacks weights was not built")
        library = ctypes.CDLL(path)
        self._repack = library.klpm_repack
        self._repack.argtypes = (ctypes.c_char_p,)
        self._repack.restype = ctypes.c_bool
        self._block_bytes = library.klpm_block_bytes
        self._block_bytes.argtypes = (ctypes.c_char_p,)
        self._block_bytes.restype = ctypes.c_int64
        self.arena = Arena()

    def repack(self, blocks: Blocks) -> Panels:
        """Raises BadTensorError."""
        _check_shape(blocks)
        if blocks.type.name not in EXACT_TYPES:
            blocks = as_8_bits(blocks)
        data, wanted = blocks.data, blocks.enclosing_blocks
        rows = np.ascontiguousarray(blocks.rows, np.int64)

        format = blocks.type.format
        layout = calls.Layout(
            codes=_PANEL_CODES[format.kind, format.bits],
            scales=format.scales,
            has_minimum=format.has_minimum,
            block_groups=blocks.type.length // GROUP,
        )
        panel_bytes = len(wanted) * self._block_bytes(calls.pack(layout))
        panels = round_up(len(rows), 2 * _PANEL_OUTPUTS) // _PANEL_OUTPUTS
        memory = self.arena.zeros(panels * panel_bytes)
        job = calls.Repack(
            packing=format.packing,
            layout=layout,
            source=Address(data.ctypes.data + wanted.start * blocks.type.size),
            source_row_bytes=data.shape[1],
            source_block_bytes=blocks.type.size,
            blocks=len(wanted),
            rows=Address(rows.ctypes.data),
            count=len(rows),
            panels=Address(memory.ctypes.data),
        )
        if not self._repack(calls.pack(job)):
            raise BadTensorError(f"tensor {blocks.name} has a scale that is not finite")
        segment = calls.Segment(
            panels=job.panels, layout=layout, outputs=len(rows), panel_bytes=panel_bytes
        )
        return Panels(memory=memory, segment=segment, inputs=len(blocks.columns), lead=blocks.lead)


def _check_shape(blocks: Blocks) -> None:
    data = blocks.data
    has_all_rows = np.all((blocks.rows >= 0) & (blocks.rows < len(data)))
    has_all_columns = blocks.enclosing_blocks.stop * blocks.type.size <= data.shape[1]
    if not (data.flags.c_contiguous and has_all_rows and has_all_columns):
        raise BadTensorError(f"tensor {blocks.name} is smaller than its shape says")
