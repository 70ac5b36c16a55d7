"""Runs step plans through the model. Every rank makes the same calls."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from klpm.engine.model.batch import Batch
from klpm.engine.model.decoder import Decoder
from klpm.engine.protocol import TokenEvent
from klpm.engine.runner.devices import Download
from klpm.engine.runner.graphs import DecodeGraphs
from klpm.engine.runner.inputs import upload, upload_batch
from klpm.engine.runner.pages import KvPages
from klpm.engine.runner.planning import Planner
from klpm.engine.runner.ranks import Ranks
from klpm.engine.runner.state_pool import StatePool
from klpm.engine.scheduling.step_plan import StepPlan, row_of_placeholder
from klpm.engine.tiers.mover import PageMover
from klpm.kernels.attention.pool import KVCache

_MIN_LOGIT_ROWS = 32
"""Leaves room for drafts and prompt logprobs when `max_seqs` is small."""


class Runner:
    def __init__(self, model: Decoder, ranks: Ranks, max_seqs: int) -> None:
        self.model, self.backend, self.max_seqs = model, model.backend, max_seqs
        self._ranks = ranks
        self.max_rows = max(max_seqs, _MIN_LOGIT_ROWS)
        """The most rows of logits at a time."""
        self.sampled = torch.zeros(self.max_rows, dtype=torch.int32, device=ranks.device)
        """The sampler writes here. A step that is launched early takes its tokens from here."""
        shape = self.max_rows, model.weights.head.outputs
        self._logits = torch.empty(shape, dtype=self.backend.activation_dtype, device=ranks.device)
        self.mover: PageMover | None = None
        self.allocate_pool(1)

    def allocate_pool(self, num_pages: int, num_states: int = 1, num_window_pages: int = 0) -> None:
        """Only a hybrid model gets states. Each has one more page, as `HybridCache` explains."""
        config = self.model.config
        self.num_pages, self.num_states = num_pages, num_states if config.is_hybrid else 0
        self.num_window_pages = num_window_pages
        self.graphs: DecodeGraphs | None = None
        self.pool = KvPages(self.model.kv_layers, num_pages + self.num_states, num_window_pages)
        self.planner = Planner(self.model.tiling, self.pool.window_map)
        self.states = StatePool(self.model, num_states) if config.is_hybrid else None
        pages, states = iter(self.pool.layers), iter(self.states.layers if self.states else ())
        self._caches: list[KVCache | Tensor] = []
        for mixer in (layer.mixer for layer in config.layers):
            if mixer.reads_layer is None:
                self._caches.append(next(pages) if mixer.heads else next(states))
            else:
                self._caches.append(self._caches[mixer.reads_layer])

    def run(self, step: StepPlan) -> Iterator[Tensor]:
        """Runs the step, and yields the logits of its output rows as `logits` does."""
        if len(step.token_ids):
            yield from self.logits(self.hidden_states(step))
        else:
            self.move_pages(step)

    def move_pages(self, step: StepPlan) -> None:
        """Saves, copies and restores pages and states, in that order.

        A saved page may already have a new owner, and a restore must overwrite a copy.
        """
        if self.mover and step.transfers:
            self.mover.save(step.transfers)
        if len(step.copy_sources) or len(step.mapped_pages):
            self.pool.remap_and_copy(
                step.mapped_pages, step.window_pages, step.copy_sources, step.copy_targets
            )
        if self.states:
            self.states.copy(step.state_sources.tolist(), step.state_targets.tolist())
        if self.mover and step.transfers:
            self.mover.restore(step.transfers)
            self.mover.start_disk_orders(step.transfers)

    def logits(self, hidden: Tensor) -> Iterator[Tensor]:
        """Yields float32 logits, in slices that overwrite each other.

        Only prompt logprobs make more than one slice. Every rank must exhaust the iterator, but
        only rank 0 gets slices: the others send it their columns.
        """
        for first in range(0, len(hidden), len(self._logits)):
            part = hidden[first : first + len(self._logits)]
            logits = self._logits[: len(part)]
            self.model.logits(part, logits)
            joined = self._ranks.join_columns(logits)
            if joined is not None:
                yield joined[:, : self.model.config.vocab_size].float()  # Without the padding.

    def hidden_states(self, step: StepPlan) -> Tensor:
        """Returns the output rows' states, whole on every rank. The next step overwrites them."""
        self.move_pages(step)
        if self.graphs and self.graphs.holds(step):
            return self._replay(self.graphs, step)
        batch = upload_batch(self.planner.plan(step), self._ranks.device)
        self._fill_in_sampled(step, batch.token_ids)
        if self._ranks.place.size > 1:
            # Kernels cannot be deferred: the collectives between them read their results.
            return self.forward(batch)
        with self.backend.deferred():
            return self.forward(batch)

    def _replay(self, graphs: DecodeGraphs, step: StepPlan) -> Tensor:
        tokens, outputs = len(step.token_ids), int(step.outputs.sum())
        if outputs == tokens:
            graph = graphs.load(self.planner.plan(step))
        else:
            # A graph computes every row, so the output rows need no attention plan of their own.
            batch = self.planner.plan(step._replace(outputs=step.counts))
            graph = graphs.load(batch, step.output_rows())
        self._fill_in_sampled(step, graph.batch.token_ids)
        graph.replay()
        if outputs == tokens:
            return graph.hidden[:tokens]
        return graph.hidden.index_select(0, graph.output_rows[:outputs])

    def forward(self, batch: Batch) -> Tensor:
        return self.model.forward(batch, self._caches)

    def close(self) -> None:
        """Frees the pool and the graphs. NCCL cannot shut down while a graph uses it."""
        self.graphs = None
        if self.mover:
            self.mover.close()
            self.mover = None
        self.pool.clear()
        self.states, self._caches = None, []

    def _fill_in_sampled(self, step: StepPlan, token_ids: Tensor) -> None:
        """Replaces placeholders with the tokens of the step before, without leaving the device."""
        has_placeholders = step.token_ids.min() < 0
        if not has_placeholders:
            return
        self._ranks.broadcast(self.sampled)
        has_only_placeholders = step.token_ids.max() < 0
        if has_only_placeholders:  # The usual decode step, in fewer kernels.
            token_ids = token_ids[: len(step.token_ids)]
            torch.index_select(self.sampled, 0, row_of_placeholder(token_ids), out=token_ids)
        else:
            # Real tokens look up row 0, and `where` then ignores what they find.
            rows = row_of_placeholder(token_ids).clamp_(min=0)
            sampled = self.sampled.index_select(0, rows)
            token_ids.copy_(torch.where(token_ids < 0, sampled, token_ids))


class Embeddings:
    def __init__(self, hidden: Tensor, row_by_request: Mapping[int, int]) -> None:
        """Copies the rows without waiting, before the next step can overwrite `hidden`."""
        self._request_ids = list(row_by_request)
        (rows,) = upload([np.array(list(row_by_request.values()))], hidden.device)
        self._vectors = Download(hidden.index_select(0, rows).float())

    def annotate(self, events: Iterable[TokenEvent]) -> None:
        """Gives each event its embedding. A request aborted during the step has no event."""
        vectors = dict(zip(self._request_ids, self._vectors.result().numpy(), strict=True))
        for event in events:
            if event.request_id in vectors:
                event.embedding = vectors[event.request_id].tobytes()
