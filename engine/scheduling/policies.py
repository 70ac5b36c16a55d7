"""Who is admitted next."""

import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, takewhile

from klpm.engine.cache.node_order import NodeOrder, SortKey
from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Node
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.request import Request, State
from klpm.engine.scheduling.waiting import WaiterIndex, WaitingQueue
from klpm.kernels.arithmetic import ceil_div

SLACK = 3
"""A request is due this many times its uncached tokens after its arrival."""
SHORT_RATIO = 20
"""A request this many times cheaper than the one that is due hardly delays it."""
PATIENCE_PER_TOKEN = 4
LEAST_PATIENCE = 16_384
"""So that priorities hold among short prompts too."""


class Policy(ABC):
    pauses = False
    """Whether a request stays in the queue, and must be chosen again, until its prompt is done."""

    @abstractmethod
    def choose(self) -> Request:
        """Who should be admitted next. It may not fit yet, so only `advance` moves the policy."""

    @abstractmethod
    def upcoming(self, count: int) -> list[Request]:
        """A guess at who is next: up to `count` from each order that the policy draws on."""

    def overtakes(self, request: Request, urgency: float) -> bool:
        """Whether the queue, which is not empty, goes before a request that has left it."""
        return False

    def first_to_go_on(self, started: list[Request], running: list[Request]) -> list[Request]:
        """Narrows down which of `started` gets the next chunk. Priorities decide the rest."""
        return started

    def first_to_yield(self, running: list[Request]) -> list[Request]:
        """Narrows down who is preempted. Priorities decide the rest."""
        return running

    def join(self, request: Request) -> None:  # noqa: B027
        """The request has entered the queue."""

    def advance(self) -> None:  # noqa: B027
        """The chosen request was admitted."""

    def charge(self, request: Request, tokens: int) -> None:  # noqa: B027
        """A request got a chunk of this many tokens."""

    def charge_decodes(self, requests: Sequence[Request]) -> None:  # noqa: B027
        """Each got one token."""

    def restart(self) -> None:  # noqa: B027
        """The queue is empty."""


class _ByMatch(Policy):
    """A policy that keeps the queue's matches in order, the longest first."""

    def __init__(self, queue: WaitingQueue) -> None:
        self._queue = queue
        self._matches = NodeOrder(queue, self._longest_match_then_oldest)

    def upcoming(self, count: int) -> list[Request]:
        best = [self._queue.oldest(below=node) for node in islice(self._matches, count)]
        return [*islice(self._queue, count), *best]

    def _longest_match_then_oldest(self, node: Node) -> SortKey | None:
        queue = self._queue
        return (-node.worth, queue.waiters(node)[0]) if _is_a_match(queue, node) else None


class KLpm(_ByMatch):
    """Algorithm 1 of Dexter et al.: the oldest request, then k-1 with the longest cached prefix.

    The turn in the cycle lasts across steps. Otherwise a busy engine, which admits about one
    request a step, would be FCFS.
    """

    def __init__(self, queue: WaitingQueue, k: float) -> None:
        super().__init__(queue)
        self._k = k
        self._turn = 0.0

    def choose(self) -> Request:
        if self._turn == 0 and self._k != math.inf:
            return self._queue.oldest()
        return self._longest_match()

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
        tied = takewhile(lambda node: node.worth == longest, self._matches)
        waiters = [self._queue.waiters(node) for node in tied]
        (tickets,) = self._random.choices(waiters, [len(each) for each in waiters])
        return self._queue[self._random.choice(tickets)]


class Hrrn(_ByMatch):
    """The highest ratio of waiting to uncached tokens first. A baseline."""

    def __init__(self, queue: WaitingQueue) -> None:
        super().__init__(queue)
        self._lengths = queue.index_by(_length)

    def choose(self) -> Request:
        """Ratios cross as time passes, so no order can be kept and this policy has to search."""
        queue = self._queue
        best_ratio, best_ticket = 0.0, 0
        for node in self._matches:
            oldest_ticket = queue.waiters(node)[0]
            longest_wait = self._waited(queue[oldest_ticket])
            for _, length, ticket in self._lengths[node]:
                uncached = length - node.worth * queue.block_size
                # Tickets are negated so that the older request wins a tie.
                best = (best_ratio, -best_ticket)
                if (longest_wait / uncached, -oldest_ticket) <= best:
                    break  # The prompts only get longer, and none has waited more than this.
                ratio = self._waited(queue[ticket]) / uncached
                if (ratio, -ticket) > best:
                    best_ratio, best_ticket = ratio, ticket
        return queue[best_ticket]

    def _waited(self, request: Request) -> int:
        """At least 1, so that new arrivals are ordered by their uncached tokens too."""
        return self._queue.now() - request.arrival + 1


