"""Steps that are recorded once and replayed over fixed buffers."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from klpm.engine.model.batch import Batch
from klpm.engine.runner.inputs import Layout, as_batch
from klpm.engine.runner.planning import FlatBatch
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.arithmetic import Ints, ranges
from klpm.kernels.interface import Backend
from klpm.kernels.records import COUNTS_WORDS, ENTRY_WORDS, ITEM_WORDS, MERGE_WORDS

Capture = Callable[[Callable[[], object]], Callable[[], object]]
"""Takes a function that launches kernels, and returns a cheaper way to repeat them."""

_NO_ROWS = np.empty(0, np.int32)
_MAX_PADDED_ROWS = 512
"""A longer step keeps a GPU busy for longer than the host takes to launch its kernels."""


def padded_sizes(max_rows: int) -> set[int]:
    """Few graph sizes, for a GPU: each graph costs time and memory, and spare rows are cheap."""
    sizes = [1, 2, 4, *range(8, 64, 8), *range(64, _MAX_PADDED_ROWS + 1, 16)]
    return {min(size, max_rows) for size in sizes}


@dataclass(frozen=True)
class Graph:
    layout: Layout
    batch: Batch
    replay: Callable[[], object]
    hidden: Tensor
    """Where each replay leaves the final hidden states of all rows."""
    output_rows: Tensor
    """Which of them need logits, if not all do. It is uploaded with the batch."""


def output_rows(step: StepPlan) -> Ints:
    """The rows that need logits, which are the last ones of each sequence."""
    return ranges(step.counts.cumsum() - step.outputs, step.outputs)


class DecodeGraphs:
    """A decode step runs in the smallest graph that has a row for each of its tokens.

    Padding rows have slot -1 and appear in no attention item, so they write no KV and read none.
    """

    def __init__(
        self,
        backend: Backend,
        capture: Capture,
        forward: Callable[[Batch], Tensor],
        sizes: Iterable[int],
        pages_per_sequence: int,
        max_seqs: int | None = None,
    ) -> None:
        """Without `max_seqs`, each row of the largest graph may be a sequence."""
        self._backend, self._capture, self._forward = backend, capture, forward
        self.sizes = sorted(sizes)
        self._max_pages = (max_seqs or self.sizes[-1]) * pages_per_sequence
        size = self._layout(self.sizes[-1]).size
        self._buffer = torch.empty(size, dtype=torch.int32, device=backend.config.device)
        self._graphs: dict[int, Graph] = {}

    def holds(self, step: StepPlan) -> bool:
        is_decode = len(step.token_ids) == step.outputs.sum()  # With or without drafts.
        return is_decode and self._has_room(step)

    def _has_room(self, step: StepPlan) -> bool:
        return len(step.token_ids) <= self.sizes[-1] and len(step.pages) <= self._max_pages

    def load(self, batch: FlatBatch[Ints], outputs: Ints = _NO_ROWS) -> Graph:
        """Copies a batch, and any output rows, to the smallest graph that holds it."""
        size = self.sizes[bisect_left(self.sizes, len(batch.token_ids))]
        graph = self.graph(size)
        staged = graph.layout.stage([outputs, *batch], self._buffer.device)
        self._buffer[: len(staged)].copy_(staged, non_blocking=True)
        return graph

    def graph(self, size: int) -> Graph:
        """The graph for `size` rows, which is recorded on first use."""
        if size not in self._graphs:
            self._graphs[size] = self._record(size)
        return self._graphs[size]

    def _record(self, size: int) -> Graph:
        layout = self._layout(size)
        outputs, *arrays = layout.views(self._buffer)
        batch = as_batch(FlatBatch(*arrays))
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
        return Graph(layout=layout, batch=batch, replay=replay, hidden=hidden, output_rows=outputs)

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
            pages=self._max_pages,
        )
        room_for_output_rows = rows
        return Layout([room_for_output_rows, *sizes])


class MixedGraphs(DecodeGraphs):
    """The same graphs, used also for steps with prefill.

    A graph reads what each row is from the attention plan, so only the number of tokens chooses it.
    It takes every row through the last layer, where an eager step drops those that need no logits.
    In a small step those rows cost a GPU little, and the host need not plan attention twice.
    """

    def holds(self, step: StepPlan) -> bool:
        return self._has_room(step)
