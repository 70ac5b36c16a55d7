"""Builds a runner on every rank alike: backend, weights, the pool in what is left, then graphs."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import torch

from klpm.engine.errors import StartupError
from klpm.engine.loading.checkpoint import Checkpoint, RoundedCheckpoint
from klpm.engine.loading.formats import open_checkpoint
from klpm.engine.loading.gguf.preload import Preload
from klpm.engine.loading.weights import load_weights
from klpm.engine.machine import Place, available_cores, requested_threads
from klpm.engine.model.config import ModelConfig
from klpm.engine.model.decoder import Decoder, Weights
from klpm.engine.model.layer import Heads
from klpm.engine.model.sharding import Shard
from klpm.engine.options import CPU_TOKEN_BUDGET, GPU_TOKEN_BUDGET, EngineOptions
from klpm.engine.runner import devices
from klpm.engine.runner.pages import page_bytes
from klpm.engine.runner.ranks import Ranks
from klpm.engine.runner.runner import Runner
from klpm.engine.runner.state_pool import state_bytes
from klpm.engine.scheduling.windows import least_window_pages
from klpm.engine.startup.recording import add_graphs
from klpm.engine.startup.self_check import passes, verified
from klpm.engine.startup.sizing import MemoryBudget, refusing_out_of_memory
from klpm.engine.startup.tiers import start_mover
from klpm.engine.startup.warm_up import warm_up
from klpm.engine.tiers.disk.fingerprint import file_stamps
from klpm.kernels.checks import check_block_types
from klpm.kernels.interface import Backend, KernelConfig, Repacked, UnsupportedError
from klpm.kernels.quant.blocks import BadTensorError
from klpm.kernels.reference import reference_for
from klpm.kernels.selection import select_backend

_ROWS_PER_EXPERT = 64
"""With this many rows, a CPU's products with an expert are about as fast as they get."""
_MOST_CPU_TOKENS = 2048


def start_runner(
    path: str,
    config: ModelConfig,
    options: EngineOptions,
    ranks: Ranks,
    preload: Preload | None = None,
    given_backend: Backend | None = None,
) -> Runner:
    place, on_gpu = ranks.place, ranks.device.type == "cuda"
    _set_threads(place, on_gpu)
    stamps = file_stamps(Path(path)) if options.kv_disk_cache else None
    devices.release_cached_memory(ranks.device)  # What an earlier engine left is free again.
    with ranks.together():
        shard = Shard.of(config, place.rank, place.size)
        max_model_len = context_length(config, options)
        memory = MemoryBudget(ranks, options)
        _check_flags(options, ranks.device)
        checkpoint = _open(path, config, options)
        quantized_bits = _bits_if_kept_quantized(checkpoint, options)
        may_be_native = ranks.device.type == "cpu" and options.backend in ("auto", "cpu")
        is_for_integer_kernels = bool(quantized_bits) and may_be_native
        backend = given_backend or _backend_for(
            config, shard, options, ranks.device, is_for_integer_kernels
        )
        is_native = is_for_integer_kernels and backend.runs_quantized
        preloaded = _take(preload, is_usable=is_native and place.size == 1)
    if on_gpu:
        backend = verified(backend, ranks)
    with ranks.together():
        kernels_for = _for_all_heads(backend, config, shard)
    if on_gpu and any(
        verified(each, ranks) is not each
        for each in [*kernels_for.values()][1:]
        if each.name != "reference"
    ):
        backend = reference_for(backend.config)
        kernels_for = _for_all_heads(backend, config, shard)
    if not backend.runs_quantized:
        quantized_bits = None

    def load(quantized_bits: float | None) -> Weights:
        weight_bits = quantized_bits or 8 * backend.config.dtype.itemsize
        loaded_bytes = sum(panels.memory.nbytes for panels in preloaded.values())
        with ranks.together():
            memory.require_weights(shard.count_parameters(config), weight_bits, loaded_bytes)
        with ranks.together(), refusing_out_of_memory():
            try:
                weights = load_weights(
                    checkpoint,
                    config,
                    shard,
                    backend,
                    quantized=bool(quantized_bits),
                    preloaded=preloaded,
                )
            except BadTensorError as error:
                raise StartupError(f"{path}: {error}") from None
        return replace(weights, quantized_bits=quantized_bits)

    weights = load(quantized_bits)
    if quantized_bits and not _reads_its_block_types(backend, ranks):
        del weights
        devices.release_cached_memory(ranks.device)
        weights = load(quantized_bits=None)

    max_tokens = _token_budget(config, options, ranks.device)
    with ranks.together(), refusing_out_of_memory():
        model = Decoder(
            config,
            weights,
            kernels_for,
            ranks.all_reduce,
            max_tokens=max_tokens,
            max_positions=max_model_len,
        )
        runner = Runner(model, ranks, max_seqs=min(options.max_num_seqs, max_tokens))

    if on_gpu:
        devices.release_cached_memory(ranks.device)
        # With several ranks, the others would be waiting in a collective, where no error can
        # reach them. So a rank that runs out of memory here must end its process.
        with refusing_out_of_memory() if place.size == 1 else nullcontext():
            warm_up(runner, max_tokens, max_model_len)
    # On a GPU, rank 0 will also keep a count of each token for each sequence's penalties.
    counts = runner.max_seqs * config.vocab_size if on_gpu and place.rank == 0 else 0
    _allocate_pool(runner, memory, options, ranks, reserved=counts * torch.int32.itemsize)
    if not options.enforce_eager:
        add_graphs(runner, ranks)
    if options.has_tiers:
        try:
            runner.mover = start_mover(path, options, runner, ranks, stamps)
        except StartupError:
            runner.close()  # The caller closes the ranks, and NCCL would wait for the graphs.
            raise
    return runner


