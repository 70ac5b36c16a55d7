"""What start-up decided: as data for the frontend, and as a line in the log."""

import logging

import torch

from klpm.engine.loading.pooling import why_no_embeddings
from klpm.engine.options import EngineOptions
from klpm.engine.protocol import EngineInfo
from klpm.engine.runner.runner import Runner
from klpm.engine.runner.state_pool import state_bytes
from klpm.engine.startup.build import context_length

logger = logging.getLogger("klpm")

_NO_HEAD = "this model's files have no lm_head, so it gives embeddings but cannot generate or score"
_TWO_ROWS = "this model's file has only the rows of lm_head for yes and no, so it can only rerank"


def summarize(path: str, options: EngineOptions, runner: Runner) -> EngineInfo:
    kernels, config, weights = runner.backend.config, runner.model.config, runner.model.weights
    lacks_head = weights.head is weights.embedding and not config.tie_word_embeddings
    why_no_logits = _NO_HEAD if lacks_head else None
    if config.head_labels:
        why_no_logits = _TWO_ROWS
    return EngineInfo(
        backend=runner.backend.name,
        device=str(kernels.device),
        dtype=_name_of(kernels.dtype),
        vocab_size=config.vocab_size,
        max_model_len=context_length(config, options),
        kv_cache_tokens=runner.num_pages * options.block_size,
        block_size=options.block_size,
        quantized_bits=weights.quantized_bits,
        integer_cache=_name_of(kernels.integer_cache) if kernels.integer_cache else None,
        why_no_logits=why_no_logits,
        head_labels=config.head_labels or (),
        why_no_embeddings=why_no_embeddings(path),
        embedding_size=config.hidden_size,
        states=runner.num_states,
        state_bytes=state_bytes(runner.model),
        window_tokens=runner.num_window_pages * options.block_size,
    )


def announce(info: EngineInfo, ranks: int) -> None:
    where = info.device
    if ranks > 1:
        where += f" and {ranks - 1} more ranks"
    weights = f"in {info.dtype}"
    if info.quantized_bits:
        weights = f"quantized to {info.quantized_bits:.1f} bits"
    logger.info(
        "Backend %s on %s, weights %s, context %d tokens, KV cache %d tokens in %s",
        info.backend,
        where,
        weights,
        info.max_model_len,
        info.kv_cache_tokens,
        info.integer_cache or info.dtype,
    )
    if info.states:
        mib = ranks * info.state_bytes / 2**20
        logger.info("%d states of %.1f MiB for requests and checkpoints", info.states, mib)
    if info.window_tokens:
        logger.info("The layers with a window have room for %d tokens", info.window_tokens)
    if info.kv_cache_tokens < info.max_model_len:
        logger.warning("The KV cache is smaller than the context, so it limits a request's length")


def _name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
