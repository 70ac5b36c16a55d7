"""Decode steps that are recorded once and replayed over fixed buffers."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from klpm.engine.model.llama import Batch
from klpm.engine.runner.inputs import Layout, as_batch
from klpm.kernels.groups import Ints
from klpm.kernels.interface import Backend
from klpm.kernels.plan import ENTRY_WORDS, ITEM_WORDS, MERGE_WORDS


def padded_sizes(max_rows: int) -> set[int]:
    """For backends where each graph takes time and memory, and a few spare rows take neither."""
    sizes = [1, 2, 4, *range(8, 64, 8), *range(64, 513, 16)]
    return {min(size, max_rows) for size in sizes}


@dataclass(frozen=True)
class Graph:
    layout: Layout
    batch: Batch
    replay: Callable[[], object]
    hidden: Tensor


class DecodeGraphs:
    """A batch runs in the smallest graph that holds it.

    Padding rows have slot -1 and appear in no attention item, so they write no KV and read none.
    """

    def __init__(
        self,
        backend: Backend,
        capture: Callable[[Callable[[], object]], Callable[[], object]],
        forward: Callable[[Batch], Tensor],
        sizes: Iterable[int],
        pages_per_sequence: int,
    ) -> None:
        self._backend, self._capture, self._forward = backend, capture, forward
        self.sizes = sorted(sizes)
        self._pages_per_sequence = pages_per_sequence
        size = self._layout(self.sizes[-1]).size
        self._buffer = torch.empty(size, dtype=torch.int32, device=backend.config.device)
        self._graphs: dict[int, Graph] = {}

    def load(self, arrays: Sequence[Ints]) -> Graph:
        """Copies a decode batch into its graph's buffers."""
        graph = self.graph(self.sizes[bisect_left(self.sizes, len(arrays[0]))])
        staged = graph.layout.stage(arrays, self._buffer.device)
        self._buffer[: len(staged)].copy_(staged, non_blocking=True)
        return graph

    def graph(self, size: int) -> Graph:
        if size not in self._graphs:
            layout = self._layout(size)
            batch = as_batch(layout.views(self._buffer))
            # Recording may run the step, so it gets nothing but padding.
            for tensor in (batch.token_ids, batch.positions, batch.slots):
                tensor.fill_(-1)
            batch.plan.counts.zero_()
            results: list[Tensor] = []

            def run() -> None:
                results[:] = [self._forward(batch)]

            replay = self._capture(run)
            self._graphs[size] = Graph(layout, batch, replay, results[0])
        return self._graphs[size]

    def _layout(self, rows: int) -> Layout:
        tiling = self._backend.tiling
        items, entries = tiling.max_items(rows) * ITEM_WORDS, tiling.max_entries(rows) * ENTRY_WORDS
        pages = rows * self._pages_per_sequence
        return Layout([rows, rows, rows, 2, items, entries, rows * MERGE_WORDS, pages])
