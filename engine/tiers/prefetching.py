"""Decides when the scheduler's pages are saved, read ahead and restored."""

from klpm.engine.cache.radix_tree import Key, Node
from klpm.engine.protocol import TierStats
from klpm.engine.scheduling.extensions import States, Tiers
from klpm.engine.scheduling.policies import Policy
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.engine.tiers.ledger import Ledger
from klpm.kernels.arithmetic import ceil_div

_UPCOMING = 4


class Prefetcher(Tiers):
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._noted: list[tuple[Key, int]] = []
        self._read_ahead_for: list[tuple[Request, int]] = []

    def attach(self, states: States, queue: WaitingQueue, policy: Policy) -> None:
        self._states, self._cache, self._queue, self._policy = states, states.cache, queue, policy

    def look_up(self, request: Request) -> None:
        self._mark(self._queue.ends[request], request.reusable())

    def note(self, key: Key, first_page: int = 0) -> None:
        self._noted.append((key, first_page))

    def begin_step(self) -> None:
        tree = self._cache.tree
        for key, first_page in self._noted:
            end, depth = tree.match(key)
            self._ledger.save(key, end.pages_from_root()[:depth], first_page, self._states.is_whole)
            if first_page == 0:
                self._mark(end, key._replace(tokens=key.tokens[: depth * tree.page_bytes]))
        self._noted.clear()

    def restore(self, request: Request, step: Step) -> bool:
        assert request.lease is not None
        key, start, size = request.reusable_to_the_token(), request.computed, request.block_size
        shared = request.lease.node.end  # A request that lacks a window goes through these again.
        request.computed = self._ledger.restore(key, request.pages, start, shared)
        if request.computed > start:
            restored = request.pages[start // size : ceil_div(request.computed, size)]
            step.unwritten_pages.update(restored)
            self._states.skip(request, start)
            self._cache.publish(request.lease, request.key(request.computed))
        return self._ledger.fetch(key, request.computed, shared_pages=shared) > 0

    def end_step(self, step: Step, *, is_idle: bool) -> None:
        upcoming = [
            (request, self._queue.cached_tokens(request))
            for request in dict.fromkeys(self._policy.upcoming(_UPCOMING))
            if request.state is State.WAITING
        ]
        if upcoming != self._read_ahead_for:
            self._read_ahead_for, room = upcoming, self._ledger.sizes.most_in_transit
            for request, cached_tokens in upcoming:
                if room > 0:
                    room -= self._read_ahead(request, cached_tokens, room)
        step.transfers = self._ledger.take_transfers(is_idle=is_idle)

    def has_orders(self) -> bool:
        return bool(self._noted) or self._ledger.has_orders

    def clear(self) -> None:
        self._noted.clear()
        self._ledger.clear()
        for request in self._queue:  # None may stay ahead for a match that is gone.
            self.look_up(request)

    def stats(self) -> dict[str, TierStats]:
        return self._ledger.stats()

    def _read_ahead(self, request: Request, cached_tokens: int, most_pages: int) -> int:
        """Returns the number of pages that it asks for."""
        return self._ledger.fetch(request.reusable_to_the_token(), cached_tokens, most_pages)

    def _mark(self, end: Node, key: Key) -> None:
        """Sets `stored_worth` on the path of `key`."""
        pages, worth = self._ledger.look_up(key)
        for node in end.path():
            stored = min(node.end, pages)
            self._set_worth(node, worth * stored / pages if stored > node.start else 0)

    def _set_worth(self, node: Node, worth: float) -> None:
        if worth != node.stored_worth:
            node.stored_worth = worth
            self._cache.tree.changed(node)
