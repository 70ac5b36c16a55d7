"""The scheduler's use of the lower tiers: what it saves, restores and reads ahead, and when."""

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.scheduling.policies import Policy
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.step import Step
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.engine.tiers.ledger import Ledger
from klpm.kernels.arithmetic import ceil_div

_UPCOMING = 4


class Loader:
    def __init__(
        self, tiers: Ledger, cache: PrefixCache, queue: WaitingQueue, policy: Policy
    ) -> None:
        self.tiers = tiers
        self._cache, self._queue, self._policy = cache, queue, policy
        self._read_ahead_for: list[tuple[Request, int]] = []

    def look_up(self, request: Request) -> None:
        """Lets the policy see what the tiers hold of a new request."""
        self.tiers.mark(self._cache.tree, self._queue.end_of(request), request.reusable())

    def clear(self) -> None:
        """Empties the tiers, so no waiting request may keep a rank that it owes to them."""
        self.tiers.clear()
        for request in self._queue:
            self.look_up(request)

    def begin_step(self) -> None:
        self.tiers.save_noted(self._cache.tree)

    def restore(self, request: Request, step: Step) -> bool:
        """Moves a started request on by what is in host memory. True if more is worth a wait."""
        assert request.lease is not None
        key, size = request.reusable_to_the_token(), self._cache.block_size
        start = request.computed
        request.computed = self.tiers.restore(key, request.pages, start)
        if request.computed > start:
            restored = request.pages[start // size : ceil_div(request.computed, size)]
            step.unwritten_pages.update(restored)
            self._cache.publish(request.lease, request.key(request.computed))
        return self.tiers.fetch(key, request.computed) > 0

    def end_step(self, step: Step, *, is_idle: bool) -> None:
        self._read_ahead()
        step.transfers = self.tiers.take_transfers(is_idle=is_idle)

    def _read_ahead(self) -> None:
        upcoming = [
            (request, request.prompt_length - self._queue.uncached_tokens(request))
            for request in dict.fromkeys(self._policy.upcoming(_UPCOMING))
            if not request.lease
        ]
        if upcoming == self._read_ahead_for:
            return
        self._read_ahead_for = upcoming
        room = self.tiers.sizes.most_in_transit
        for request, cached_tokens in upcoming:
            if room > 0:
                room -= self.tiers.fetch(request.reusable_to_the_token(), cached_tokens, room)
