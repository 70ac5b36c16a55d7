"""What this machine's measured peaks allow on a workload, for a model in bfloat16."""

import numpy as np
import torch

from klpm.engine.analysis.costs import StepCost
from klpm.engine.analysis.simulator import simulate
from klpm.engine.loading.config import load_config
from klpm.engine.loading.source import resolve_model
from klpm.engine.options import SchedulerOptions
from klpm.scripts.bench.hardware import measure_peaks
from klpm.scripts.bench.workloads import Workload

_PAPER_CACHE_TOKENS = 8192
_FLOPS_PER_MULTIPLY_ADD = 2
_BYTES_PER_WEIGHT = 2


class HardwareLimit:
    """A step takes as long as its arithmetic or as reading the weights, whichever is longer."""

    def __init__(self, model: str) -> None:
        config = load_config(resolve_model(None if model == "demo" else model, weights=False).path)
        self.peaks = measure_peaks(torch.device("cpu"), torch.bfloat16)
        query_width = config.num_heads * config.head_dim
        kv_width = config.num_kv_heads * config.head_dim
        # A layer has query, output, key and value projections, and three matrices in its MLP.
        layer_width = 2 * query_width + 2 * kv_width + 3 * config.intermediate_size
        layer_weights = config.num_layers * config.hidden_size * layer_width
        head_weights = config.vocab_size * config.hidden_size
        # A query meets a key once for the score, and once more to weigh the value.
        multiply_adds_per_pair = 2 * config.num_layers * query_width
        seconds_per_multiply_add = _FLOPS_PER_MULTIPLY_ADD / self.peaks.flops
        self._arithmetic = StepCost(
            per_token=layer_weights * seconds_per_multiply_add,
            per_pair=multiply_adds_per_pair * seconds_per_multiply_add,
            per_sequence=head_weights * seconds_per_multiply_add,
        )
        weight_bytes = _BYTES_PER_WEIGHT * (layer_weights + head_weights)
        self._reading_seconds = weight_bytes / self.peaks.bytes_per_second

    def of(self, workload: Workload) -> float:
        """In the unit of the workload's headline figure."""
        if workload.rate is not None:
            options = SchedulerOptions(kv_cache_tokens=_PAPER_CACHE_TOKENS)
            outcome = simulate(workload.queries, options, self._arithmetic)
            return float(np.percentile(outcome.ttft, 99))
        # The queries have one shape and arrive at once, so they run as one batch.
        query, batch = workload.queries[0], len(workload.queries)
        warmed = workload.warmup[0].segments
        cached = sum(segment.tokens for segment in query.segments if segment in warmed)
        seconds = self._step_seconds(batch, start=cached, tokens=query.length - cached)
        for generated in range(query.output_tokens - 1):
            seconds += self._step_seconds(batch, start=query.length + generated, tokens=1)
        if workload.headline == "prompt_tokens_per_second":
            return batch * query.length / seconds
        return batch * query.output_tokens / seconds

    def _step_seconds(self, batch: int, start: int, tokens: int) -> float:
        arithmetic_seconds = self._arithmetic(np.full(batch, start), np.full(batch, tokens))
        return max(self._reading_seconds, arithmetic_seconds)
