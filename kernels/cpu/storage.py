"""Where the native kernels' weights live, and how they are laid out there."""

import contextlib
import mmap
from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from klpm.kernels.arithmetic import round_up

DEPTH = 16
"""The inputs in one block of weights: kDepth in csrc/tile.h."""
_REGION_BYTES = 256 << 20
_CACHE_LINE = 64


class Arena:
    """Hands out zeroed tensors. Memory is taken when first written, and returned by the region.

    It is on huge pages: a decode step reads every weight once, and would miss the TLB all along.
    """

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
        taken = self._free[:size]
        self._free = self._free[round_up(size, _CACHE_LINE) :]
        return taken.view(dtype)


def pack_panels(chunks: Iterable[Tensor], lanes: int, gated: bool, out: Tensor) -> None:
    """Writes rows of weights to `out` in the layout that csrc/linear.h describes."""
    for rows in _whole_panels(chunks, 2 * lanes):
        rows = rows.to(out.dtype)
        if missing := round_up(rows.shape[1], DEPTH) - rows.shape[1]:
            rows = F.pad(rows, (0, missing))
        target, out = out[: rows.numel()], out[rows.numel() :]
        depth = DEPTH
        if rows.dtype == torch.bfloat16:  # Neighbours in a row stay together, as one word.
            rows, target = rows.contiguous().view(torch.int32), target.view(torch.int32)
            depth = DEPTH // 2
        blocks = rows.shape[1] // depth
        # From [panel, half, lane, block, depth] to [panel, block, half, depth, lane].
        if gated:
            halves = rows.reshape(-1, lanes, 2, blocks, depth).transpose(1, 2)
        else:
            halves = rows.reshape(-1, 2, lanes, blocks, depth)
        target.view(-1, blocks, 2, depth, lanes).copy_(halves.permute(0, 3, 1, 4, 2))


def _whole_panels(chunks: Iterable[Tensor], panel: int) -> Iterator[Tensor]:
    """The same rows, in runs that are multiples of `panel`. The last is padded with zeros."""
    rest = None
    for chunk in chunks:
        rows = chunk if rest is None else torch.cat([rest, chunk])
        whole = len(rows) // panel * panel
        if whole:
            yield rows[:whole]
        rest = rows[whole:] if whole < len(rows) else None
    if rest is not None:
        yield F.pad(rest, (0, 0, 0, panel - len(rest)))
