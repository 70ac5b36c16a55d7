"""Identifies pages outside the pool, and from one run of the engine to the next.

A page hash is a digest of the salt and of all tokens before the page, followed by the page's own
tokens. So pages that continue the same prefix are neighbours in sorted order. Stored files hold
page hashes, which makes this a part of their format.

A checkpoint is stored as *pieces*, each the size of a page: the page of its tail, and then its
state. A piece's hash has the digest of the whole pages before the checkpoint, then a negative
number that counts the pieces, and then the tail, filled up with another such number.
"""

import struct
from collections.abc import Iterator
from hashlib import sha256
from typing import NamedTuple

from sortedcontainers import SortedDict

from klpm.engine.cache.radix_tree import TOKEN_BYTES, Key, common_length

DIGEST_BYTES = 16
_FIRST_PIECE = -(2**30)
_FILLER = struct.pack("i", -(2**31))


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


def piece_hashes(digest: bytes, tail: bytes, block_size: int, count: int) -> list[bytes]:
    filled = tail + _FILLER * (block_size - 1 - len(tail) // TOKEN_BYTES)
    return [digest + struct.pack("i", _FIRST_PIECE - piece) + filled for piece in range(count)]


def first_piece_after(digest: bytes) -> bytes:
    """How the hash of each checkpoint's first piece begins, whatever its tail."""
    return digest + struct.pack("i", _FIRST_PIECE)


def tail_in(piece_hash: bytes) -> bytes:
    tail = piece_hash[DIGEST_BYTES + TOKEN_BYTES :]
    while tail.endswith(_FILLER):
        tail = tail.removesuffix(_FILLER)
    return tail


def digest_of(key: Key, block_size: int, num_pages: int) -> bytes:
    """Of the salt and the first pages of `key`."""
    pages = memoryview(key.tokens)[: num_pages * block_size * TOKEN_BYTES]
    return sha256(bytes([len(key.salt)]) + key.salt + pages).digest()[:DIGEST_BYTES]


def closest(stored: SortedDict, wanted: bytes) -> Found:
    """Of the stored pages after the same prefix, the one that shares most tokens with `wanted`."""
    best = Found(tokens=0, page_hash=b"")
    index = stored.bisect_left(wanted)
    for page_hash in stored.islice(max(0, index - 1), index + 1):
        shared = (common_length(page_hash, wanted) - DIGEST_BYTES) // TOKEN_BYTES
        if shared > best.tokens:
            best = Found(shared, page_hash)
    return best
