"""Moves a decode step's attention plan on by one token, which costs far less than planning anew.

Private: may change in any release.
"""

import numpy as np

from klpm.kernels.arithmetic import Ints
from klpm.kernels.attention.groups import Sharing
from klpm.kernels.attention.plan import AttentionPlan, Tiling, plan_attention
from klpm.kernels.records import ENTRY, ITEM, as_records

_MAX_REUSES = 64
"""Only the last piece of each sequence grows, so the pieces drift out of balance."""


class DecodePlanner:
    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        self._last: _Reusable | None = None

    def plan(
        self, starts: Ints, pages: Ints, tables: Ints, sharing: Sharing | None = None
    ) -> AttentionPlan[Ints]:
        """As `plan_attention` with one query each. The next call may overwrite the result."""
        # A lone sequence that begins a page may have reached the next of its fixed cuts.
        tiling = self._tiling
        has_cuts = tiling.has_fixed_cuts and len(starts) == 1
        is_at_cut = has_cuts and starts[0] % tiling.block_size == 0
        if self._last and not is_at_cut and self._last.fits(starts, pages, tables):
            return self._last.advance(pages, tables)
        plan = plan_attention(starts, np.ones_like(starts), pages, tables, self._tiling, sharing)
        self._last = _Reusable(plan, starts, self._tiling.block_size)
        return plan


class _Reusable:
    def __init__(self, plan: AttentionPlan[Ints], starts: Ints, size: int) -> None:
        self._plan, self._block_size, self._reuses = plan, size, 0
        self._next_starts = starts + 1
        self._items = as_records(plan.items, ITEM)
        self._entries = as_records(plan.entries, ENTRY)
        self._owners = self._entries["token"][self._items["first_entry"]]
        """For each item, a sequence whose page table it can read."""
        self._is_last_piece = self._items["kv_end"] == self._next_starts[self._owners]

    def fits(self, starts: Ints, pages: Ints, tables: Ints) -> bool:
        """From the arrays alone: another sequence may have taken a row at the same length."""
        if self._reuses == _MAX_REUSES or starts.tobytes() != self._next_starts.tobytes():
            return False
        if len(self._entries) == len(self._items):
            return True  # No item is shared.
        # Page tables that agree on a page agree on all before it.
        sizes = self._items["entries"]
        last_pages = (self._items["kv_end"] - 1) // self._block_size
        of_owners = pages[tables[self._owners] + last_pages].repeat(sizes)
        of_members = pages[tables[self._entries["token"]] + last_pages.repeat(sizes)]
        return np.array_equal(of_owners, of_members)

    def advance(self, pages: Ints, tables: Ints) -> AttentionPlan[Ints]:
        self._reuses += 1
        self._next_starts += 1
        self._items["table"] = tables[self._owners]
        self._items["kv_end"] += self._is_last_piece
        self._entries["position"] += 1
        return self._plan._replace(pages=pages)
