"""k-LPM that finds its own k."""

from typing import NamedTuple

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Node
from klpm.engine.cache.ranking import Rank, Ranking
from klpm.engine.scheduling.policies import Policy, is_a_match, longest_match_then_oldest
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.waiting import WaitingQueue

RESCUE_SHARE = 4
"""Generous, because saving a hit from eviction shrinks the backlog for everybody."""
SHORT_SHARE = 1 / 14
"""Small, because the tail of the waiting times grows by up to this share."""


class _Credit(NamedTuple):
    rescue: float = 0
    short: float = 0


class AutoK(Policy):
    """Oldest first gives the lowest tail as long as no reuse is lost, so that is the rule.

    The oldest request's uncached tokens earn credit for two greedy picks, which pay with theirs:
    the longest match, if the oldest would evict pages that others wait for, and the request with
    the fewest uncached tokens. With prompts of up to L tokens, the credit never reaches 6L. So a
    request with j older ones waiting is overtaken by less than 6L(j+1) uncached tokens.
    """

    def __init__(self, queue: WaitingQueue, cache: PrefixCache) -> None:
        self._queue, self._cache = queue, cache
        self._matches = Ranking(queue.tree, longest_match_then_oldest)
        self._shortest = Ranking(queue.tree, self._fewest_uncached)
        self._credit = self._credit_after = _Credit()

    def choose(self) -> Request:
        request, self._credit_after = self._pick(*self._credit)
        return request

    def advance(self) -> None:
        self._credit = self._credit_after

    def restart(self) -> None:
        self._credit = _Credit()

    def _pick(self, rescue: float, short: float) -> tuple[Request, _Credit]:
        queue, cost = self._queue, self._queue.uncached_tokens
        oldest = queue.oldest()
        if self._cache.would_evict_wanted(-(-cost(oldest) // queue.block_size)):
            hit = queue.oldest(below=self._matches.first())
            if hit is not oldest and cost(hit) <= rescue:
                return hit, _Credit(rescue - cost(hit), short)
        shortest = queue[self._shortest.first().lengths[0][1]]
        if shortest is oldest:
            short = 0  # Nobody is saving up, and a calm hour must not pay for a long stall.
        elif cost(shortest) <= short:
            return shortest, _Credit(rescue, short - cost(shortest))
        work = cost(oldest)
        return oldest, _Credit(max(rescue, RESCUE_SHARE * work), short + SHORT_SHARE * work)

    def _fewest_uncached(self, node: Node) -> Rank | None:
        if not is_a_match(node):
            return None
        length, ticket = node.lengths[0]
        return length - node.cached_end * self._queue.block_size, ticket
