"""Adds drafts to a step of decodes, and afterwards keeps what was sampled as it was drafted."""

from array import array
from collections.abc import Iterator, Sequence
from typing import Protocol

from msgspec.structs import replace

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.protocol import DraftStats
from klpm.engine.scheduling.decode_batch import DecodeBatch
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step
from klpm.kernels.arithmetic import ceil_div


class Drafter(Protocol):
    def propose(self, requests: Sequence[Request], room: int) -> dict[int, list[int]]:
        """By index in `requests`: guesses, from each one's placeholder on, of `room` tokens in all.

        A draft has no stop token, and leaves room in its reply for one more token.
        """

    def retire(self, request: Request) -> None:
        """The request has ended."""

    def clear(self) -> None:
        """Forgets the text of earlier requests."""


class Drafting:
    """A rejected token's KV lies beyond its request's `computed`, so nothing can ever match it."""

    def __init__(self, drafter: Drafter, cache: PrefixCache, batch: DecodeBatch) -> None:
        self.drafter = drafter
        self._stats = DraftStats()
        self._cache, self._batch = cache, batch

    def add_to(self, step: Step) -> None:
        """Call it last, so that drafts get only what no prompt wants."""
        requests = self._batch.requests
        if not requests or not step.has_only_decodes or step.awaits_earlier_tokens:
            return
        drafts = self.drafter.propose(requests, step.budget)
        for row, draft in drafts.items():
            del draft[self._make_room(row, len(draft)) :]
        if any(drafts.values()):
            step.add_drafts(drafts)

    def accept(self, step: Step, token_ids: Sequence[int]) -> Iterator[tuple[Request, int, int]]:
        """The request, position and token of each row up to its request's first mismatch."""
        for request, first_row, draft in step.drafts:
            accepted = 0
            while accepted < len(draft) and token_ids[first_row + accepted] == draft[accepted]:
                accepted += 1
            if draft:
                self._count(len(draft), accepted)
            if accepted and request.lease:
                request.tokens[-1:-1] = array("i", draft[:accepted])
                request.computed += accepted
                self._batch.skip(request, accepted)
            for row in range(first_row, first_row + accepted + 1):
                yield request, step.sampled_positions[row], token_ids[row]

    def stats(self) -> DraftStats:
        """A copy, which later steps leave alone."""
        return replace(self._stats, accepted_by_position=self._stats.accepted_by_position.copy())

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

    def _count(self, drafted: int, accepted: int) -> None:
        stats = self._stats
        stats.drafts += 1
        stats.drafted_tokens += drafted
        stats.accepted_by_position += [0] * (drafted - len(stats.accepted_by_position))
        for position in range(accepted):
            stats.accepted_by_position[position] += 1
