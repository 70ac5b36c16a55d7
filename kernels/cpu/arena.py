"""The memory of the native kernels' weights and KV cache. Needs no torch."""

import contextlib
import mmap
from threading import Lock

import numpy as np
from numpy.typing import NDArray

from klpm.kernels.arithmetic import round_up

_REGION_BYTES = 256 << 20
_CACHE_LINE = 64


class Arena:
    """Hands out zeroed memory, which is taken when first written and returned by the region.

    It is on huge pages: a decode step reads every weight once, and would miss the TLB all along.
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
