"""The default policy: oldest first, with two bounded greedy exceptions."""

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


class _State(NamedTuple):
    rescue_credit: float = 0
    short_credit: float = 0
    longest_wait: int = 0
    """Since the queue was last empty."""


class AutoK(Policy):
    """Oldest first gives the lowest tail as long as no reuse is lost, so that is the rule.

    The oldest request's uncached tokens earn credit for two greedy picks, which pay with theirs:
    the longest match, if the oldest would evict pages that others wait for, and the request with
    the fewest uncached tokens. The second is free while waits are far below what they have been.

    With prompts of up to L tokens, the credit never reaches 6L. So a request with j older ones
    waiting is overtaken by less than W + 6L(j+1) tokens, where W is the longest wait up to then.
    """

    def __init__(self, queue: WaitingQueue, cache: PrefixCache) -> None:
        self._queue, self._cache = queue, cache
        self._matches = Ranking(queue.tree, longest_match_then_oldest)
        self._shortest = Ranking(queue.tree, self._fewest_uncached)
        self._state = self._next_state = _State()

    def choose(self) -> Request:
        request, self._next_state = self._pick(self._state)
        return request

    def advance(self) -> None:
        self._state = self._next_state

    def restart(self) -> None:
        self._state = _State()

    def _pick(self, state: _State) -> tuple[Request, _State]:
        queue, cost = self._queue, self._queue.uncached_tokens
        rescue, short, longest_wait = state
        oldest = queue.oldest()
        work, waited = cost(oldest), queue.clock - oldest.arrival
        if self._cache.would_evict_wanted(-(-work // queue.block_size)):
            hit = queue.oldest(below=self._matches.first())
            if hit is not oldest and cost(hit) <= rescue:
                return hit, state._replace(rescue_credit=rescue - cost(hit))
        shortest = queue[self._shortest.first().lengths[0][1]]
        if shortest is oldest:
            short = 0  # Nobody is saving up, and a calm hour must not pay for a long stall.
        elif waited + cost(shortest) < longest_wait / 2:
            return shortest, state
        elif cost(shortest) <= short:
            return shortest, state._replace(short_credit=short - cost(shortest))
        rescue, short = max(rescue, RESCUE_SHARE * work), short + SHORT_SHARE * work
        return oldest, _State(rescue, short, max(longest_wait, waited + work))

    def _fewest_uncached(self, node: Node) -> Rank | None:
        if not is_a_match(node):
            return None
        length, ticket = node.lengths[0]
        return length - node.cached_end * self._queue.block_size, ticket
