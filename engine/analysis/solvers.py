"""Can a stream meet a limit on time to first token, in the paper's model of one query at a time?"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from klpm.engine.analysis.costs import paper_cost
from klpm.engine.analysis.workloads import Query, from_sequences, overlap

_MAX_STEPS = 2_000_000
"""A few seconds. The question is NP-hard, so some streams would never finish."""

_Stream = Sequence[tuple[float, Sequence[Hashable]]]
_State = tuple[int, int, int]
"""The earliest query not yet served, the served ones from there on as bits, and the last served."""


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

    The gaps leave only the last query of a block to matter for the next, so the search's states
    there are the vertices of the paper's graph.
    """
    if not (0 < p < 1 and 0 < limit < math.inf):
        raise ValueError("p must be between 0 and 1, and the limit finite and positive")
    aside, by_arrival = math.ceil(2 * limit), _by_arrival(queries)
    block = math.ceil(aside / p)
    last_block = (len(queries) - 1) // block * block
    kept = [q for i, q in enumerate(by_arrival) if i % block < block - aside or i >= last_block]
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


class _Search:
    """Depth first, earliest deadline first. A state is entered again only at an earlier time."""

    def __init__(self, queries: Sequence[Query], limit: float, c_attn: float) -> None:
        self._arrivals, self._limit = [query.arrival for query in queries], limit
        self._steps = self._furthest = 0

        @lru_cache(maxsize=1 << 16)
        def cost(last: int, index: int) -> float:
            shared = overlap(queries[last].segments, queries[index].segments) if last >= 0 else 0
            return paper_cost(queries[index].length, shared, c_attn)

        self._cost = cost

    def run(self) -> list[int] | Infeasible:
        order: list[int] = []
        reached: dict[_State, float] = {}
        branches = [self._moves((0, 0, -1), -math.inf)]
        while len(order) < len(self._arrivals):
            if (move := next(branches[-1], None)) is None:
                if not order:
                    return Infeasible(self._furthest + 1)
                branches.pop()
                order.pop()
            elif move[1] < reached.get(move[0], math.inf):
                reached[move[0]] = move[1]
                branches.append(self._moves(*move))
                order.append(move[0][2])
        return order

    def _moves(self, state: _State, now: float) -> Iterator[tuple[_State, float]]:
        first, served, last = state
        deadline = self._arrivals[first] + self._limit
        for index in range(first, len(self._arrivals)):
            if self._arrivals[index] > deadline:
                return
            self._furthest, self._steps = max(self._furthest, index), self._steps + 1
            if self._steps > _MAX_STEPS + len(self._arrivals):
                raise SearchTooLargeError(
                    f"no answer after {_MAX_STEPS} steps: too many queries arrive within "
                    f"{self._limit:g} of each other"
                )
            if served >> index - first & 1:
                continue
            finish = max(now, self._arrivals[index]) + self._cost(last, index)
            if finish <= deadline:
                bits = served | 1 << index - first
                done = (~bits & bits + 1).bit_length() - 1
                yield (first + done, bits >> done, index), finish
