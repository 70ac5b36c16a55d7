"""Decode steps that are recorded once and replayed over fixed buffers."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from klpm.engine.model.llama import Batch
from klpm.engine.runner.inputs import Layout, as_batch
from klpm.engine.runner.planning import FlatBatch
from klpm.kernels.arithmetic import Ints
from klpm.kernels.interface import Backend
from klpm.kernels.records import COUNTS_WORDS, ENTRY_WORDS, ITEM_WORDS, MERGE_WORDS


def padded_sizes(max_rows: int) -> set[int]:
    """Few graph sizes, for a GPU: each graph costs time and memory, and spare rows are cheap."""
    sizes = [1, 2, 4, *range(8, 64, 8), *range(64, 513, 16)]
    return {min(size, max_rows) for size in sizes}


@dataclass(frozen=True)
class Graph:
    layout: Layout
    batch: Batch
    replay: Callable[[], object]
    hidden: Tensor
    """Where each replay leaves the final hidden states."""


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

    def load(self, batch: FlatBatch[Ints]) -> Graph:
        """Copies a decode batch into the buffers of the smallest graph that holds it."""
        size = self.sizes[bisect_left(self.sizes, len(batch.token_ids))]
        graph = self.graph(size)
        staged = graph.layout.stage(batch, self._buffer.device)
        self._buffer[: len(staged)].copy_(staged, non_blocking=True)
        return graph

    def graph(self, size: int) -> Graph:
        """The graph for `size` rows, which is recorded on first use."""
        if size not in self._graphs:
            self._graphs[size] = self._record(size)
        return self._graphs[size]

    def _record(self, size: int) -> Graph:
        layout = self._layout(size)
        batch = as_batch(FlatBatch(*layout.views(self._buffer)))
        # Recording may run the step, so it gets nothing but padding.
        for tensor in (batch.token_ids, batch.positions, batch.slots):
            tensor.fill_(-1)
        batch.plan.counts.zero_()
        hidden: Tensor | None = None

        def run() -> None:
            nonlocal hidden
            hidden = self._forward(batch)

        replay = self._capture(run)
        assert hidden is not None
        return Graph(layout=layout, batch=batch, replay=replay, hidden=hidden)

    def _layout(self, rows: int) -> Layout:
        tiling = self._backend.tiling
        sizes = FlatBatch(
            token_ids=rows,
            positions=rows,
            slots=rows,
            plan_counts=COUNTS_WORDS,
            plan_items=tiling.max_items(rows) * ITEM_WORDS,
            plan_entries=tiling.max_entries(rows) * ENTRY_WORDS,
            plan_merges=rows * MERGE_WORDS,
            pages=rows * self._pages_per_sequence,
        )
        return Layout(sizes)
