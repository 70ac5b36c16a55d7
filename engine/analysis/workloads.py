"""Streams of queries, described by the shape of their prompts and not by their tokens."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Segment(NamedTuple):
    """Part of a prompt. Segments with the same name hold the same tokens, and segments with
    different names differ from their first token on."""

    name: int
    tokens: int


class Level(IntEnum):
    """The parts of a prompt from `shuffled_queue`. A segment's name tells which part it is."""

    BASE = 0
    USER = 1
    DOC = 2

    def segment(self, number: int, tokens: int) -> Segment:
        return Segment(number * len(Level) + self, tokens)

    @classmethod
    def of(cls, segment: Segment) -> "Level":
        return cls(segment.name % len(cls))


@dataclass(frozen=True, slots=True)
class Query:
    arrival: float
    segments: tuple[Segment, ...]
    output_tokens: int = 1
    follows: int | None = None
    """The index of its session's turn before. If set, the query arrives `think_time` after the
    reply to that turn has ended, and `arrival` only says when that was in the recording."""
    think_time: float = 0
    reply: tuple[Segment, ...] = ()
    """If it was recorded. Later prompts may hold it."""

    @property
    def length(self) -> int:
        return sum(segment.tokens for segment in self.segments)


def overlap(first: Sequence[Segment], second: Sequence[Segment]) -> int:
    """The length of the common prefix."""
    shared = 0
    for one, other in zip(first, second, strict=False):
        if one.name != other.name:
            break
        shared += min(one.tokens, other.tokens)
        if one.tokens != other.tokens:
            break
    return shared


def from_sequences(stream: Sequence[tuple[float, Sequence[Hashable]]]) -> list[Query]:
    """From (arrival, prompt) pairs, where a prompt is a string or a list of token ids."""
    names: dict[Hashable, int] = {}
    queries = []
    for arrival, prompt in stream:
        segments = [Segment(names.setdefault(token, len(names)), tokens=1) for token in prompt]
        queries.append(Query(arrival, tuple(segments)))
    return queries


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
    rng = np.random.default_rng(seed % 2**64)  # NumPy takes no negative seed.
    users = (rng.permutation(requests) // per_user).tolist()
    gaps = rng.exponential(size=requests) if poisson else np.ones(requests)
    queries = []
    for doc, (user, arrival) in enumerate(zip(users, gaps.cumsum().tolist(), strict=True)):
        segments = (
            Level.BASE.segment(user % bases, base_tokens),
            Level.USER.segment(user, user_tokens),
            Level.DOC.segment(doc, doc_tokens),
        )
        queries.append(Query(arrival, tuple(segment for segment in segments if segment.tokens)))
    return queries


def stretched(queries: Sequence[Query], factor: float) -> list[Query]:
    return [
        replace(query, arrival=query.arrival * factor, think_time=query.think_time * factor)
        for query in queries
    ]


def at_load(queries: Sequence[Query], load: float, work: float) -> list[Query]:
    """Stretches the arrivals so that `work`, the time all take with no reuse, is `load` times the
    time from the first to the last."""
    span = queries[-1].arrival - queries[0].arrival
    return stretched(queries, work / load / span if span else 1)
