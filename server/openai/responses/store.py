"""The responses that clients can come back to. They are kept in memory, within two bounds."""

import secrets
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

MAX_RESPONSES = 10_000
MAX_BYTES = 256 << 20
_BYTES_PER_OBJECT = 64
"""Roughly what Python needs to hold a `bytes`, beyond its content."""


def new_response_id() -> str:
    """Whoever knows an id can read the conversation, so it must be impossible to guess."""
    return f"resp_{secrets.token_hex(20)}"


def item_id(prefix: str, response_id: str, index: int) -> str:
    """It tells where the item is, so the store needs no index of items."""
    return f"{prefix}_{response_id.removeprefix('resp_')}_{index}"


@dataclass(frozen=True, kw_only=True)
class StoredResponse:
    """All of it is JSON, whose size is known and which the garbage collector need not visit."""

    body: bytes
    history: tuple[bytes, ...]
    """Every item before the reply, so that a conversation outlives its earlier responses."""
    output: dict[str, bytes]
    """The reply's items, by id and in order."""

    @cached_property
    def size(self) -> int:
        pieces = (self.body, *self.history, *self.output, *self.output.values())
        return sum(len(piece) + _BYTES_PER_OBJECT for piece in pieces)


class ResponseStore:
    """Forgets the response that was used longest ago. Use it only from the event loop."""

    def __init__(self, *, max_responses: int = MAX_RESPONSES, max_bytes: int = MAX_BYTES) -> None:
        self._max_responses = max_responses
        self._max_bytes = max_bytes
        self._responses: OrderedDict[str, StoredResponse] = OrderedDict()
        self._bytes = 0

    def add(self, response_id: str, response: StoredResponse) -> None:
        if response.size > self._max_bytes:
            return  # It would push out all the others, and then itself.
        self._responses[response_id] = response
        self._bytes += response.size
        while len(self._responses) > self._max_responses or self._bytes > self._max_bytes:
            self.delete(next(iter(self._responses)))

    def get(self, response_id: str) -> StoredResponse | None:
        if response_id in self._responses:
            self._responses.move_to_end(response_id)
        return self._responses.get(response_id)

    def get_item(self, item_id: str) -> bytes | None:
        _, _, location = item_id.partition("_")
        secret, _, _ = location.partition("_")
        response = self.get(f"resp_{secret}")
        return response.output.get(item_id) if response else None

    def delete(self, response_id: str) -> bool:
        """Whether there was such a response."""
        response = self._responses.pop(response_id, None)
        if response is not None:
            self._bytes -= response.size
        return response is not None
