"""The responses that clients can come back to. They are kept in memory, within two bounds."""

import secrets
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

from msgspec import json

from klpm.engine import limits
from klpm.server.errors import ApiError
from klpm.server.openai.responses.items import ITEM, Item, ItemReference
from klpm.server.openai.responses.schemas import ResponseRequest

MAX_RESPONSES = 10_000
MAX_BYTES = 256 << 20
_BYTES_PER_OBJECT = 64
"""Roughly what Python needs to hold a `bytes`, beyond its content."""


def new_response_id() -> str:
    """Makes an id that cannot be guessed, since anyone who has it can read the conversation."""
    return f"resp_{secrets.token_hex(20)}"


def item_id(prefix: str, response_id: str, index: int) -> str:
    """Makes an id that contains the response's id, so the store needs no index of items."""
    return f"{prefix}_{response_id.removeprefix('resp_')}_{index}"


@dataclass(frozen=True, kw_only=True)
class StoredResponse:
    """Held as encoded JSON, so that its size is known and the garbage collector skips it."""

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
    """Evicts the least recently used response first. Use it only from the event loop."""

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
        """Returns whether there was such a response."""
        response = self._responses.pop(response_id, None)
        if response is not None:
            self._bytes -= response.size
        return response is not None


def not_stored(what: str, id: str, *, status: int, param: str) -> ApiError:
    reasons = "it was never stored, or was deleted, or made room for newer ones"
    return ApiError(status, f"{what} with id {id!r:.100} not found: {reasons}", param=param)


class History:
    """A request's whole conversation: the items that it sends, and the stored ones that it names.

    Construct it on the event loop, which owns the store. Its methods are slow and need a thread.
    """

    def __init__(self, body: ResponseRequest, store: ResponseStore) -> None:
        self._entries: list[Item | bytes] = []
        """Stored items are still JSON."""
        previous_id = body.previous_response_id
        if previous_id is not None:
            previous = store.get(previous_id)
            if previous is None:
                param = "previous_response_id"
                raise not_stored("previous response", previous_id, status=400, param=param)
            self._entries += [*previous.history, *previous.output.values()]
        for index, item in enumerate(body.input):
            if isinstance(item, ItemReference):
                stored = store.get_item(item.id)
                if stored is None:
                    raise not_stored("item", item.id, status=400, param=f"input.{index}.id")
                self._entries.append(stored)
            else:
                self._entries.append(item)
        self.stored_bytes = sum(len(entry) for entry in self._entries if isinstance(entry, bytes))
        # The limits on a body do not see what it only refers to.
        limits.at_most("input", len(self._entries), limits.MAX_MESSAGES, "items with earlier ones")
        limits.at_most("input", self.stored_bytes, limits.MAX_BODY_BYTES, "bytes of stored items")

    def items(self) -> list[Item]:
        return [
            ITEM.validate_python(json.decode(entry)) if isinstance(entry, bytes) else entry
            for entry in self._entries
        ]

    def encoded(self) -> tuple[bytes, ...]:
        return tuple(
            entry if isinstance(entry, bytes) else json.encode(entry.model_dump(exclude_none=True))
            for entry in self._entries
        )
