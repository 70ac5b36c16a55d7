"""The default policy: oldest first, with two bounded greedy exceptions."""

from typing import NamedTuple

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Node
from klpm.engine.cache.ranking import Rank, Ranking
from klpm.engine.scheduling.policies import Policy, is_a_match, longest_match_then_oldest
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.waiting import WaitingQueue
from klpm.kernels.arithmetic import ceil_div

RESCUE_SHARE = 4
"""Rescue credit per token of the oldest request. Generous: a saved hit shortens every wait."""
SHORT_SHARE = 1 / 14
"""Short credit per token of the oldest request. Small: the longest waits grow by this share."""


class _State(NamedTuple):
    """All in tokens."""

    rescue_credit: float = 0
    short_credit: float = 0
    longest_wait: int = 0
    """Since the queue was last empty."""


class AutoK(Policy):
    """Admits the oldest request, which keeps the longest waits lowest unless cache hits are lost.

    Two kinds of request may overtake it:

    - A rescue: the longest match, if the oldest would evict pages that waiting requests match.
    - A short request: the one with the fewest uncached tokens.

    Each kind pays for its uncached tokens from a credit of its own. Admitting the oldest request
    earns both credits, in proportion to its uncached tokens. A short request pays nothing while
    the oldest has waited far less than others did before.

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
        """The request to admit, and the state after it is admitted."""
        queue = self._queue
        oldest = queue.oldest()
        oldest_cost = queue.uncached_tokens(oldest)
        waited = queue.clock - oldest.arrival

        if self._cache.would_evict_wanted(ceil_div(oldest_cost, queue.block_size)):
            hit = queue.oldest(below=self._matches.first())
            cost = queue.uncached_tokens(hit)
            if hit is not oldest and cost <= state.rescue_credit:
                return hit, state._replace(rescue_credit=state.rescue_credit - cost)

        shortest = queue[self._shortest.first().lengths[0].ticket]
        if shortest is oldest:
            # No request needs the credit. If it piled up, a calm hour would pay for a long stall.
            short_credit = 0.0
        else:
            short_credit = state.short_credit
            cost = queue.uncached_tokens(shortest)
            if waited + cost < state.longest_wait / 2:
                return shortest, state
            if cost <= short_credit:
                return shortest, state._replace(short_credit=short_credit - cost)

        return oldest, _State(
            rescue_credit=max(state.rescue_credit, RESCUE_SHARE * oldest_cost),
            short_credit=short_credit + SHORT_SHARE * oldest_cost,
            longest_wait=max(state.longest_wait, waited + oldest_cost),
        )

    def _fewest_uncached(self, node: Node) -> Rank | None:
        if not is_a_match(node):
            return None
        length, ticket = node.lengths[0]
        return length - node.cached_end * self._queue.block_size, ticket
