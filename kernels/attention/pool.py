"""Holds the KV caches of all layers together, so that one operation copies a page in them all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_MAX_TEMPORARY_BYTES = 128 << 20
"""Bounds the temporary that pages are copied through. The pool leaves little memory for it."""


@dataclass(frozen=True)
class KVCache:
    """One layer's pages, in the layout of the backend that made them. Unwritten slots are junk."""

    keys: Tensor
    values: Tensor
    key_scales: Tensor | None = None
    value_scales: Tensor | None = None
    """The scales of an integer cache, unless the backend keeps them among the keys and values."""


@dataclass(frozen=True, kw_only=True)
class KVPool:
    layers: list[KVCache]
    stores: Sequence[Tensor]
    """The memory of `layers`, each [planes, rows, ...]. A plane is one tensor of one layer."""
    rows_of: Callable[[Tensor], Tensor] = lambda pages: pages
    """The rows of a plane that hold these pages, page after page."""
    layout: str = "plain"
    """Names the arrangement of a page's bytes. The disk cache relies on a name's meaning."""

    @cached_property
    def page_bytes(self) -> int:
        """The size of one page in all layers."""
        rows = len(self.rows_of(torch.zeros(1, dtype=torch.int32)))
        return sum(store[:, :rows].nbytes for store in self.stores)

    def read(self, pages: Tensor, out: Tensor) -> None:
        """Copies pages to `out`, which is uint8 with a row of `page_bytes` for each."""
        rows = self.rows_of(pages)
        for store, part in self._parts_of(out, len(rows)):
            part.copy_(store.index_select(1, rows).view(part.shape))

    def write(self, pages: Tensor, data: Tensor) -> None:
        """Undoes `read`."""
        rows = self.rows_of(pages)
        for store, part in self._parts_of(data, len(rows)):
            store[:, rows.view(len(pages), -1)] = part

    def copy(self, sources: Tensor, targets: Tensor) -> None:
        """Copies whole pages in every layer. All sources are read before a target is written."""
        source_rows, target_rows = self.rows_of(sources), self.rows_of(targets)
        for store in self.stores:
            bytes_per_plane = len(source_rows) * store[0, 0].nbytes
            planes_at_once = max(1, _MAX_TEMPORARY_BYTES // max(1, bytes_per_plane))
            for planes in store.split(planes_at_once):
                planes[:, target_rows] = planes[:, source_rows]

    def _parts_of(self, data: Tensor, num_rows: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each store, and its part of `data` as [planes, pages, rows of a page, ...]."""
        rows_per_page, start = num_rows // len(data), 0
        for store in self.stores:
            one_page = store[:, :rows_per_page]
            part = data[:, start : start + one_page.nbytes].view(store.dtype)
            yield store, part.unflatten(1, one_page.shape).transpose(0, 1)
            start += one_page.nbytes
