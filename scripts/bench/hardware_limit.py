"""The best result that this CPU's measured peaks allow on a workload: a roofline model."""

import json
import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from gguf import GGML_QUANT_SIZES

from klpm.engine.analysis.simulator import simulate
from klpm.engine.errors import StartupError
from klpm.engine.loading.checkpoint import RoundedCheckpoint
from klpm.engine.loading.config import load_config
from klpm.engine.loading.gguf.header import read_gguf_header
from klpm.engine.loading.sources.source import read_shard_index, resolve_model, weight_files
from klpm.engine.model.config import ModelConfig, read_by
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.costs import StepCost
from klpm.scripts.bench.hardware import measure_peaks
from klpm.scripts.bench.workloads import Workload

_PAPER_CACHE_TOKENS = 8192
_FLOPS_PER_MULTIPLY_ADD = 2
_BYTES_PER_WEIGHT = 2
_BYTES_PER_KV_VALUE = 2


class HardwareLimit:
    """A step takes as long as its arithmetic or as its reading, whichever is longer.

    It reads the weights and any warm prefix once, and of the experts those that random routing
    would pick. Quantized weights are multiplied as 8-bit integers, and attention then works on
    16-bit ones.
    """

    def __init__(self, model: str, weights: str = "auto") -> None:
        path = resolve_model(None if model == "demo" else model, weights=False).path
        config = load_config(path)
        self.peaks = measure_peaks(torch.device("cpu"), torch.bfloat16)
        mixers = [layer.mixer for layer in config.layers]
        query_width = sum(each.heads.queries * each.heads.size for each in mixers if each.heads)
        kv_width = sum(each.heads.kv * each.heads.size for each in mixers if each.heads)
        matrices = [tensor for tensor in config.layer_tensors if tensor.columns]
        layer_weights = sum(math.prod(matrix.shape) * matrix.usage for matrix in matrices)
        head_weights = config.vocab_size * config.hidden_size
        # Each pair of a query and a key takes two products: the score and the weighted value.
        multiply_adds_per_pair = 2 * query_width

        stored_bytes = quantized_bytes_by_usage(Path(path), config) if weights == "auto" else None
        is_quantized = weights == "int8" or stored_bytes is not None
        matmul_peak = self.peaks.arithmetic(8 if is_quantized else None)
        attention_peak = self.peaks.arithmetic(16 if is_quantized else None)
        self._arithmetic = StepCost(
            per_token=layer_weights * _FLOPS_PER_MULTIPLY_ADD / matmul_peak,
            per_pair=multiply_adds_per_pair * _FLOPS_PER_MULTIPLY_ADD / attention_peak,
            per_sequence=head_weights * _FLOPS_PER_MULTIPLY_ADD / matmul_peak,
        )
        size = RoundedCheckpoint.quantized_bits / 8 if is_quantized else _BYTES_PER_WEIGHT
        counts = config.weights_by_usage.items()
        self._weight_bytes = stored_bytes or {usage: count * size for usage, count in counts}
        self._kv_bytes_per_token = _BYTES_PER_KV_VALUE * 2 * kv_width

    def of(self, workload: Workload) -> float | None:
        """The limit in the unit of the workload's headline figure, or None if it has no limit."""
        if workload.name in ("agents", "mixed"):
            return None  # These depend on the order of service, so one simulation is no bound.
        if workload.rate is not None:
            options = SchedulerOptions(kv_cache_tokens=_PAPER_CACHE_TOKENS)
            outcome = simulate(workload.queries, options, self._arithmetic)
            return float(np.percentile(outcome.ttft, 99))
        # The queries have one shape and arrive at once, so they run as one batch.
        query, batch = workload.queries[0], len(workload.queries)
        warmed = workload.warmup[0].segments
        cached = sum(segment.tokens for segment in query.segments if segment in warmed)
        seconds = self._step_seconds(batch, cached, start=cached, tokens=query.length - cached)
        for generated in range(query.output_tokens - 1):
            seconds += self._step_seconds(batch, cached, start=query.length + generated, tokens=1)
        if workload.headline == "prompt_tokens_per_second":
            return batch * (query.length - workload.uncounted_tokens) / seconds
        return batch * query.output_tokens / seconds

    def _step_seconds(self, batch: int, cached: int, start: int, tokens: int) -> float:
        arithmetic_seconds = self._arithmetic(np.full(batch, start), np.full(batch, tokens))
        bytes_read = read_by(batch * tokens, self._weight_bytes) + cached * self._kv_bytes_per_token
        return max(bytes_read / self.peaks.bytes_per_second, arithmetic_seconds)


def quantized_bytes_by_usage(path: Path, config: ModelConfig) -> dict[float, float] | None:
    """The bytes of weights, by the share of tokens that use them. None if none is quantized.

    The embedding table counts only if it is also the head.
    """
    if path.is_dir():
        if not config.quantization:
            return None
        sizes: dict[str, int] = {}
        for file in weight_files(read_shard_index(path)):
            sizes |= _safetensors_sizes(path / file)
        unread = "lm_head." if config.tie_word_embeddings else "model.embed_tokens."
    else:
        tensors = read_gguf_header(path).tensors
        block_lengths = {GGML_QUANT_SIZES[tensor.type][0] for tensor in tensors.values()}
        if block_lengths == {1}:
            return None
        sizes = {name: tensor.num_bytes for name, tensor in tensors.items()}
        unread = "output." if config.tie_word_embeddings else "token_embd."
    usages = {}
    for tensor in config.layer_tensors:
        holders = [holder.name for holder in (*tensor.holders, *tensor.gguf_holders)]
        for name in (tensor.name, tensor.gguf_name, *holders):
            usages[_module_of(name)] = tensor.usage
    by_usage: defaultdict[float, float] = defaultdict(float)
    for name, size in sizes.items():
        if not name.startswith(unread):
            by_usage[usages.get(_module_of(name), 1.0)] += size
    return by_usage


def _module_of(tensor_name: str) -> str:
    return tensor_name.rpartition(".")[0]


def _safetensors_sizes(file: Path) -> dict[str, int]:
    """Reads each tensor's bytes from the JSON header, since the library does not give sizes."""
    try:
        with file.open("rb") as stream:
            length = min(int.from_bytes(stream.read(8), "little"), file.stat().st_size)
            header = json.loads(stream.read(length))
        header.pop("__metadata__", None)
        return {name: len(range(*entry["data_offsets"])) for name, entry in header.items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise StartupError(f"{file} is missing or not a safetensors file") from None
