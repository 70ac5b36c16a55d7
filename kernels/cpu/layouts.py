"""Where the native kernels expect float weights and KV. repack.py does so for quantized weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from klpm.kernels.arithmetic import round_up

DEPTH = 16
"""The inputs in one block of weights: kDepth in csrc/tile.h."""
_RUN_STRIPS = 32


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
    """Regroups the rows in multiples of `panel`, and pads the last panel with zeros."""
    rest = None
    for chunk in chunks:
        rows = chunk if rest is None else torch.cat([rest, chunk])
        whole = len(rows) // panel * panel
        if whole:
            yield rows[:whole]
        rest = rows[whole:] if whole < len(rows) else None
    if rest is not None:
        yield F.pad(rest, (0, 0, 0, panel - len(rest)))


def pack_bias(bias: Tensor, lanes: int, gated: bool) -> Tensor:
    """Pads it to whole panels. A gated panel has a vector of gates and then a vector of ups."""
    if not gated:
        return F.pad(bias.float(), (0, round_up(len(bias), 2 * lanes) - len(bias)))
    width = len(bias) // 2
    halves = F.pad(bias.float().view(2, width), (0, round_up(width, lanes) - width))
    return halves.view(2, -1, lanes).transpose(0, 1).flatten()


@dataclass(frozen=True, kw_only=True)
class StripLayout:
    """Finds pages in the native KV pool, as `offset` in csrc/kv_cache.h does.

    A row is one strip of one head. Heads alternate in runs of strips, and the last run is shorter.
    """

    num_pages: int
    strips_per_page: int
    kv_heads: int

    @property
    def rows(self) -> int:
        return self.num_pages * self.strips_per_page * self.kv_heads

    def rows_of(self, pages: Tensor) -> Tensor:
        strips = pages[:, None] * self.strips_per_page + torch.arange(self.strips_per_page)
        within_run = strips % _RUN_STRIPS
        run_start = strips - within_run
        run_length = (self.num_pages * self.strips_per_page - run_start).clamp(max=_RUN_STRIPS)
        heads = torch.arange(self.kv_heads)[:, None, None]
        rows = run_start * self.kv_heads + heads * run_length + within_run
        return rows.transpose(0, 1).flatten()  # From head after head to page after page.
