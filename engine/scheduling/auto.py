"""The default policy: the earliest deadline, with exceptions that the oldest request bounds."""

from itertools import islice

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Node
from klpm.engine.cache.ranking import Rank, Ranking
from klpm.engine.scheduling.policies import Policy, is_a_match
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.waiting import SLACK, WaitingQueue
from klpm.kernels.arithmetic import ceil_div

SHORT_RATIO = 20
"""A request this many times cheaper than the one that is due hardly delays it."""
PATIENCE_PER_TOKEN = 4
LEAST_PATIENCE = 16_384
"""So that priorities hold among short prompts too."""


class AutoK(Policy):
    """Ranks new, waiting and paused requests together, before every chunk.

    Among those of the most urgent priority:

    1. The one with the earliest (arrival + SLACK * uncached tokens) is due.
    2. The cheapest takes its place, if it is far cheaper.
    3. If starting that one would evict what others wait for, the best cached goes instead.

    The oldest request, of any priority, puts up with a bounded number of tokens for others. Then
    it is the only choice until its prompt is done.
    """

    pauses = True

    def __init__(self, queue: WaitingQueue, cache: PrefixCache) -> None:
        self._queue, self._cache = queue, cache
        self._due = Ranking(queue.tree, self._earliest_deadline)
        self._cheapest = Ranking(queue.tree, self._fewest_uncached)
        self._best_cached = Ranking(queue.tree, self._least_uncached_share)
        self._overtaken: Request | None = None
        self._overtaken_by = 0

    def choose(self) -> Request:
        queue = self._queue
        oldest = queue.oldest()
        patience = max(LEAST_PATIENCE, PATIENCE_PER_TOKEN * oldest.prompt_length)
        if oldest is self._overtaken and self._overtaken_by >= patience:
            return oldest

        due = queue[self._due.first().deadlines[0].ticket]
        cheapest = queue[self._cheapest.first().lengths[0].ticket]
        is_short = SHORT_RATIO * queue.cost(cheapest) <= queue.cost(due)
        request = cheapest if is_short else due
        pages = ceil_div(queue.uncached_tokens(request), queue.block_size)
        if not request.lease and self._cache.would_evict_wanted(pages):
            return queue[self._best_cached.first().lengths[0].ticket]
        return request

    def upcoming(self, count: int) -> list[Request]:
        due = [node.deadlines[0].ticket for node in islice(self._due, count)]
        cheapest = [node.lengths[0].ticket for node in islice(self._cheapest, count)]
        return [self._queue[ticket] for ticket in due + cheapest]

    def charge(self, request: Request, tokens: int) -> None:
        oldest = self._queue.oldest()
        if oldest is not self._overtaken:
            self._overtaken, self._overtaken_by = oldest, 0
        if request is not oldest:
            self._overtaken_by += tokens

    def restart(self) -> None:
        self._overtaken = None

    # A node's waiters include those that match more further down. Here they only look worse than
    # they are, so the first of each ranking is right.

    def _earliest_deadline(self, node: Node) -> Rank | None:
        if not is_a_match(node):
            return None
        priority, deadline, ticket = node.deadlines[0]
        return priority, deadline - SLACK * self._cached_tokens(node), ticket

    def _fewest_uncached(self, node: Node) -> Rank | None:
        if not is_a_match(node):
            return None
        priority, length, ticket = node.lengths[0]
        return priority, length - self._cached_tokens(node), ticket

    def _least_uncached_share(self, node: Node) -> Rank | None:
        if not is_a_match(node):
            return None
        priority, length, ticket = node.lengths[0]
        return priority, 1 - self._cached_tokens(node) / length, ticket

    def _cached_tokens(self, node: Node) -> float:
        return node.worth * self._queue.block_size
