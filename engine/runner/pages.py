"""The KV of all layers, by the scheduler's page numbers.

Layers with a window keep theirs in *window pages*, of which there may be fewer. A map says which
one belongs to each page. A page without one maps to a scratch page, which attention never reads.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from klpm.engine.model.decoder import KvLayer
from klpm.engine.runner.inputs import upload
from klpm.kernels.arithmetic import Ints
from klpm.kernels.attention.pool import KVCache, KVPool
from klpm.kernels.interface import Backend


class Part(NamedTuple):
    pool: KVPool
    has_window: bool = False


def page_bytes(layers: Sequence[KvLayer], *, with_window: bool) -> int:
    """The size of one page in the layers of one kind."""
    return sum(each.kernels.page_bytes for each in layers if bool(each.window) == with_window)


class Pages:
    def __init__(self, parts: Sequence[Part], device: torch.device) -> None:
        """A stored page holds its bytes of each of the `parts` in turn."""
        self.device, self.parts = device, parts
        self.page_bytes = sum(part.pool.page_bytes for part in parts)
        self.window_map: Ints | None = None

    def read(self, pages: Ints, out: Tensor) -> None:
        """As `KVPool.read`."""
        for pool, own_pages, data in self._each_part(pages, out):
            pool.read(own_pages, data)

    def write(self, pages: Ints, data: Tensor) -> None:
        for pool, own_pages, own_data in self._each_part(pages, data):
            pool.write(own_pages, own_data)

    def _each_part(self, pages: Ints, data: Tensor) -> list[tuple[KVPool, Tensor, Tensor]]:
        by_kind = upload([pages, self._window_pages(pages)], self.device)
        pieces = data.split([part.pool.page_bytes for part in self.parts], 1)
        return [
            (part.pool, by_kind[part.has_window], piece)
            for part, piece in zip(self.parts, pieces, strict=True)
        ]

    def _window_pages(self, pages: Ints) -> Ints:
        return pages if self.window_map is None else self.window_map[pages]


class KvPages(Pages):
    def __init__(self, layers: Sequence[KvLayer], num_pages: int, num_window_pages: int) -> None:
        """Without `num_window_pages`, every page has the window page of its own number."""
        self.layers: list[KVCache] = []
        self._pools: dict[tuple[Backend, bool], KVPool] = {}
        kinds = [(layer.kernels, bool(layer.window)) for layer in layers]
        for kernels, has_window in dict.fromkeys(kinds):
            size = num_window_pages + 1 if has_window and num_window_pages else num_pages
            self._pools[kernels, has_window] = kernels.new_pool(
                kinds.count((kernels, has_window)), size
            )

        # The disk cache's format has the keys of all layers in their order, and then the values.
        by_store: dict[int, list[Part]] = {}
        for kind, run in groupby(kinds):
            pool, first = self._pools[kind], kinds[: len(self.layers)].count(kind)
            own = slice(first, first + len(list(run)))
            self.layers += pool.layers[own]
            for index, store in enumerate(pool.stores):
                piece = KVPool(layers=[], stores=[store[own]], rows_of=pool.rows_of)
                by_store.setdefault(index, []).append(Part(piece, has_window=kind[1]))
        parts = [part for each in by_store.values() for part in each]
        super().__init__(parts, layers[0].kernels.config.device)
        self.layout = pool.layout
        if any(layer.window for layer in layers):
            self.window_map = np.arange(num_pages, dtype=np.int32) % np.int32(
                num_window_pages or num_pages
            )

    def remap_and_copy(
        self, mapped: Ints, window_pages: Ints, sources: Ints, targets: Ints
    ) -> None:
        """A source is read by the old map, since it may have lost its window page in this step."""
        window_sources = self._window_pages(sources) if len(sources) else sources
        if self.window_map is not None:
            self.window_map[mapped] = window_pages
        if len(sources):
            ends = upload(
                [sources, targets, window_sources, self._window_pages(targets)], self.device
            )
            for (_, has_window), pool in self._pools.items():
                pool.copy(*(ends[2:] if has_window else ends[:2]))

    def clear(self) -> None:
        """Frees the memory."""
        self.layers, self.parts, self._pools = [], [], {}
