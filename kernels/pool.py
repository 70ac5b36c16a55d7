"""The KV caches of all layers in one allocation, so that one operation copies a page in them all.

Private: may change in any release.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

_MAX_TEMPORARY_BYTES = 128 << 20
"""Pages are copied through a temporary, for which sizing the pool leaves little memory."""


@dataclass(frozen=True)
class KVCache:
    """One layer's pages, in the layout of the backend that made them. Unwritten slots are junk."""

    keys: Tensor
    values: Tensor
    key_scales: Tensor | None = None
    value_scales: Tensor | None = None
    """Those of an integer cache, unless the backend keeps them among the keys and values."""


@dataclass(frozen=True, kw_only=True)
class KVPool:
    layers: list[KVCache]
    stores: Sequence[Tensor]
    """The memory of `layers`, each [planes, rows, ...]. A plane is one tensor of one layer."""
    rows_of: Callable[[Tensor], Tensor] = lambda pages: pages
    """The rows of a plane that hold these pages."""

    def copy(self, sources: Tensor, targets: Tensor) -> None:
        """Copies whole pages in every layer. All sources are read before a target is written."""
        source_rows, target_rows = self.rows_of(sources), self.rows_of(targets)
        for store in self.stores:
            bytes_per_plane = len(source_rows) * store[0, 0].nbytes
            planes_at_once = max(1, _MAX_TEMPORARY_BYTES // max(1, bytes_per_plane))
            for planes in store.split(planes_at_once):
                planes[:, target_rows] = planes[:, source_rows]
