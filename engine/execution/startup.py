"""Builds a runner from the options: device, backend, weights, then the pool in what is left."""

import os

import torch

from klpm.engine.errors import StartupError
from klpm.engine.execution.machine import available_cores, available_memory
from klpm.engine.execution.runner import Runner
from klpm.engine.model.checkpoint import open_checkpoint
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.llama import Llama
from klpm.engine.model.weights import count_parameters, load_weights
from klpm.engine.options import EngineOptions
from klpm.kernels.interface import Backend, KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend

_GIB = 2**30
_MAX_POOL_TOKENS = 2**24
"""Where sizing from memory stops. Only a toy model gets there."""


def start_runner(path: str, config: ModelConfig, options: EngineOptions) -> Runner:
    max_model_len = context_length(config, options)
    backend = _backend(config, options)
    device = backend.config.device
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(min(torch.get_num_threads(), available_cores()))
    _require_memory("the weights", count_parameters(config) * backend.config.dtype.itemsize)

    dummy = options.load_format == "dummy"
    with open_checkpoint(path, config, dummy=dummy, seed=options.seed) as checkpoint:
        weights = load_weights(checkpoint, config, backend)
    max_tokens = token_budget(options, device)
    model = Llama(config, weights, backend, max_tokens, max_model_len)
    max_seqs = min(options.max_num_seqs, max_tokens)
    records = not options.enforce_eager and backend.name != "reference"
    graph_sizes = range(1, max_seqs + 1) if records else ()
    num_pages = _pool_pages(options, backend.page_bytes * config.num_layers)
    return Runner(model, num_pages, max_seqs, max_model_len, graph_sizes)


def context_length(config: ModelConfig, options: EngineOptions) -> int:
    longest = config.max_position_embeddings
    if (options.max_model_len or 0) > longest:
        raise StartupError(
            f"--max-model-len is over the model's max_position_embeddings ({longest})"
        )
    return options.max_model_len or longest


def token_budget(options: EngineOptions, device: torch.device) -> int:
    return options.max_num_batched_tokens or (512 if device.type == "cpu" else 4096)


def _backend(config: ModelConfig, options: EngineOptions) -> Backend:
    if options.device not in ("auto", "cpu"):
        raise StartupError(f"--device must be auto or cpu, not {options.device!r}")
    dtype: str = options.dtype
    if dtype == "auto":
        dtype = "float16" if config.dtype == "float16" else "bfloat16"
    shape = config.num_heads, config.num_kv_heads, config.head_dim, options.block_size
    try:
        kernel_config = KernelConfig(torch.device("cpu"), getattr(torch, dtype), *shape)
        return select_backend(options.backend, kernel_config)
    except UnsupportedError as reason:
        raise StartupError(f"--backend {options.backend}: {reason}") from None


def _pool_pages(options: EngineOptions, page_bytes: int) -> int:
    if options.kv_cache_tokens is None:
        _require_memory("the smallest KV cache", 2 * page_bytes)
        # Half, because the machine's memory is not ours alone.
        return min(available_memory() // 2 // page_bytes, _MAX_POOL_TOKENS // options.block_size)
    pages = options.kv_cache_tokens // options.block_size
    _require_memory(f"--kv-cache-tokens {options.kv_cache_tokens}", pages * page_bytes)
    return pages


def _require_memory(purpose: str, needed: int) -> None:
    if needed > (available := available_memory()):
        raise StartupError(
            f"not enough memory for {purpose}: {needed / _GIB:.2f} GiB needed, "
            f"{available / _GIB:.2f} GiB available"
        )
