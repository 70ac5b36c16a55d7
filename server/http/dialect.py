"""What an API dialect gives the server: its routes, its key header and how it writes replies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fastapi import FastAPI

from klpm.engine.frontend.choice import Delta
from klpm.server.core.generation import Usage
from klpm.server.core.service import Service
from klpm.server.errors import ApiError


@dataclass(frozen=True, kw_only=True)
class Dialect:
    add_routes: Callable[[FastAPI, Service], None]
    path_prefixes: tuple[str, ...]
    """On these paths, this dialect reads the key and words the errors."""
    read_key: Callable[[Mapping[bytes, bytes]], bytes]
    """Finds the API key in headers with lower-case names. Empty if there is none."""
    error_body: Callable[[ApiError], bytes]
    documented_errors: dict[int | str, dict[str, Any]]
    """What the OpenAPI document says of `error_body`."""


def dialect_for(path: str, dialects: Sequence[Dialect]) -> Dialect:
    for dialect in dialects:
        if path.startswith(dialect.path_prefixes):
            return dialect
    return dialects[0]


class Encoder(ABC):
    """Writes the reply to one request."""

    @abstractmethod
    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        """The JSON of an unstreamed reply, from one delta for each choice."""

    def is_slow(self, deltas: Sequence[Delta]) -> bool:
        """Whether writing these would hold up the event loop, and so belongs in a thread."""
        return False


class StreamEncoder(Encoder):
    """Can also write the reply as server-sent events."""

    wants_running_usage = False
    """Unless this is set, `chunks` gets None for the usage, which saves counting it."""

    @abstractmethod
    def chunks(self, deltas: Sequence[Delta], usage: Usage | None) -> bytes: ...

    @abstractmethod
    def end(self, usage: Usage) -> bytes:
        """What follows the last chunks."""

    @abstractmethod
    def failure(self, error: ApiError) -> bytes:
        """Ends a stream that failed after its status was sent."""
