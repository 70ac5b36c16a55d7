"""What this machine's measured peaks allow on a workload, for a model in bfloat16."""

import numpy as np
import torch

from klpm.engine.analysis.costs import StepCost
from klpm.engine.analysis.simulator import simulate
from klpm.engine.loading.config import load_config
from klpm.engine.loading.source import resolve_model
from klpm.engine.options import SchedulerOptions
from klpm.scripts.bench.hardware import measure_peaks
from klpm.scripts.bench.workloads import Trial

_PAPER_CACHE_TOKENS = 8192


class HardwareLimit:
    """A step takes as long as its arithmetic or as reading the weights, whichever is longer."""

    def __init__(self, model: str) -> None:
        config = load_config(resolve_model(None if model == "demo" else model, weights=False).path)
        self.peaks = measure_peaks(torch.device("cpu"), torch.bfloat16)
        heads = 2 * (config.num_heads + config.num_kv_heads) * config.head_dim
        body = config.num_layers * config.hidden_size * (heads + 3 * config.intermediate_size)
        head = config.vocab_size * config.hidden_size
        pair = 2 * config.num_layers * config.num_heads * config.head_dim
        per_token, per_pair, per_sequence = (2 * n / self.peaks.flops for n in (body, pair, head))
        self._arithmetic = StepCost(0, per_token, per_pair, per_sequence)
        self._reading = 2 * (body + head) / self.peaks.bytes_per_second

    def of(self, trial: Trial) -> float:
        """In the unit of the trial's headline figure."""
        if trial.rate is not None:
            options = SchedulerOptions(kv_cache_tokens=_PAPER_CACHE_TOKENS)
            return float(np.percentile(simulate(trial.queries, options, self._arithmetic).ttft, 99))
        query, count = trial.queries[0], len(trial.queries)
        warm = sum(run[1] for run in query.segments if run in trial.warmup[0].segments)
        steps = [(warm, query.length - warm)]
        steps += [(query.length + index, 1) for index in range(query.output_tokens - 1)]
        seconds = sum(
            max(self._reading, self._arithmetic(np.full(count, start), np.full(count, tokens)))
            for start, tokens in steps
        )
        is_prefill = trial.headline.startswith("prompt")
        return count * (query.length if is_prefill else query.output_tokens) / seconds
