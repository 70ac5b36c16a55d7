"""Builds one step's plan, and remembers which requests wait for its tokens."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from klpm.engine.cache.lease_order import LeaseOrder
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step_plan import StepPlan, placeholder_for
from klpm.engine.tiers.transfers import Transfers
from klpm.kernels.arithmetic import ceil_div


class ScoredPrompt(NamedTuple):
    """The part of a prompt whose log-probabilities a step computes."""

    request: Request
    first_row: int
    """Among the step's rows of logits."""
    positions: range
    """Of the prompt tokens that the rows from `first_row` on predict."""


class Draft(NamedTuple):
    """Guessed tokens that follow a request's last one. Each has a row of logits, after its own."""

    request: Request
    first_row: int
    tokens: list[int]


@dataclass
class StateOrders:
    """The fields of `StepPlan` that a model with checkpoints needs. It describes them."""

    states: list[int] = field(default_factory=list)
    stored_from: list[int] = field(default_factory=list)
    mapped_pages: list[int] = field(default_factory=list)
    window_pages: list[int] = field(default_factory=list)
    checkpoint_rows: list[int] = field(default_factory=list)
    checkpoint_states: list[int] = field(default_factory=list)
    state_sources: list[int] = field(default_factory=list)
    state_targets: list[int] = field(default_factory=list)

    def copy(self, source: int, target: int) -> None:
        self.state_sources.append(source)
        self.state_targets.append(target)

    def copy_after(self, row: int, target: int) -> None:
        self.checkpoint_rows.append(row)
        self.checkpoint_states.append(target)

    def arrays(self) -> dict[str, Any]:
        return {name: np.array(values, np.int32) for name, values in vars(self).items()}


class DecodeBatch:
    """The requests in the state DECODING, kept as columns from one step to the next.

    A step takes the columns whole. Only a request that joins, leaves or fills a page is looked at.
    """

    def __init__(self, block_size: int) -> None:
        self._block_size = block_size
        self.requests: list[Request] = []
        self.tables: list[array[int]] = []
        self.table_sizes = array("i")
        self.leases = array("q")
        self.starts = array("i")
        """The position of each request's last token."""
        self._limits = array("i")
        """The start at which a request lacks a page or has its greatest length."""

    def add(self, request: Request) -> None:
        self.requests.append(request)
        self.tables.append(request.pages)
        self.table_sizes.append(len(request.pages))
        self.leases.append(request.lease_number)
        self.starts.append(request.computed)
        self._limits.append(self._limit(request))

    def remove(self, request: Request) -> None:
        row = self.requests.index(request)
        del self.requests[row], self.tables[row], self.table_sizes[row]
        del self.leases[row], self.starts[row], self._limits[row]

    def rows_at_their_limit(self) -> list[int]:
        """Of the requests that must leave, or get a page, before the next step."""
        starts, limits = np.frombuffer(self.starts, np.int32), np.frombuffer(self._limits, np.int32)
        (rows,) = (starts == limits).nonzero()
        return rows.tolist()

    def add_page(self, row: int, page: int) -> None:
        self.tables[row].append(page)
        self.table_sizes[row] += 1
        self._limits[row] = self._limit(self.requests[row])

    def advance(self) -> None:
        """Moves each request on by the token that a step has just been given."""
        starts = np.frombuffer(self.starts, np.int32)
        starts += 1

    def accept(self, request: Request, drafted: list[int]) -> None:
        """Moves one request on by these tokens, which go before its placeholder."""
        request.tokens[-1:-1] = array("i", drafted)
        request.computed += len(drafted)
        self.starts[self.requests.index(request)] += len(drafted)

    def _limit(self, request: Request) -> int:
        return min(len(request.pages) * self._block_size, request.max_length - 1)


