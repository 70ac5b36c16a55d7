"""What an API dialect gives the server: its routes, its key header and its encoders.

A POST handler turns a valid body into a `Job`. It sees no HTTP request, and writes no response:
exchange.py runs the job and sends the reply.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal

from msgspec import json
from pydantic import BaseModel

from klpm.engine.frontend.choice import Delta
from klpm.server.core.generation import Generation, Usage
from klpm.server.core.service import Lane, Service
from klpm.server.core.tenants import Tenant
from klpm.server.errors import ApiError

Json = dict[str, Any]


class Encoder(ABC):
    """Writes the reply to one request."""

    @abstractmethod
    def whole(self, deltas: Sequence[Delta], usage: Usage) -> bytes:
        """Returns the JSON of an unstreamed reply, from one delta for each choice."""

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
        """Returns the events that follow the last chunks."""

    @abstractmethod
    def failure(self, error: ApiError) -> bytes:
        """Ends a stream that failed after its status was sent."""

    def keep_alive(self) -> bytes:
        """Fills a long silence. A comment would break clients that parse every line."""
        return b"\n"


def named_event(fields: Json) -> bytes:
    """Encodes a server-sent event that is named after its `type` field."""
    return b"event: %b\ndata: %b\n\n" % (fields["type"].encode(), json.encode(fields))


@dataclass(kw_only=True)
class Call:
    """What the server knows about one request, apart from its body."""

    id: str
    received_at: float
    """On `time.monotonic`."""
    cleanup: ExitStack
    """Its callbacks run when the request ends, however it ends."""
    body_bytes: int = 0
    tenant: Tenant | None = None
    """None if the request has no valid key."""
    generation: Generation | None = None
    is_rehearsal: bool = False
    """Whether the generation is only prepared, to see its prompts."""


Prepared = tuple[Generation, Encoder] | bytes
"""A generation with its encoder, or the JSON reply of a route that needs no engine."""


@dataclass(frozen=True)
class Job:
    prepare: Callable[[], Prepared]
    """Translates and tokenizes the request. It can be slow, so it runs in a thread of `lane`."""
    lane: Lane = "plain"
    stream: bool = False
    """If set, `prepare` must return a `StreamEncoder`."""
    shows_miss: bool = False
    """Whether the usage says why the prompt was not all cached."""


@dataclass(frozen=True)
class Route:
    method: Literal["GET", "POST", "DELETE"]
    path: str
    handler: Callable[..., Any]
    """For POST, `handler(body, call)` returns a `Job`. It runs on the event loop, and the
    annotation of `body` is a subclass of `ModelRequest`. Otherwise it is a FastAPI handler."""
    reply: Json | None = None
    """The OpenAPI description of the 200 response."""
    operation_id: str | None = None
    """The route's id in the OpenAPI document, if another route links to it."""


@dataclass(frozen=True, kw_only=True)
class Dialect:
    routes: Callable[[Service], Sequence[Route]]
    path_prefixes: tuple[str, ...] = ()
    """On these paths, this dialect reads the key and writes the errors."""
    read_key: Callable[[Mapping[bytes, bytes]], bytes]
    """Takes headers with lower-case names. Returns the API key, or b"" for none."""
    error_body: Callable[[ApiError], bytes]
    error_model: type[BaseModel]
    """Describes `error_body` in the OpenAPI document."""


def dialect_for(path: str, dialects: Sequence[Dialect]) -> Dialect:
    for dialect in dialects:
        if path.startswith(dialect.path_prefixes):
            return dialect
    return dialects[0]


def bearer_key(headers: Mapping[bytes, bytes]) -> bytes:
    """Returns the key in `Authorization: Bearer KEY`, or b"" for none."""
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    return key if scheme.lower() == b"bearer" else b""
