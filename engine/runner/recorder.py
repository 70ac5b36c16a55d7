"""Records CUDA graphs."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch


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
