"""The real engine on a model that computes next to nothing, for timing the host's work.

The model has Llama-3.1-8B's layers, heads and vocabulary, because the host's work depends on them.
Its width is tiny, because the host's work does not depend on that.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from klpm.engine.engine import Engine
from klpm.engine.options import EngineOptions
from klpm.kernels.attention.pool import KVPool
from klpm.kernels.gpu.backend import TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import KernelConfig, Matrix
from klpm.scripts.bench.shapes import SHAPES

SHAPE = SHAPES["Llama-3.1-8B"]._replace(hidden=32, mlp=32, head_dim=16)
BLOCK_SIZE = 16
PREFILL_TOKENS = 4096
"""The room in a step beside one token for each stream."""
_LAYERS = 32


def hollow_engine(*, on_gpu: bool, streams: int, length: int, pool_tokens: int) -> Engine:
    """Runs the real kernels on a GPU, and none on a CPU. `length` is the context's."""
    options = EngineOptions(
        device="cuda" if on_gpu else "cpu",
        backend="triton",
        load_format="dummy",
        speculation="off",
        block_size=BLOCK_SIZE,
        max_num_seqs=streams,
        max_num_batched_tokens=streams + PREFILL_TOKENS,
        kv_cache_tokens=pool_tokens,
    )
    with tempfile.TemporaryDirectory() as folder:
        SHAPE.write_config(Path(folder), _LAYERS, length)
        return Engine(folder, options, None, backend=None if on_gpu else _HollowBackend())


class _HollowBackend(TritonBackend):
    """Does the host's work for an H100 on CPU tensors, and skips the GPU's."""

    def __init__(self) -> None:
        # In any other type, the CPU would spend each step converting the logits to float32.
        config = KernelConfig(
            torch.device("cpu"),
            torch.float32,
            SHAPE.heads,
            SHAPE.kv_heads,
            SHAPE.head_dim,
            BLOCK_SIZE,
        )
        super().__init__(config, (TARGETS["sm_90"], _drop_launch))
        self.page_bytes = 0

    def new_pool(self, num_layers: int, num_pages: int) -> KVPool:
        """Allocates one page and copies none, since no kernel reads or writes the cache."""
        return KVPool(layers=super().new_pool(num_layers, 1).layers, stores=[])

    def linear(self, x: Tensor, weight: Matrix, out: Tensor) -> None:
        if weight.gated:
            self._apply_gate(x.new_empty(len(x), weight.outputs), out)

    def capture(self, run: Callable[[], object]) -> Callable[[], object]:
        """Returns a replay that does nothing, since replaying a graph is the driver's work."""
        run()
        return lambda: None


def _drop_launch(name: str, grid: tuple[int, ...], **arguments: object) -> None:
    """Replaces Triton's launcher, and does nothing."""
