"""Gives each reply its next token and any draft, and preempts when the pages run out."""

from collections.abc import Iterator, Sequence

from klpm.engine.scheduling.extensions import Drafter
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.roster import Roster
from klpm.engine.scheduling.step import Step
from klpm.kernels.arithmetic import ceil_div


class Decoding:
    def __init__(self, roster: Roster, drafter: Drafter) -> None:
        self._roster, self._drafter = roster, drafter
        self._cache, self._batch = roster.cache, roster.batch
        self.preemptions = 0

    def add_tokens(self, step: Step) -> None:
        """The budget holds them all, since each request had a token in the step before."""
        batch = self._batch
        if not batch.requests:
            return
        rows = batch.rows_at_their_limit()
        if rows:
            self._finish_or_grow(rows)
        step.add_one_token_each(batch)
        self._roster.waiting.clock += len(batch.requests)
        self._roster.policy.charge_decodes(batch.requests)

    def add_drafts(self, step: Step) -> None:
        """Call it last, so that drafts get only what no prompt wants."""
        requests = self._batch.requests
        if not requests or not step.has_only_decodes or step.awaits_earlier_tokens:
            return
        drafts = self._drafter.propose(requests, step.budget)
        for row, draft in drafts.items():
            most = self._roster.states.room_for_draft(requests[row], len(draft))
            del draft[self._make_room(row, most) :]
        if any(drafts.values()):
            step.add_drafts(drafts)

    def accept(self, step: Step, token_ids: Sequence[int]) -> Iterator[tuple[Request, int, int]]:
        """The request, position and token of each sampled row, up to a draft's first mismatch."""
        if step.drafts:
            return self._accept_drafts(step, token_ids)
        return zip(step.sampled, step.sampled_positions, token_ids, strict=True)

    def _accept_drafts(
        self, step: Step, token_ids: Sequence[int]
    ) -> Iterator[tuple[Request, int, int]]:
        """A rejected token's KV lies beyond its request's `computed`, so nothing can match it."""
        for request, first_row, draft in step.drafts:
            accepted = 0
            while accepted < len(draft) and token_ids[first_row + accepted] == draft[accepted]:
                accepted += 1
            if draft:
                self._drafter.count(len(draft), accepted)
                self._roster.states.accept_draft(request, accepted)
            if accepted and request.state is State.DECODING:
                self._batch.accept(request, draft[:accepted])
            for row in range(first_row, first_row + accepted + 1):
                yield request, step.sampled_positions[row], token_ids[row]

    def _finish_or_grow(self, rows: list[int]) -> None:
        batch = self._batch
        at_limit = [batch.requests[row] for row in rows]
        finishing = [request for request in at_limit if len(request.tokens) == request.max_length]
        if finishing:
            for request in finishing:
                self._roster.move(request, State.FINISHING)
            rows = batch.rows_at_their_limit()
        while len(rows) > self._cache.available:
            self._preempt_one()
            rows = batch.rows_at_their_limit()
        for row, page in zip(rows, self._cache.take(len(rows)), strict=True):
            batch.add_page(row, page)

    def _preempt_one(self) -> None:
        """Among the least urgent, takes an unfinished prompt, or else the newest reply."""
        roster = self._roster
        candidates = roster.policy.first_to_yield(roster.running())
        request = max(reversed(candidates), key=lambda r: r.priority)
        roster.move(request, State.WAITING if request.state is State.PAUSABLE else State.PREEMPTED)
        self.preemptions += 1

    def _make_room(self, row: int, count: int) -> int:
        """Returns how many drafted tokens the request has pages for. They preempt nobody."""
        request, cache = self._batch.requests[row], self._cache
        missing = ceil_div(request.computed + count, cache.block_size) - len(request.pages)
        # Every other request may need a page in the next step.
        wanted = missing + len(self._batch.requests)
        if missing > 0 and wanted <= cache.available and not cache.would_evict_wanted(missing):
            for page in cache.take(missing):
                self._batch.add_page(row, page)
        return min(count, len(request.pages) * cache.block_size - request.computed)
