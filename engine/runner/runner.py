"""Runs step plans through the model. Every rank makes the same calls."""

from collections.abc import Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from klpm.engine.model.llama import Batch, Llama
from klpm.engine.runner.graphs import DecodeGraphs
from klpm.engine.runner.inputs import as_batch, batch_arrays, decode_arrays, upload
from klpm.engine.runner.ranks import Ranks
from klpm.engine.scheduling.step_plan import StepPlan
from klpm.kernels.decode_planner import DecodePlanner

_MIN_LOGIT_ROWS = 32


class Runner:
    def __init__(self, model: Llama, ranks: Ranks, max_seqs: int) -> None:
        self.model, self.backend, self.max_seqs = model, model.backend, max_seqs
        self._ranks = ranks
        self.planner = DecodePlanner(self.backend.tiling)
        self.sampled = torch.zeros(max_seqs, dtype=torch.int32, device=ranks.device)
        """The sampler writes here, and the next step reads its tokens from here if it is early."""
        shape = max(max_seqs, _MIN_LOGIT_ROWS), model.weights.head.outputs
        self._logits = torch.empty(shape, dtype=self.backend.activation_dtype, device=ranks.device)
        self.allocate_pool(1)

    def allocate_pool(self, num_pages: int) -> None:
        self.num_pages = num_pages
        self.graphs: DecodeGraphs | None = None
        self._caches = [self.backend.new_cache(num_pages) for _ in self.model.weights.layers]

    def run(self, step: StepPlan) -> Iterator[Tensor]:
        """The float32 logits of the step's output rows, in slices that overwrite each other.

        Only prompt logprobs make more than one slice. Every rank must take them all.
        """
        hidden = self.hidden_states(step)
        for first in range(0, len(hidden), len(self._logits)):
            part = hidden[first : first + len(self._logits)]
            self.model.logits(part, logits := self._logits[: len(part)])
            yield self._ranks.join_columns(logits)[:, : self.model.config.vocab_size].float()

    def hidden_states(self, step: StepPlan) -> Tensor:
        rows = len(step.token_ids)
        is_decode = rows == len(step.counts) == step.outputs.sum()
        if self.graphs and is_decode and rows <= self.graphs.sizes[-1]:
            graph = self.graphs.load(
                decode_arrays(step, self.planner, self.backend.config.block_size)
            )
            self._fill_in_sampled(step, graph.batch.token_ids)
            graph.replay()
            return graph.hidden[:rows]
        batch = as_batch(upload(batch_arrays(step, self.backend.tiling), self._ranks.device))
        self._fill_in_sampled(step, batch.token_ids)
        # Between kernels, a collective has to read their results.
        with self.backend.deferred() if self._ranks.place.size == 1 else nullcontext():
            return self.forward(batch)

    def forward(self, batch: Batch) -> Tensor:
        return self.model.forward(batch, self._caches)

    def close(self) -> None:
        """NCCL cannot shut down while a graph that uses it exists."""
        self.graphs, self._caches = None, []

    def _fill_in_sampled(self, step: StepPlan, token_ids: Tensor) -> None:
        if step.token_ids.min() >= 0:
            return
        self._ranks.broadcast(self.sampled)
        if step.token_ids.max() < 0:
            token_ids = token_ids[: len(step.token_ids)]
            torch.index_select(self.sampled, 0, ~token_ids, out=token_ids)
        else:
            earlier = self.sampled.index_select(0, (~token_ids).clamp_(min=0))
            token_ids.copy_(torch.where(token_ids < 0, earlier, token_ids))
