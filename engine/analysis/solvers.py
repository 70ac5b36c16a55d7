"""Can a stream meet a limit on time to first token, in the paper's model of one query at a time?"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from klpm.engine.analysis.costs import paper_cost
from klpm.engine.analysis.workloads import Query, from_sequences, overlap

_MAX_STEPS = 2_000_000
"""A few seconds. The question is NP-hard, so some streams would never finish."""

_Stream = Sequence[tuple[float, Sequence[Hashable]]]


class SearchTooLargeError(ValueError):
    """Too many queries are within the limit of each other for the search to finish."""


@dataclass(frozen=True)
class Infeasible:
    """A certificate: every order of the `earliest` queries makes one late, whatever follows."""

    earliest: int


def find_schedule(stream: _Stream, limit: float, *, c_attn: float = 0) -> list[int] | Infeasible:
    """An order in which every query's TTFT is at most `limit`, as indices into `stream`.

    `stream` holds (arrival, prompt) pairs. A prompt is a string or a list of token ids, and a token
    takes one unit of time.
    """
    return solve(from_sequences(stream), limit, c_attn)


def find_percentile_schedule(stream: _Stream, limit: float, p: float) -> list[int] | Infeasible:
    """An order in which at most the share `p` is late, or a certificate that some query must be."""
    return solve_percentile(from_sequences(stream), limit, p)


def solve(queries: Sequence[Query], limit: float, c_attn: float = 0) -> list[int] | Infeasible:
    if not (0 <= c_attn < math.inf and 0 <= limit < math.inf):
        raise ValueError("the limit and c_attn must be finite and not negative")
    by_arrival = _by_arrival(queries)
    found = _Search([queries[index] for index in by_arrival], limit, c_attn).run()
    return found if isinstance(found, Infeasible) else [by_arrival[index] for index in found]


def solve_percentile(queries: Sequence[Query], limit: float, p: float) -> list[int] | Infeasible:
    """The appendix's algorithm: put the last 2T queries of each block of 2T/p aside until the end.

    T is `limit`. The gaps leave only the last query of a block to matter for the next, so the
    search's states there are the vertices of the paper's graph.
    """
    if not (0 < p < 1 and 0 < limit < math.inf):
        raise ValueError("p must be between 0 and 1, and the limit finite and positive")
    by_arrival = _by_arrival(queries)
    aside = math.ceil(2 * limit)
    block = math.ceil(aside / p)
    last_block_start = (len(queries) - 1) // block * block
    kept = [
        index
        for place, index in enumerate(by_arrival)
        if place % block < block - aside or place >= last_block_start
    ]
    found = solve([queries[index] for index in kept], limit)
    if isinstance(found, Infeasible):
        # The paper stops here, but a query put aside may be the one that warms the cache for a
        # later one. Only the whole stream can give a certificate.
        return solve(queries, limit)
    return [kept[index] for index in found] + sorted(set(by_arrival) - set(kept))


def _by_arrival(queries: Sequence[Query]) -> list[int]:
    if not all(math.isfinite(query.arrival) for query in queries):
        raise ValueError("arrival times must be finite")
    return sorted(range(len(queries)), key=lambda index: queries[index].arrival)


class _State(NamedTuple):
    """How far an order has come. Queries are numbered by arrival."""

    first_waiting: int
    served_after: int
    """A set as bits, since millions of states are kept: bit i is query `first_waiting + i`."""
    last_served: int | None

    def has_served(self, index: int) -> bool:
        return bool(self.served_after & self._bit(index))

    def after_serving(self, index: int) -> "_State":
        first_waiting, served = self.first_waiting, self.served_after | self._bit(index)
        while served & 1:  # The first query is done, so the window moves past it.
            first_waiting += 1
            served >>= 1
        return _State(first_waiting, served, last_served=index)

    def _bit(self, index: int) -> int:
        return 1 << (index - self.first_waiting)


class _Move(NamedTuple):
    served: int
    state: _State
    finish: float


class _Search:
    """Depth first, earliest deadline first. A state is entered again only at an earlier time."""

    def __init__(self, queries: Sequence[Query], limit: float, c_attn: float) -> None:
        self._arrivals, self._limit = [query.arrival for query in queries], limit
        self._steps = self._furthest = 0

        @lru_cache(maxsize=1 << 16)
        def cost(last: int | None, index: int) -> float:
            cached = () if last is None else queries[last].segments
            shared = overlap(cached, queries[index].segments)
            return paper_cost(queries[index].length, shared, c_attn)

        self._cost = cost

    def run(self) -> list[int] | Infeasible:
        order: list[int] = []
        reached: dict[_State, float] = {}
        branches = [
            self._moves(_State(first_waiting=0, served_after=0, last_served=None), -math.inf)
        ]
        while len(order) < len(self._arrivals):
            if (move := next(branches[-1], None)) is None:
                if not order:
                    return Infeasible(self._furthest + 1)
                branches.pop()
                order.pop()
            elif move.finish < reached.get(move.state, math.inf):
                reached[move.state] = move.finish
                branches.append(self._moves(move.state, move.finish))
                order.append(move.served)
        return order

    def _moves(self, state: _State, now: float) -> Iterator[_Move]:
        """The queries that can go next and finish by the deadline of the first one waiting."""
        deadline = self._arrivals[state.first_waiting] + self._limit
        for index in range(state.first_waiting, len(self._arrivals)):
            if self._arrivals[index] > deadline:
                return
            self._furthest = max(self._furthest, index)
            self._steps += 1
            if self._steps > _MAX_STEPS + len(self._arrivals):
                raise SearchTooLargeError(
                    f"no answer after {_MAX_STEPS} steps: too many queries arrive within "
                    f"{self._limit:g} of each other"
                )
            if state.has_served(index):
                continue
            finish = max(now, self._arrivals[index]) + self._cost(state.last_served, index)
            if finish <= deadline:
                yield _Move(index, state.after_serving(index), finish)
