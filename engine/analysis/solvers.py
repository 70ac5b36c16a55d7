"""Can a stream meet a limit on time to first token, in the paper's model of one query at a time?"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from klpm.engine.analysis.workloads import Query, from_sequences, overlap
from klpm.engine.scheduling.costs import paper_cost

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
        for position, index in enumerate(by_arrival)
        if position % block < block - aside or position >= last_block_start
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


_State = tuple[int, int, int]
"""How far an order has come: (first_waiting, served, last_served), numbered by arrival.

`served` is a set as bits, in which bit i stands for query `first_waiting + i`. The search makes
millions of states, and named tuples or real sets would slow it down a lot.
"""
_NO_QUERY = -1


class _Search:
    """Depth first, earliest deadline first. A state is entered again only at an earlier time."""

    def __init__(self, queries: Sequence[Query], limit: float, c_attn: float) -> None:
        self._arrivals, self._limit = [query.arrival for query in queries], limit
        self._steps = self._furthest = 0

        @lru_cache(maxsize=1 << 16)
        def cost(last: int, index: int) -> float:
            cached = () if last == _NO_QUERY else queries[last].segments
            shared = overlap(cached, queries[index].segments)
            return paper_cost(queries[index].length, shared, c_attn)

        self._cost = cost

    def run(self) -> list[int] | Infeasible:
        order: list[int] = []
        reached: dict[_State, float] = {}
        first_waiting, served, last_served = 0, 0, _NO_QUERY
        branches = [self._moves((first_waiting, served, last_served), now=-math.inf)]
        while len(order) < len(self._arrivals):
            move = next(branches[-1], None)
            if move is None:
                if not order:
                    return Infeasible(self._furthest + 1)
                branches.pop()
                order.pop()
                continue
            index, state, finish = move
            if finish < reached.get(state, math.inf):
                reached[state] = finish
                branches.append(self._moves(state, finish))
                order.append(index)
        return order

    def _moves(self, state: _State, now: float) -> Iterator[tuple[int, _State, float]]:
        """Each query that can go next, with the state and the time after it."""
        first_waiting, served, last_served = state
        deadline = self._arrivals[first_waiting] + self._limit
        for index in range(first_waiting, len(self._arrivals)):
            if self._arrivals[index] > deadline:
                return
            self._furthest = max(self._furthest, index)
            self._steps += 1
            if self._steps > _MAX_STEPS + len(self._arrivals):
                raise SearchTooLargeError(
                    f"no answer after {_MAX_STEPS} steps: too many queries arrive within "
                    f"{self._limit:g} of each other"
                )
            own_bit = 1 << (index - first_waiting)
            if served & own_bit:
                continue
            finish = max(now, self._arrivals[index]) + self._cost(last_served, index)
            if finish <= deadline:
                yield index, _advanced(first_waiting, served | own_bit, index), finish


def _advanced(first_waiting: int, served: int, last_served: int) -> _State:
    """Moves `first_waiting` past the queries that have been served."""
    while served & 1:
        first_waiting += 1
        served >>= 1
    return first_waiting, served, last_served
