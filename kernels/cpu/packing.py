"""Writes weights in the layout that csrc/linear.h reads."""

from collections.abc import Iterable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

DEPTH = 16


def round_up(value: int, multiple: int) -> int:
    return value + -value % multiple


def pack_panels(chunks: Iterable[Tensor], lanes: int, gated: bool, out: Tensor) -> None:
    for rows in _whole_panels(chunks, 2 * lanes):
        rows = rows.to(out.dtype)
        if rows.shape[1] % DEPTH:
            rows = F.pad(rows, (0, -rows.shape[1] % DEPTH))
        target, out = out[: rows.numel()], out[rows.numel() :]
        depth = DEPTH
        if rows.dtype == torch.bfloat16:  # Neighbours in a row stay together, as one word.
            rows, target = rows.contiguous().view(torch.int32), target.view(torch.int32)
            depth = DEPTH // 2
        blocks = rows.shape[1] // depth
        if gated:
            halves = rows.reshape(-1, lanes, 2, blocks, depth).transpose(1, 2)
        else:
            halves = rows.reshape(-1, 2, lanes, blocks, depth)
        target.view(-1, blocks, 2, depth, lanes).copy_(halves.permute(0, 3, 1, 4, 2))


def _whole_panels(chunks: Iterable[Tensor], panel: int) -> Iterator[Tensor]:
    rest = None
    for chunk in chunks:
        rows = chunk if rest is None else torch.cat([rest, chunk])
        whole = len(rows) // panel * panel
        if whole:
            yield rows[:whole]
        rest = rows[whole:] if whole < len(rows) else None
    if rest is not None:
        yield F.pad(rest, (0, 0, 0, panel - len(rest)))
