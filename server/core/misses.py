"""Says why a prompt was not all in the cache, by comparing it with earlier prompts and replies."""

from collections import OrderedDict
from threading import Lock
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct
from sortedcontainers import SortedList

from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key

Reason = Literal["new", "differs", "evicted", "unresumable"]

_MOST_BYTES = 64 << 20
_BYTES_PER_ENTRY = 300
"""Roughly what Python needs to hold one, beyond its tokens."""


class Miss(Struct, frozen=True, omit_defaults=True):
    reason: Reason
    token: int
    """Where the prompt is new or first differs, or up to where it could have been cached."""
    place: str | None = None
    """In a chat that differs: "tools", or a message, as in "messages[2]"."""


class Likeness(NamedTuple):
    """What a prompt has in common with the most similar earlier sequence."""

    tokens: int = 0
    differs: bool = False
    """Whether both go on after those tokens."""
    place: str | None = None


class History:
    """The sequences that were computed most lately. Safe to call from several threads."""

    def __init__(self, most_bytes: int = _MOST_BYTES) -> None:
        self._most_bytes, self._bytes, self._lock = most_bytes, 0, Lock()
        self._sorted = SortedList()
        self._by_age: OrderedDict[tuple[bytes, bytes], None] = OrderedDict()

    def compare(self, prompt: Key) -> Likeness:
        """Only sequences with the same salt count. The most similar is a neighbour in order."""
        best = Likeness()
        with self._lock:
            index = self._sorted.bisect_left((prompt.salt, prompt.tokens))
            neighbours = self._sorted[max(0, index - 1) : index + 1]
        for salt, tokens in neighbours:
            if salt == prompt.salt:
                shared = shared_tokens(tokens, prompt.tokens)
                goes_on = shared * TOKEN_BYTES < min(len(tokens), len(prompt.tokens))
                # Every prompt may begin with the same special token.
                best = max(best, Likeness(shared, goes_on and shared > 1), key=lambda one: one[:2])
        return best

    def add(self, sequence: Key) -> None:
        entry = sequence.salt, sequence.tokens
        with self._lock:
            index = self._sorted.bisect_right(entry)
            for salt, tokens in self._sorted[max(0, index - 1) : index]:
                if salt == sequence.salt and sequence.tokens.startswith(tokens):
                    self._remove((salt, tokens))
            self._sorted.add(entry)
            self._by_age[entry] = None
            self._bytes += len(sequence.tokens) + _BYTES_PER_ENTRY
            while self._bytes > self._most_bytes:
                self._remove(next(iter(self._by_age)))

    def clear(self) -> None:
        with self._lock:
            self._sorted.clear()
            self._by_age.clear()
            self._bytes = 0

    def _remove(self, entry: tuple[bytes, bytes]) -> None:
        _, tokens = entry
        self._sorted.remove(entry)
        del self._by_age[entry]
        self._bytes -= len(tokens) + _BYTES_PER_ENTRY


def explain(
    earlier: Likeness, *, length: int, cached: int, matched: int | None, block_size: int
) -> Miss | None:
    """`matched` tokens had pages in the pool, or it is None if the request could not use the cache.

    Losing less than a page is no miss: a page that is being written is not shared, for example.
    """
    seen = min(earlier.tokens, length - 1)
    matched = max(cached, seen if matched is None else matched)
    evicted, unresumable = seen - matched, matched - cached
    if max(evicted, unresumable) >= block_size:
        return Miss("evicted", seen) if evicted > unresumable else Miss("unresumable", matched)
    if length > 1 and max(seen, cached) == length - 1:
        return None
    if earlier.differs and cached <= seen:
        return Miss("differs", seen, earlier.place)
    return Miss("new", max(seen, cached))


def shared_tokens(first: bytes, second: bytes) -> int:
    count = min(len(first), len(second)) // TOKEN_BYTES
    unequal = np.frombuffer(first, np.int32, count) != np.frombuffer(second, np.int32, count)
    return int(unequal.argmax()) if unequal.any() else count
