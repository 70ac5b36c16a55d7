"""Streams of queries, described by the shape of their prompts and not by their tokens."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

Segments = tuple[tuple[int, int], ...]


@dataclass(frozen=True, slots=True)
class Query:
    arrival: float
    segments: Segments
    """(name, tokens) runs. Runs of one name have the same tokens, and others differ at once."""
    output_tokens: int = 1

    @property
    def length(self) -> int:
        return sum(tokens for _, tokens in self.segments)


def overlap(first: Segments, second: Segments) -> int:
    """The length of the common prefix."""
    shared = 0
    for (name, tokens), (other_name, other_tokens) in zip(first, second, strict=False):
        if name != other_name:
            break
        shared += min(tokens, other_tokens)
        if tokens != other_tokens:
            break
    return shared


def from_sequences(stream: Sequence[tuple[float, Sequence[Hashable]]]) -> list[Query]:
    """From (arrival, prompt) pairs, where a prompt is a string or a list of token ids."""
    names: dict[Hashable, int] = {}
    return [
        Query(arrival, tuple((names.setdefault(token, len(names)), 1) for token in prompt))
        for arrival, prompt in stream
    ]


def shuffled_queue(
    requests: int,
    per_user: int,
    user_tokens: int,
    doc_tokens: int,
    *,
    base_tokens: int = 0,
    bases: int = 1,
    poisson: bool = True,
    seed: int = 0,
) -> list[Query]:
    """The paper's (user)(doc) prompts in random order, one per unit of time on average.

    With `base_tokens` it is a tree of three levels, and each user belongs to one of `bases`.
    """
    rng = np.random.default_rng(seed)
    users = (rng.permutation(requests) // per_user).tolist()
    gaps = rng.exponential(size=requests) if poisson else np.ones(requests)
    queries = []
    for doc, (user, arrival) in enumerate(zip(users, gaps.cumsum().tolist(), strict=True)):
        runs = (
            (3 * (user % bases), base_tokens),
            (3 * user + 1, user_tokens),
            (3 * doc + 2, doc_tokens),
        )
        queries.append(Query(arrival, tuple(run for run in runs if run[1])))
    return queries


def stretched(queries: Sequence[Query], factor: float) -> list[Query]:
    return [replace(query, arrival=query.arrival * factor) for query in queries]


def at_load(queries: Sequence[Query], load: float, work: float) -> list[Query]:
    """Stretches the arrivals so that `work`, the time all take with no reuse, is `load` times the
    time from the first to the last."""
    span = queries[-1].arrival - queries[0].arrival
    return stretched(queries, work / load / span if span else 1)
