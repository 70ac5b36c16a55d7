"""Memory on huge pages: a decode step reads every weight once and would miss the TLB all along."""

import contextlib
import mmap

import torch
from torch import Tensor

_REGION_BYTES = 256 << 20
_CACHE_LINE = 64


class Arena:
    """Hands out zeroed tensors. Memory is taken when first written, and returned by the region."""

    def __init__(self) -> None:
        self._free = torch.empty(0, dtype=torch.uint8)

    def zeros(self, count: int, dtype: torch.dtype) -> Tensor:
        size = count * dtype.itemsize
        if size > len(self._free):
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
            region = mmap.mmap(-1, max(size, _REGION_BYTES), flags)
            with contextlib.suppress(OSError):  # The kernel may lack huge pages.
                region.madvise(mmap.MADV_HUGEPAGE)
            self._free = torch.frombuffer(region, dtype=torch.uint8)
        taken, self._free = self._free[:size], self._free[size + -size % _CACHE_LINE :]
        return taken.view(dtype)
