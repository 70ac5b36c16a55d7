"""Lays out 16-bit and 32-bit weights for the native kernels."""

from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from klpm.kernels.arithmetic import round_up

DEPTH = 16
"""The inputs in one block of weights: kDepth in csrc/tile.h."""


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
