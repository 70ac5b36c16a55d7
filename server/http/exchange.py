"""The three steps of a route, in any dialect: `prepare`, `submit`, and `respond`.

The responses are plain ASGI. They only read a generation, for as long as the client stays.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self, TypeVar

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from klpm.server.core.generation import Generation
from klpm.server.core.service import Lane, Service
from klpm.server.errors import ApiError
from klpm.server.http.bodies import LARGE_BODY_BYTES
from klpm.server.http.dialect import Encoder, StreamEncoder

_STREAM_HEADERS = (
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),  # Or nginx holds the events back.
)
_KEEP_ALIVE_SECONDS = 5
_KEEP_ALIVE = b"\n"
"""An empty line is no event. The usual comment line breaks clients that parse every line."""

T = TypeVar("T")


async def prepare(service: Service, request: Request, lane: Lane, work: Callable[[], T]) -> T:
    """Runs the slow part of accepting a request in a thread."""
    if request.state.body_bytes > LARGE_BODY_BYTES:
        lane = "large"
    return await service.in_thread(lane, work)


def submit(generation: Generation, request: Request, *, stream: bool) -> None:
    """Starts the work. It ends with the HTTP request, even if no response is ever sent."""
    request.state.cleanup.callback(generation.abort)
    generation.start(received_at=request.state.received_at, stream=stream)


def respond(generation: Generation, encoder: StreamEncoder, *, stream: bool) -> Response:
    """A route that never streams returns a `WholeResponse` instead."""
    if stream:
        return StreamResponse(generation, encoder)
    return WholeResponse(generation, encoder)


class WholeResponse(Response):
    def __init__(self, generation: Generation, encoder: Encoder) -> None:
        super().__init__()
        self._generation = generation
        self._encoder = encoder

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with _failing_on_disconnect(self._generation, receive):
            deltas = await self._generation.next_deltas()
        usage = self._generation.usage()
        if self._encoder.is_slow(deltas):
            body = await asyncio.to_thread(self._encoder.whole, deltas, usage)
        else:
            body = self._encoder.whole(deltas, usage)
        await Response(body, media_type="application/json")(scope, receive, send)


class StreamResponse(Response):
    def __init__(self, generation: Generation, encoder: StreamEncoder) -> None:
        super().__init__()
        self._generation = generation
        self._encoder = encoder

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with _failing_on_disconnect(self._generation, receive):
            await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
            try:
                with _KeptAlive(send) as stream:
                    ending = await self._send_chunks(stream)
            except ApiError as error:
                ending = self._encoder.failure(error)
            await send({"type": "http.response.body", "body": ending})

    async def _send_chunks(self, stream: "_KeptAlive") -> bytes:
        """Returns the last part, unsent."""
        generation = self._generation
        encoder = self._encoder
        while True:
            deltas = await generation.next_deltas()
            is_last = generation.finished
            usage = generation.usage() if encoder.wants_running_usage else None
            if encoder.is_slow(deltas):
                body = await asyncio.to_thread(encoder.chunks, deltas, usage)
            else:
                body = encoder.chunks(deltas, usage)
            if is_last:
                return body + encoder.end(generation.usage())
            await stream.write(body)


class _KeptAlive:
    """The body of a stream. It is never silent for long, since proxies cut a silent one."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._has_written = False

    def __enter__(self) -> Self:
        self._filler = asyncio.create_task(self._fill_silences())
        return self

    def __exit__(self, *_: object) -> None:
        self._filler.cancel()

    async def write(self, body: bytes) -> None:
        if body:
            self._has_written = True
            await self._send({"type": "http.response.body", "body": body, "more_body": True})

    async def _fill_silences(self) -> None:
        while True:
            self._has_written = False
            await asyncio.sleep(_KEEP_ALIVE_SECONDS)
            if not self._has_written:
                await self.write(_KEEP_ALIVE)


@contextmanager
def _failing_on_disconnect(generation: Generation, receive: Receive) -> Iterator[None]:
    async def watch() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        generation.fail(ApiError(499, "the client disconnected"))

    watcher = asyncio.create_task(watch())
    try:
        yield
    finally:
        watcher.cancel()
