"""Where a page lies in the native KV cache. This follows `offset` in csrc/kv_cache.h."""

from dataclasses import dataclass

import torch
from torch import Tensor

_RUN_STRIPS = 32


@dataclass(frozen=True, kw_only=True)
class StripLayout:
    """A row is one strip of one head. Heads take turns in runs of strips; the last is shorter."""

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