class EarliestDeadline(Policy):
    """The default, `--k auto`. It orders waiting and paused requests together, before every chunk.

    Among those of the most urgent priority:

    1. The one with the earliest (arrival + SLACK * uncached tokens) is due.
    2. The cheapest goes instead, if it is far cheaper.
    3. If starting that one would evict what others wait for, the best cached goes instead.

    The oldest request, of any priority, lets others have a bounded number of tokens. Then it is
    the only choice until its prompt is done.
    """

    pauses = True

    def __init__(self, queue: WaitingQueue, cache: PrefixCache) -> None:
        self._queue, self._cache = queue, cache
        deadlines, lengths = queue.index_by(_uncached_deadline), queue.index_by(_length)
        self._due = _RequestOrder(
            queue, deadlines, _uncached_deadline, lambda due, cached: due - SLACK * cached
        )
        self._cheapest = _RequestOrder(
            queue, lengths, _length, lambda length, cached: length - cached
        )
        self._best_cached = _RequestOrder(
            queue, lengths, _length, lambda length, cached: 1 - cached / length
        )
        self._outside_tree: set[Request] = set()
        """Paused requests whose progress no order sees. They run, so there are few."""

    def choose(self) -> Request:
        queue = self._queue
        oldest = queue.oldest()
        if is_out_of_patience(oldest):
            return oldest

        others = self._outside_tree = {r for r in self._outside_tree if r.state is State.PAUSABLE}
        due, cheapest = self._due.first(others), self._cheapest.first(others)
        request = cheapest if SHORT_RATIO * queue.cost(cheapest) <= queue.cost(due) else due
        pages = ceil_div(request.prompt_length - queue.cached_tokens(request), queue.block_size)
        if request.state is State.WAITING and self._cache.would_evict_wanted(pages):
            return self._best_cached.first(others)
        return request

    def upcoming(self, count: int) -> list[Request]:
        return [*islice(self._due, count), *islice(self._cheapest, count)]

    def overtakes(self, request: Request, urgency: float) -> bool:
        return self._due.first().priority < urgency

    def charge(self, request: Request, tokens: int) -> None:
        if request.state is not State.PAUSABLE:
            return
        if request.progress_outside_tree:
            self._outside_tree.add(request)
        oldest = self._queue.oldest()
        if request is not oldest:
            oldest.overtaken_by += tokens


class _RequestOrder:
    """The first waiter of each match, by priority and then `score(its tokens, cached tokens)`.

    A node's waiters include those that match more further down. At that node they only score worse
    than they should, so the first request of the order is right.
    """

    def __init__(
        self,
        queue: WaitingQueue,
        index: WaiterIndex,
        tokens: Callable[[Request], int],
        score: Callable[[int, float], float],
    ) -> None:
        """`tokens` is what `index` is sorted by."""
        self._queue, self._index, self._tokens, self._score = queue, index, tokens, score
        self._nodes = NodeOrder(queue, lambda n: self._key_at(n) if _is_a_match(queue, n) else None)

    def __iter__(self) -> Iterator[Request]:
        return (self._queue[self._index[node][0].ticket] for node in self._nodes)

    def first(self, others: Iterable[Request] = ()) -> Request:
        """`others` also compete by their progress outside the tree."""
        best = self._key_at(self._nodes.first())
        for request in others:
            score = self._score(self._tokens(request), request.progress_outside_tree)
            best = min(best, (request.priority, score, request.ticket))
        _, _, ticket = best
        return self._queue[ticket]

    def _key_at(self, node: Node) -> tuple[int, float, int]:
        priority, tokens, ticket = self._index[node][0]
        return priority, self._score(tokens, node.worth * self._queue.block_size), ticket


def make_policy(options: SchedulerOptions, queue: WaitingQueue, cache: PrefixCache) -> Policy:
    k = options.cycle_length
    if k:
        return RandomTies(queue, k, options.seed) if options.ties == "random" else KLpm(queue, k)
    return Hrrn(queue) if options.scheduling_policy == "hrrn" else EarliestDeadline(queue, cache)


def is_out_of_patience(request: Request) -> bool:
    return request.overtaken_by >= max(LEAST_PATIENCE, PATIENCE_PER_TOKEN * request.prompt_length)


def _length(request: Request) -> int:
    return request.prompt_length


def _uncached_deadline(request: Request) -> int:
    """When it would be due if nothing were cached."""
    return request.arrival + SLACK * request.prompt_length


def _is_a_match(queue: WaitingQueue, node: Node) -> bool:
    """Whether requests wait on a cached prefix that reaches this node. The root's is empty."""
    return bool(queue.waiters(node) and (node.worth or node.parent is None))
