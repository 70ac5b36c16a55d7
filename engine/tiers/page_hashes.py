"""Identifies pages outside the pool, and from one run of the engine to the next.

A page hash is a digest of the salt and of all tokens before the page, followed by the page's own
tokens. So pages that continue the same prefix are neighbours in sorted order. Stored files hold
page hashes, which makes this a part of their format.
"""

from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

from sortedcontainers import SortedDict

from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key, common_length

DIGEST_BYTES = 16


class Found(NamedTuple):
    """A stored page, and how many of its first tokens are wanted."""

    tokens: int
    page_hash: bytes


def hash_bytes(block_size: int) -> int:
    return DIGEST_BYTES + block_size * TOKEN_BYTES


def hashes_of(key: Key, block_size: int, first_page: int = 0) -> Iterator[bytes]:
    """If `key` ends inside a page, the last hash is cut short."""
    page_bytes = block_size * TOKEN_BYTES
    before = sha256(bytes([len(key.salt)]) + key.salt)
    before.update(memoryview(key.tokens)[: first_page * page_bytes])
    for start in range(first_page * page_bytes, len(key.tokens), page_bytes):
        page = key.tokens[start : start + page_bytes]
        yield before.digest()[:DIGEST_BYTES] + page
        before.update(page)


def closest(stored: SortedDict, wanted: bytes) -> Found:
    """Of the stored pages after the same prefix, the one that shares most tokens with `wanted`."""
    best = Found(tokens=0, page_hash=b"")
    index = stored.bisect_left(wanted)
    for page_hash in stored.islice(max(0, index - 1), index + 1):
        shared = (common_length(page_hash, wanted) - DIGEST_BYTES) // TOKEN_BYTES
        if shared > best.tokens:
            best = Found(shared, page_hash)
    return best
