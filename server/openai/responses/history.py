"""A request's whole conversation: the items that it sends, and the stored ones that it names."""

from msgspec import json

from klpm.engine import limits
from klpm.server.errors import ApiError
from klpm.server.openai.responses.items import ITEM, Item, ItemReference
from klpm.server.openai.responses.schemas import ResponseRequest
from klpm.server.openai.responses.store import ResponseStore


def not_stored(what: str, id: str, *, status: int, param: str) -> ApiError:
    reasons = "it was never stored, or was deleted, or made room for newer ones"
    return ApiError(status, f"{what} with id {id!r:.100} not found: {reasons}", param=param)


class History:
    """Make it on the event loop, which owns the store. Its methods can take long."""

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
