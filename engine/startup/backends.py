"""Chooses a rank's backend, and the types in which it computes."""

from dataclasses import replace

import torch

from klpm.engine.errors import StartupError
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.sharding import Shard
from klpm.engine.options import EngineOptions
from klpm.engine.runner import devices
from klpm.kernels.interface import Backend, KernelConfig, UnsupportedError
from klpm.kernels.selection import select_backend


def backend_for(
    config: ModelConfig, shard: Shard, options: EngineOptions, device: torch.device, quantized: bool
) -> Backend:
    integer_cache = None
    if options.kv_cache_dtype == "int8":
        integer_cache = torch.int8
    elif quantized and options.dtype == "auto":
        integer_cache = torch.int16  # More exact than 16-bit floats, and faster to multiply.
    dtype: str = options.dtype
    if dtype == "auto":
        is_half = config.dtype == "float16" or not devices.has_bfloat16(device)
        dtype = "float16" if is_half else "bfloat16"
    kernel_config = KernelConfig(
        device=device,
        dtype=getattr(torch, dtype),
        num_heads=len(shard.units(config.heads.queries)),
        num_kv_heads=len(shard.units(config.heads.kv)),
        head_dim=config.heads.size,
        block_size=options.block_size,
        integer_cache=integer_cache,
        activation=config.traits.activation,
    )
    backend = _select(options, kernel_config)
    if config.traits.overflows_float16 and backend.activation_dtype == torch.float16:
        wider = "bfloat16" if devices.has_bfloat16(device) else "float32"
        if options.dtype != "auto":
            raise StartupError(
                f"--dtype float16: the activations of {config.family} overflow it; use {wider}"
            )
        backend = _select(options, replace(kernel_config, dtype=getattr(torch, wider)))
    return backend


def _select(options: EngineOptions, kernel_config: KernelConfig) -> Backend:
    try:
        return select_backend(options.backend, kernel_config)
    except UnsupportedError as reason:
        raise StartupError(f"--backend {options.backend}: {reason}") from None