def _allocate_pool(
    runner: Runner, memory: MemoryBudget, options: EngineOptions, ranks: Ranks, reserved: int
) -> None:
    model, num_states, num_window_pages = runner.model, 1, 0
    full_bytes = page_bytes(model.kv_layers, with_window=False)
    with ranks.together():
        if model.window:
            window_bytes = page_bytes(model.kv_layers, with_window=True)
            least = least_window_pages(model.window, model.max_tokens, options.block_size)
            sizes = memory.sizes_with_windows(full_bytes, window_bytes, least, reserved)
        elif options.state_cache_gib is not None and not model.config.is_hybrid:
            raise StartupError(
                "--state-cache-gib needs a hybrid model, or a sliding window that is shorter than "
                "the context"
            )
        else:
            sizes = memory.pool_sizes(full_bytes, state_bytes(model), reserved)
    num_pages, num_others = map(ranks.minimum, sizes)
    if not model.window:
        num_states = num_others
    elif num_others < num_pages:  # Otherwise every page keeps its window page.
        num_window_pages = num_others
    with ranks.together(), refusing_out_of_memory():
        runner.allocate_pool(num_pages, num_states, num_window_pages)


def _for_all_heads(backend: Backend, config: ModelConfig, shard: Shard) -> dict[Heads, Backend]:
    try:
        return {
            heads: backend.for_heads(
                len(shard.units(heads.queries)), len(shard.units(heads.kv)), heads.size
            )
            for heads in config.head_shapes
        }
    except UnsupportedError as reason:
        raise StartupError(f"{reason}; use --backend reference") from None


def context_length(config: ModelConfig, options: EngineOptions) -> int:
    longest = config.max_position_embeddings
    if (options.max_model_len or 0) > longest:
        raise StartupError(
            f"--max-model-len is over the model's max_position_embeddings ({longest})"
        )
    longest = min(longest, config.unscaled_context or longest)
    if (options.max_model_len or 0) > longest:
        raise StartupError(
            f"past {longest} tokens, the model needs llama_4_scaling_beta, which is not "
            f"supported; use --max-model-len {longest}"
        )
    return options.max_model_len or longest


def _token_budget(config: ModelConfig, options: EngineOptions, device: torch.device) -> int:
    if options.max_num_batched_tokens:
        return options.max_num_batched_tokens
    if device.type != "cpu":
        return GPU_TOKEN_BUDGET
    enough = round(_ROWS_PER_EXPERT / config.least_usage)
    return min(max(CPU_TOKEN_BUDGET, enough), _MOST_CPU_TOKENS)


def _set_threads(place: Place, on_gpu: bool) -> None:
    """The CPU kernels follow torch's number of threads."""
    threads = max(1, available_cores() // place.local_size)
    # If torch has fewer, the caller chose that, unless a variable meant for other things did.
    if on_gpu or not os.environ.keys() & {"OMP_NUM_THREADS", "MKL_NUM_THREADS"}:
        threads = min(threads, torch.get_num_threads())
    torch.set_num_threads(requested_threads() or threads)


def _check_flags(options: EngineOptions, device: torch.device) -> None:
    if device.type == "cpu" and options.gpu_memory_utilization is not None:
        raise StartupError("--gpu-memory-utilization needs a GPU; use --kv-cache-tokens")
    if device.type == "cpu" and options.kv_offloading_size and options.backend != "triton":
        raise StartupError(
            "--kv-offloading-size needs a GPU; on a CPU, the pool is in host memory already"
        )


def _open(path: str, config: ModelConfig, options: EngineOptions) -> Checkpoint:
    dummy = not options.has_real_weights
    checkpoint = open_checkpoint(path, config, dummy=dummy, seed=options.seed)
    checkpoint.refuse_unread_tensors(config)
    if not options.quantization:
        return checkpoint
    if checkpoint.quantized_bits:
        raise StartupError(f"--quantization int8: {path} is quantized already; leave the flag out")
    left_alone = {tensor.name for tensor in config.layer_tensors if tensor.keeps_floats}
    return RoundedCheckpoint(checkpoint, left_alone)


def _bits_if_kept_quantized(checkpoint: Checkpoint, options: EngineOptions) -> float | None:
    """An explicit --dtype expands a quantized checkpoint, but does not undo --quantization."""
    if options.dtype == "auto" or options.quantization:
        return checkpoint.quantized_bits
    return None


def _reads_its_block_types(backend: Backend, ranks: Ranks) -> bool:
    """Triton compiles its kernels for each type of block, so those of the model are checked."""
    types = backend.compiled_block_types()
    if not types:
        return True
    return passes(lambda: check_block_types(backend, types), ranks, fallback="unquantized")


def _take(preload: Preload | None, is_usable: bool) -> dict[str, Repacked]:
    if preload is None:
        return {}
    if is_usable:
        return preload.finish()
    preload.discard()
    return {}


def _backend_for(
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
