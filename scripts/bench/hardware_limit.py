"""What this machine's measured peaks allow on a workload, for a 16-bit or a quantized model."""

from pathlib import Path

import numpy as np
import torch

from klpm.engine.analysis.simulator import simulate
from klpm.engine.loading.checkpoint import RoundedCheckpoint
from klpm.engine.loading.config import load_config
from klpm.engine.loading.sources.source import resolve_model
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.costs import StepCost
from klpm.scripts.bench.hardware import measure_peaks
from klpm.scripts.bench.stored_weights import quantized_bytes_per_step
from klpm.scripts.bench.workloads import Workload

_PAPER_CACHE_TOKENS = 8192
_FLOPS_PER_MULTIPLY_ADD = 2
_BYTES_PER_WEIGHT = 2
_BYTES_PER_KV_VALUE = 2


class HardwareLimit:
    """A step takes as long as its arithmetic or as its reading, whichever is longer.

    It reads the weights and any warm prefix once. Quantized weights are multiplied as 8-bit
    integers, and attention then works on 16-bit ones.
    """

    def __init__(self, model: str, weights: str = "auto") -> None:
        path = resolve_model(None if model == "demo" else model, weights=False).path
        config = load_config(path)
        self.peaks = measure_peaks(torch.device("cpu"), torch.bfloat16)
        query_width = config.num_heads * config.head_dim
        kv_width = config.num_kv_heads * config.head_dim
        # A layer has query, output, key and value projections, and three matrices in its MLP.
        layer_width = 2 * query_width + 2 * kv_width + 3 * config.intermediate_size
        layer_weights = config.num_layers * config.hidden_size * layer_width
        head_weights = config.vocab_size * config.hidden_size
        # A query meets a key once for the score, and once more to weigh the value.
        multiply_adds_per_pair = 2 * config.num_layers * query_width
        weight_count = layer_weights + head_weights

        quantized_bytes: float | None = None
        if weights == "int8":
            quantized_bytes = weight_count * RoundedCheckpoint.quantized_bits / 8
        elif weights == "auto":
            quantized_bytes = quantized_bytes_per_step(Path(path), config)
        matmul_peak = self.peaks.arithmetic(8 if quantized_bytes else None)
        attention_peak = self.peaks.arithmetic(16 if quantized_bytes else None)
        self._arithmetic = StepCost(
            per_token=layer_weights * _FLOPS_PER_MULTIPLY_ADD / matmul_peak,
            per_pair=multiply_adds_per_pair * _FLOPS_PER_MULTIPLY_ADD / attention_peak,
            per_sequence=head_weights * _FLOPS_PER_MULTIPLY_ADD / matmul_peak,
        )
        self._weight_bytes = quantized_bytes or _BYTES_PER_WEIGHT * weight_count
        self._kv_bytes_per_token = _BYTES_PER_KV_VALUE * 2 * config.num_layers * kv_width

    def of(self, workload: Workload) -> float | None:
        """In the unit of the workload's headline figure, if there is one."""
        if workload.name in ("agents", "mixed"):
            return None  # The order of service decides these, so no one run of it is a bound.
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
        bytes_read = self._weight_bytes + cached * self._kv_bytes_per_token
        return max(bytes_read / self.peaks.bytes_per_second, arithmetic_seconds)
