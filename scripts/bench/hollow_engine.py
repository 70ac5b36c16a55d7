"""An engine whose host does all that it would for Llama-3.1-8B on a GPU, and little else.

The model has that one's layers, heads and vocabulary, on which the host's work depends, and next to
no width, on which it does not. Matrix products are left out.
"""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

from klpm.engine.engine import Engine
from klpm.engine.options import EngineOptions
from klpm.kernels.gpu import backend as gpu_backend
from klpm.kernels.gpu.backend import Launch, TritonBackend
from klpm.kernels.gpu.tiles import TARGETS
from klpm.kernels.interface import Matrix

LAYERS = 32
VOCAB_SIZE = 128_256
BLOCK_SIZE = 16
_WIDTH = 32
_STEP_TOKENS = 4096


def drop_launch(*arguments: object, **keywords: object) -> None:
    """For a machine with no driver."""


@contextmanager
def hollow_engine(
    launch: Launch | None, *, streams: int, length: int, pool_tokens: int, layers: int = LAYERS
) -> Iterator[Engine]:
    """Without `launch`, it runs on the GPU.

    With it, the tensors are on the CPU and the tiles are an H100's. It must execute no kernel.
    """
    config = {
        "model_type": "llama",
        "num_hidden_layers": layers,
        "num_attention_heads": 32,
        "num_key_value_heads": 8,
        "vocab_size": VOCAB_SIZE,
        "max_position_embeddings": length,
        "head_dim": 16,
        "hidden_size": _WIDTH,
        "intermediate_size": _WIDTH,
    }
    options = EngineOptions(
        device="cpu" if launch else "cuda",
        backend="triton",
        load_format="dummy",
        speculation="off",
        block_size=BLOCK_SIZE,
        max_num_seqs=streams,
        max_num_batched_tokens=streams + _STEP_TOKENS,
        kv_cache_tokens=length + BLOCK_SIZE if launch else pool_tokens,
    )
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        Path(folder, "config.json").write_text(json.dumps(config))
        if launch:
            target = TARGETS["sm_90"], launch
            stack.enter_context(mock.patch.object(gpu_backend, "_find_target", lambda _: target))
            stack.enter_context(mock.patch.object(TritonBackend, "capture", _capture_nothing))
        engine = Engine(folder, options, None)
        stack.callback(engine.close)
        _leave_out_products(engine)
        if launch:
            engine.runner.num_pages = pool_tokens // BLOCK_SIZE  # Nothing reads or writes them.
            engine.reset()
        yield engine


def _capture_nothing(backend: TritonBackend, run: Callable[[], object]) -> Callable[[], object]:
    run()
    return lambda: None


def _leave_out_products(engine: Engine) -> None:
    runner, backend = engine.runner, engine.runner.backend
    assert isinstance(backend, TritonBackend)
    device, rows = backend.config.device, runner.max_seqs + _STEP_TOKENS
    gate_up = torch.zeros(rows, 2 * _WIDTH, dtype=backend.activation_dtype, device=device)

    def linear(x: Tensor, weight: Matrix, out: Tensor) -> None:
        if weight.gated:
            backend._apply_gate(gate_up[: len(x)], out)

    vars(backend).update(linear=linear)
    # Converting the logits is a GPU's work too.
    runner._logits = torch.zeros_like(runner._logits, dtype=torch.float32)
