"""Runs step plans through the model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from klpm.engine.execution.graphs import DecodeGraphs
from klpm.engine.execution.inputs import as_batch, batch_arrays, upload
from klpm.engine.model.llama import Llama
from klpm.engine.scheduling.step_plan import StepPlan


class Runner:
    def __init__(
        self,
        model: Llama,
        num_pages: int,
        max_seqs: int,
        max_model_len: int,
        graph_sizes: Sequence[int],
    ) -> None:
        self.model, self.num_pages = model, num_pages
        backend = self.backend = model.backend
        self._device = backend.config.device
        caches = self.caches = [backend.new_cache(num_pages) for _ in model.weights.layers]
        self.sampled = torch.zeros(max_seqs, dtype=torch.int32, device=self._device)
        """The sampler writes here, and the next step reads its tokens from here if it is early."""
        self._logits = torch.empty(
            max_seqs,
            model.weights.head.outputs,
            dtype=backend.activation_dtype,
            device=self._device,
        )
        self.graphs = None
        if graph_sizes:
            pages = -(-max_model_len // backend.config.block_size)
            self.graphs = DecodeGraphs(
                backend, lambda batch: model.forward(batch, caches), graph_sizes, pages
            )

    def forward(self, step: StepPlan) -> Tensor:
        """The final hidden states of the step's output rows."""
        arrays = batch_arrays(step, self.backend.tiling)
        rows = len(step.token_ids)
        is_decode = rows == len(step.counts) == step.outputs.sum()
        if self.graphs and is_decode and rows <= self.graphs.sizes[-1]:
            graph = self.graphs.load(arrays)
            self._fill_in_sampled(step, graph.batch.token_ids)
            graph.replay()
            return graph.hidden[:rows]
        batch = as_batch(upload(arrays, self._device))
        self._fill_in_sampled(step, batch.token_ids)
        return self.model.forward(batch, self.caches)

    def logits(self, hidden: Tensor) -> Tensor:
        """In float32, for at most `max_seqs` rows. Valid until the next call."""
        logits = self._logits[: len(hidden)]
        self.model.logits(hidden, logits)
        return logits.float()

    def _fill_in_sampled(self, step: StepPlan, token_ids: Tensor) -> None:
        if step.token_ids.min() < 0:
            earlier = self.sampled.index_select(0, (~token_ids).clamp_(min=0))
            torch.where(token_ids < 0, earlier, token_ids, out=token_ids)