class Step:
    def __init__(self, budget: int, lease_order: LeaseOrder) -> None:
        self.budget = budget
        self._lease_order = lease_order
        self.requests: list[Request] = []
        """One for each sequence of the plan."""
        self.sampled: list[Request] = []
        self.sampled_positions: list[int] = []
        """For each request in `sampled`, the position of the token that it samples."""
        self.drafts: list[Draft] = []
        """If there are any, this has an entry for each request, and `sampled` one for each row."""
        self.scored_prompts: list[ScoredPrompt] = []
        self.embedded_rows: dict[int, int] = {}
        """By request id, the output row that holds the embedding of a prompt that ends here."""
        self.prefill_seconds = 0.0
        """An estimate, by which the step is paced."""
        self.ends_a_prompt = False
        self.unwritten_pages: set[int] = set()
        """Those that its prompts fill. Attention in this step may read them, but a copy may not."""
        self.transfers: Transfers | None = None
        self.state_orders: StateOrders | None = None
        self._copy_sources, self._copy_targets = array("i"), array("i")
        self._token_ids = array("i")
        self._tables: list[array[int]] = []
        self._table_sizes, self._leases = array("i"), array("q")
        self.starts, self._counts, self._outputs = array("i"), array("i"), array("i")

    def __bool__(self) -> bool:
        copies_states = self.state_orders and self.state_orders.state_sources
        return bool(self.starts or self._copy_sources or self.transfers or copies_states)

    @property
    def num_tokens(self) -> int:
        return len(self._token_ids)

    @property
    def has_tokens(self) -> bool:
        return bool(self.starts)

    @property
    def has_only_decodes(self) -> bool:
        return not self.unwritten_pages

    @property
    def awaits_earlier_tokens(self) -> bool:
        """Whether it computes tokens that the step before has not yet committed."""
        # All decodes were in that step, so the first one tells.
        return self._token_ids[0] < 0

    def orders(self) -> StateOrders:
        if self.state_orders is None:
            self.state_orders = StateOrders()
        return self.state_orders

    def copy_page(self, source: int, target: int) -> None:
        self._copy_sources.append(source)
        self._copy_targets.append(target)

    def add(self, request: Request, most_tokens: int) -> int:
        """Adds up to `most_tokens` of the request's known tokens, and returns how many.

        A request that reaches the end of its known tokens samples the next one.
        """
        tokens, start = request.tokens, request.computed
        end = min(len(tokens), start + most_tokens)
        samples = end == len(tokens)
        size = request.block_size
        self.unwritten_pages.update(request.pages[start // size : ceil_div(end, size)])
        if samples:
            self.ends_a_prompt = True
            tokens.append(placeholder_for(len(self.sampled)))
            self.sampled.append(request)
            self.sampled_positions.append(end)
        outputs = 1 if samples else 0
        if request.scores_prompt:
            # Each row predicts the token after its own. The row that samples is not the prompt's.
            predicted = range(start + 1, end if samples else end + 1)
            self.scored_prompts.append(ScoredPrompt(request, sum(self._outputs), predicted))
            request.scores_prompt = not samples
            outputs = end - start
        if samples and request.embeds:
            self.embedded_rows[request.id] = sum(self._outputs) + outputs - 1
        self._token_ids += tokens[start:end]
        self.requests.append(request)
        self._tables.append(request.pages)
        self._table_sizes.append(len(request.pages))
        self._leases.append(request.lease_number)
        self.starts.append(start)
        self._counts.append(end - start)
        self._outputs.append(outputs)
        self.budget -= end - start
        request.computed = end
        return end - start

    def add_one_token_each(self, batch: DecodeBatch) -> None:
        """Does what `add` does, for a whole batch. This is hot, so it copies whole columns."""
        requests = batch.requests
        ones = array("i", [1]) * len(requests)
        self.requests += requests
        self._tables += batch.tables
        self._table_sizes += batch.table_sizes
        self._leases += batch.leases
        self.starts += batch.starts
        self._counts += ones
        self._outputs += ones
        self.budget -= len(requests)
        batch.advance()

        ends, token_ids = batch.starts.tolist(), []
        placeholder = placeholder_for(len(self.sampled))
        for request, end in zip(requests, ends, strict=True):
            token_ids.append(request.tokens[-1])
            request.tokens.append(placeholder)
            request.computed = end
            placeholder -= 1
        self._token_ids.fromlist(token_ids)
        self.sampled += requests
        self.sampled_positions += ends

    def add_drafts(self, drafts: Mapping[int, list[int]]) -> None:
        """For a step of nothing but decodes. The keys are their rows.

        The requests learn of a draft only when it is accepted. Commit the step before the next is
        scheduled, since its placeholders no longer name their rows.
        """
        decodes = list(zip(self.sampled, self.sampled_positions, self._token_ids, strict=True))
        self.sampled, self.sampled_positions, self._token_ids = [], [], array("i")
        for index, (request, position, last_token) in enumerate(decodes):
            tokens = drafts.get(index, [])
            rows = 1 + len(tokens)
            self.drafts.append(Draft(request, first_row=len(self.sampled), tokens=tokens))
            self.sampled += [request] * rows
            self.sampled_positions += range(position, position + rows)
            self._token_ids.fromlist([last_token, *tokens])
            self._counts[index] = self._outputs[index] = rows
            self._table_sizes[index] = len(request.pages)
            self.budget -= len(tokens)

    def draft_of(self, request: Request) -> list[int]:
        return next((draft.tokens for draft in self.drafts if draft.request is request), [])

    def plan(self) -> StepPlan:
        """Call it before the next step is scheduled, which lets the page tables grow."""
        sizes = np.frombuffer(self._table_sizes, np.int32)
        return StepPlan(
            token_ids=np.frombuffer(self._token_ids, np.int32),
            pages=np.frombuffer(b"".join(self._tables), np.int32),
            tables=np.add.accumulate(sizes, dtype=np.int32) - sizes,
            starts=np.frombuffer(self.starts, np.int32),
            counts=np.frombuffer(self._counts, np.int32),
            outputs=np.frombuffer(self._outputs, np.int32),
            copy_sources=np.frombuffer(self._copy_sources, np.int32),
            copy_targets=np.frombuffer(self._copy_targets, np.int32),
            transfers=self.transfers,
            sharing=self._lease_order.sharing(self._leases) if len(sizes) > 1 else None,
            leases=np.frombuffer(self._leases, np.int64),
            **(self.state_orders.arrays() if self.state_orders else {}),
        )
