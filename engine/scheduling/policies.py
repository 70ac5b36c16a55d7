"""Who is admitted next."""

import math
import random
from abc import ABC, abstractmethod
from itertools import islice, takewhile

from klpm.engine.cache.radix_tree import Node
from klpm.engine.cache.ranking import Rank, Ranking
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.waiting import WaitingQueue


class Policy(ABC):
    pauses = False
    """Whether a request stays in the queue, and must be chosen again, until its prompt is done."""

    @abstractmethod
    def choose(self) -> Request:
        """Who should be admitted next. It may not fit yet, so only `advance` moves the policy."""

    @abstractmethod
    def upcoming(self, count: int) -> list[Request]:
        """A guess at who is next: up to `count` from each order that the policy draws on."""

    def advance(self) -> None:  # noqa: B027
        """The chosen request was admitted."""

    def charge(self, request: Request, tokens: int) -> None:  # noqa: B027
        """A request that is still in the queue got this many tokens."""

    def restart(self) -> None:  # noqa: B027
        """The queue is empty."""


class KLpm(Policy):
    """Algorithm 1 of Dexter et al.: the oldest request, then k-1 with the longest cached prefix.

    The place in the cycle lasts across steps. Otherwise a busy engine, which admits about one
    request a step, would be FCFS.
    """

    def __init__(self, queue: WaitingQueue, k: float) -> None:
        self._queue = queue
        self._k = k
        self._turn = 0.0
        self._matches = Ranking(queue.tree, longest_match_then_oldest)

    def choose(self) -> Request:
        if self._turn == 0 and self._k != math.inf:
            return self._queue.oldest()
        return self._longest_match()

    def upcoming(self, count: int) -> list[Request]:
        return _oldest_and_best_matches(self._queue, self._matches, count)

    def advance(self) -> None:
        self._turn = (self._turn + 1) % self._k

    def restart(self) -> None:
        self._turn = 0

    def _longest_match(self) -> Request:
        return self._queue.oldest(below=self._matches.first())


class RandomTies(KLpm):
    """As in the paper's analysis: any request with the longest match, not the oldest of them."""

    def __init__(self, queue: WaitingQueue, k: float, seed: int) -> None:
        super().__init__(queue, k)
        self._random = random.Random(seed)

    def _longest_match(self) -> Request:
        longest = self._matches.first().worth
        tied = list(takewhile(lambda node: node.worth == longest, self._matches))
        (node,) = self._random.choices(tied, [len(node.waiters) for node in tied])
        return self._queue[self._random.choice(node.waiters)]


class Hrrn(Policy):
    """The highest ratio of waiting to uncached tokens first. A baseline."""

    def __init__(self, queue: WaitingQueue) -> None:
        self._queue = queue
        self._matches = Ranking(queue.tree, longest_match_then_oldest)

    def choose(self) -> Request:
        """Ratios cross as time passes, so no order can be kept and this policy has to search."""
        queue = self._queue
        best_ratio, best_ticket = 0.0, 0
        for node in self._matches:
            oldest_ticket = node.waiters[0]
            longest_wait = self._waited(queue[oldest_ticket])
            for _, length, ticket in node.lengths:
                uncached = length - node.worth * queue.block_size
                # Tickets are negated so that the older request wins a tie.
                best = (best_ratio, -best_ticket)
                if (longest_wait / uncached, -oldest_ticket) <= best:
                    break  # The prompts only get longer, and none has waited more than this.
                ratio = self._waited(queue[ticket]) / uncached
                if (ratio, -ticket) > best:
                    best_ratio, best_ticket = ratio, ticket
        return queue[best_ticket]

    def upcoming(self, count: int) -> list[Request]:
        return _oldest_and_best_matches(self._queue, self._matches, count)

    def _waited(self, request: Request) -> int:
        """At least 1, so that new arrivals are ordered by their uncached tokens too."""
        return self._queue.clock - request.arrival + 1


def is_a_match(node: Node) -> bool:
    """Whether requests wait on a cached prefix that reaches this node. The root's is empty."""
    return bool(node.waiters and (node.pages or node.stored_worth or node.parent is None))


def longest_match_then_oldest(node: Node) -> Rank | None:
    if not is_a_match(node):
        return None
    oldest_ticket = node.waiters[0]
    return -node.worth, oldest_ticket


def _oldest_and_best_matches(queue: WaitingQueue, matches: Ranking, count: int) -> list[Request]:
    best = [queue.oldest(below=node) for node in islice(matches, count)]
    return [*islice(queue, count), *best]
