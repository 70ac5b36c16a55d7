"""Steps that are recorded once and replayed over fixed buffers."""

import gc
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from klpm.engine.model.batch import PADDING, TOKEN_INPUTS, Batch, BatchOf, flatten, unflatten
from klpm.engine.runner.inputs import Layout
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.arithmetic import Ints
from klpm.kernels.attention.plan import Tiling
from klpm.kernels.interface import Backend

Capture = Callable[[Callable[[], object]], Callable[[], object]]
"""Takes a function that launches kernels, and returns a cheaper way to repeat them."""

_NO_ROWS = np.empty(0, np.int32)
_MAX_PADDED_ROWS = 512
"""Larger steps need no graph: the host launches their kernels faster than a GPU runs them."""


def padded_sizes(max_rows: int) -> set[int]:
    """A GPU's graph sizes. They are few: a graph costs time and memory, and padding little."""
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


class DecodeGraphs:
    """Runs a decode step in the smallest graph that has a row for each of its tokens.

    Padding rows are -1 in every input and in no attention item, so they touch no KV and no state.
    """

    def __init__(
        self,
        backend: Backend,
        capture: Capture,
        forward: Callable[[Batch], Tensor],
        sizes: Iterable[int],
        pages_per_sequence: int,
        max_seqs: int | None = None,
        tiling: Tiling | None = None,
    ) -> None:
        """Without `max_seqs`, each row of the largest graph may be a sequence."""
        self._tiling, self._capture, self._forward = tiling or backend.tiling, capture, forward
        self.sizes = sorted(sizes)
        self._max_pages = (max_seqs or self.sizes[-1]) * pages_per_sequence
        size = self._layout(self.sizes[-1]).size
        self._buffer = torch.empty(size, dtype=torch.int32, device=backend.config.device)
        self._window_pages = self._buffer.new_empty(self._max_pages)
        """Apart from the rest, so that each upload can stop where its page tables end."""
        self._graphs: dict[int, Graph] = {}

    def holds(self, step: StepPlan) -> bool:
        is_decode = len(step.token_ids) == step.outputs.sum()  # With or without drafts.
        return is_decode and self._has_room(step)

    def _has_room(self, step: StepPlan) -> bool:
        return len(step.token_ids) <= self.sizes[-1] and len(step.pages) <= self._max_pages

    def load(self, batch: BatchOf[Ints], outputs: Ints = _NO_ROWS) -> Graph:
        """Copies a batch, and any output rows, to the smallest graph that holds it."""
        size = self.sizes[bisect_left(self.sizes, len(batch.token_ids))]
        graph = self.graph(size)
        *arrays, window_pages = flatten(batch)
        if len(window_pages):
            staged = Layout([len(window_pages)]).stage([window_pages], self._buffer.device)
            self._window_pages[: len(staged)].copy_(staged, non_blocking=True)
        staged = graph.layout.stage([outputs, *arrays], self._buffer.device)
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
        batch = unflatten([*arrays, self._window_pages])
        # Recording may run the step, so it gets nothing but padding.
        for tensor in arrays[:TOKEN_INPUTS]:
            tensor.fill_(PADDING)
        batch.plan.counts.zero_()
        hidden: Tensor | None = None

        def run() -> None:
            nonlocal hidden
            hidden = self._forward(batch)

        replay = self._capture(run)
        assert hidden is not None
        return Graph(layout=layout, batch=batch, replay=replay, hidden=hidden, output_rows=outputs)

    def _layout(self, rows: int) -> Layout:
        """Reserves room for the output rows, and then for a flattened batch."""
        plan_sizes = self._tiling.max_words(rows, self._max_pages)
        return Layout([rows, *[rows] * TOKEN_INPUTS, *plan_sizes])


class MixedGraphs(DecodeGraphs):
    """The same graphs, used also for steps with prefill.

    A graph reads what each row is from the attention plan, so only the number of tokens chooses it.
    It takes every row through the last layer, where an eager step drops those that need no logits.
    In a small step those rows cost a GPU little, and the host need not plan attention twice.
    """

    def holds(self, step: StepPlan) -> bool:
        return self._has_room(step)


class GraphRecorder:
    """Records CUDA graphs. They never run at once, so they share their temporary memory."""

    def __init__(self) -> None:
        self._pool = torch.cuda.graph_pool_handle()
        self._stream = torch.cuda.Stream()

    def __call__(self, run: Callable[[], object]) -> Callable[[], object]:
        # Runs once before recording, on the same stream: Triton, cuBLAS and NCCL set up lazily.
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            run()
        torch.cuda.current_stream().wait_stream(self._stream)
        graph = torch.cuda.CUDAGraph()
        with (
            _no_garbage_collection(),
            # When a capture fails, torch's own context leaves its stream current.
            torch.cuda.stream(self._stream),
            # NCCL's watchdog thread queries events, which would end a capture in the default mode.
            torch.cuda.graph(graph, self._pool, self._stream, capture_error_mode="thread_local"),
        ):
            run()
        return graph.replay


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Pauses the collector. It could free older graphs, which CUDA forbids during a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
