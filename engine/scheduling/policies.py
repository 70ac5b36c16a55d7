"""Who is admitted next."""

import math
from typing import Protocol

from klpm.engine.cache.radix_tree import Node
from klpm.engine.cache.ranking import Rank, Ranking
from klpm.engine.options import SchedulerOptions
from klpm.engine.scheduling.request import Request
from klpm.engine.scheduling.waiting import WaitingQueue


class Policy(Protocol):
    def choose(self) -> Request:
        """Changes nothing: the request may not fit yet."""

    def advance(self) -> None:
        """The chosen request was admitted."""

    def restart(self) -> None:
        """The queue is empty."""


class KLpm:
    """Algorithm 1 of Dexter et al.: the oldest request, then k-1 with the longest cached prefix.

    The place in the cycle lasts across steps. Otherwise a busy engine, which admits about one
    request a step, would be FCFS.
    """

    def __init__(self, queue: WaitingQueue, k: float) -> None:
        self._queue = queue
        self._k = k
        self._turn = 0.0
        self._matches = Ranking(queue.tree, _longest_match_then_oldest)

    def choose(self) -> Request:
        if self._turn == 0 and self._k != math.inf:
            return self._queue.oldest()
        return self._queue.oldest(below=self._matches.first())

    def advance(self) -> None:
        self._turn = (self._turn + 1) % self._k

    def restart(self) -> None:
        self._turn = 0


def _longest_match_then_oldest(node: Node) -> Rank | None:
    if node.waiters and (node.pages or node.parent is None):
        return -node.cached_end, node.waiters[0]
    return None


def make_policy(options: SchedulerOptions, queue: WaitingQueue) -> Policy:
    ends = {"fcfs": 1, "lpm": math.inf}
    return KLpm(queue, ends.get(options.scheduling_policy) or float(options.k or 2))
