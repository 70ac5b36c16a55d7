"""Finds what followed the same tokens before: in earlier text, or in the reply itself.

A look-up reads a fixed number of tokens, however long the prompt is.
"""

from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from klpm.engine.cache.radix_tree import common_length

GRAM_LENGTHS = (16, 4, 2)
"""The endings by which text is found, in the order in which they are tried. Powers of two."""
CONTEXT_TOKENS = max(GRAM_LENGTHS)
LONGEST_DRAFT = 24

_END = -1
"""Stands between the texts of a `History`."""
_MULTIPLIER = 0x9E3779B97F4A7C15
_WORD = 2**64
_POWERS = tuple(pow(_MULTIPLIER, power, _WORD) for power in range(CONTEXT_TOKENS))
"""An n-gram's hash is the sum of its tokens times these, from the last token backwards."""
_BUCKETS_PER_TOKEN_BITS = 2
_MOST_REPLY_GRAMS = 1 << 14


class Guess(NamedTuple):
    matched: int
    """How many tokens before it agree with the request's last ones, up to CONTEXT_TOKENS."""
    tokens: list[int]


NO_GUESS = Guess(0, [])


class History:
    """A ring of texts, and a hash table from each n-gram to the position after its last occurrence.

    Nothing is ever deleted. An entry may be stale or belong to another n-gram, so a look-up checks
    the tokens and the salt that it finds there.
    """

    def __init__(self, capacity_bits: int = 20) -> None:
        self.capacity = 1 << capacity_bits
        bucket_bits = capacity_bits + _BUCKETS_PER_TOKEN_BITS
        self._bucket_shift = 64 - bucket_bits
        self._tokens = np.zeros(self.capacity, np.int32)
        self._owners = np.zeros(self.capacity, np.uint64)
        """0 where nothing was written."""
        self._positions = np.zeros(1 << bucket_bits, np.int32)
        self._written = 0

    def add(self, salt: bytes, text: Sequence[int]) -> None:
        tokens = np.asarray(text, np.int32)[-(self.capacity // 4) :]
        if self._written + len(tokens) + 2 > self.capacity:
            self._written = 0
        start = self._written + 1
        end = self._written = start + len(tokens)
        self._tokens[start - 1] = self._tokens[end] = _END
        self._tokens[start:end] = tokens
        owner = _owner_of(salt)
        self._owners[start - 1 : end + 1] = owner

        # The last token has no successor. Each round joins pairs of hashes into twice the length.
        hashes, length = tokens[:-1].astype(np.uint64), 1
        while length < CONTEXT_TOKENS and len(hashes) > length:
            shift = np.uint64(_POWERS[length])
            hashes = hashes[:-length] * shift + hashes[length:]
            length *= 2
            if length in GRAM_LENGTHS:
                mixed = (hashes + np.uint64(owner)) * np.uint64(_MULTIPLIER)
                buckets = mixed >> np.uint64(self._bucket_shift)
                self._positions[buckets] = np.arange(start + length, end)

    def guess(self, salt: bytes, ending: Sequence[int]) -> Guess:
        """`ending` is the request's last CONTEXT_TOKENS tokens, or all of them if it has fewer."""
        # This runs in every step with cold caches, where each call into numpy is slow.
        owner = _owner_of(salt)
        for length in GRAM_LENGTHS:
            gram_hash = sum(map(mul, reversed(ending), _POWERS[:length]))
            mixed = (gram_hash + owner) * _MULTIPLIER % _WORD
            position = self._positions.item(mixed >> self._bucket_shift)
            if self._owners.item(position) != owner:
                continue
            before = self._tokens[max(0, position - CONTEXT_TOKENS) : position].tolist()
            matched = _common_ending(before, ending)
            after = self._tokens[position : position + LONGEST_DRAFT].tolist()
            if _END in after:
                del after[after.index(_END) :]
            if matched >= length and after:
                return Guess(matched, after)
        return NO_GUESS


class OwnReply:
    """The same for a reply that is still growing, which a `History` cannot hold."""

    def __init__(self, prompt_length: int) -> None:
        self._indexed = prompt_length
        self._positions: dict[tuple[int, ...], int] = {}

    def guess(self, tokens: Sequence[int]) -> Guess:
        """`tokens` are the prompt and the reply so far."""
        if len(self._positions) > _MOST_REPLY_GRAMS:
            self._positions.clear()
        # After a long time without look-ups, only the latest tokens are worth the work.
        for position in range(max(self._indexed, len(tokens) - 4 * LONGEST_DRAFT), len(tokens)):
            before = tuple(tokens[max(0, position - CONTEXT_TOKENS) : position])
            for length in GRAM_LENGTHS:
                self._positions[before[-length:]] = position
        self._indexed = len(tokens)

        ending = tuple(tokens[-CONTEXT_TOKENS:])
        for length in GRAM_LENGTHS:
            if ending[-length:] in self._positions:
                position = self._positions[ending[-length:]]
                start, end = max(0, position - CONTEXT_TOKENS), position + LONGEST_DRAFT
                matched = _common_ending(tokens[start:position], ending)
                return Guess(matched, list(tokens[position:end]))
        return NO_GUESS


def _owner_of(salt: bytes) -> int:
    """A salt is a digest already. The result is never 0."""
    return int.from_bytes(salt[:8]) | 1


def _common_ending(one: Sequence[int], other: Sequence[int]) -> int:
    return common_length(one[::-1], other[::-1])
