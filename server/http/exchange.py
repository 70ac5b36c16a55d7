"""Serves a POST route of any dialect: `start` runs its job, and `answer` also sends the reply.

The responses are plain ASGI. They read from a generation until it ends or the client leaves.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from klpm.server.core.generation import Generation
from klpm.server.core.service import Service
from klpm.server.errors import ApiError
from klpm.server.http.bodies import LARGE_BODY_BYTES
from klpm.server.http.dialect import Call, Encoder, Job, Prepared, Route, StreamEncoder
from klpm.server.http.fields import ModelRequest

_STREAM_HEADERS = (
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),  # Or nginx holds the events back.
)
_KEEP_ALIVE_SECONDS = 5


async def start(service: Service, route: Route, body: ModelRequest, call: Call) -> Prepared:
    """Checks a request, prepares it in a thread, and submits its generation, if it has one.

    The generation is aborted when the call ends, even if no response was sent.
    """
    service.check_model(body.model)
    job: Job = route.handler(body, call)
    lane = "large" if call.body_bytes > LARGE_BODY_BYTES else job.lane
    tenant = call.tenant
    assert tenant is not None

    def prepare() -> Prepared:
        prepared = job.prepare()
        if isinstance(prepared, tuple):
            generation, _ = prepared
            generation.assign(
                tenant,
                stream=job.stream,
                shows_miss=job.shows_miss,
                is_logged=bool(service.request_log),
            )
        return prepared

    prepared = await service.in_thread(lane, prepare, tenant.index)
    if isinstance(prepared, tuple):
        call.generation, _ = prepared
        if not call.is_rehearsal:
            call.cleanup.callback(call.generation.abort)
            call.generation.start(received_at=call.received_at)
    return prepared


async def answer(service: Service, route: Route, body: ModelRequest, call: Call) -> Response:
    prepared = await start(service, route, body, call)
    if isinstance(prepared, bytes):
        return Response(prepared, media_type="application/json")
    if call.is_rehearsal:
        return Response(status_code=204)
    generation, encoder = prepared
    if generation.is_streamed:
        assert isinstance(encoder, StreamEncoder)
        return _StreamResponse(generation, encoder)
    return _WholeResponse(generation, encoder)


class _WholeResponse(Response):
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


class _StreamResponse(Response):
    def __init__(self, generation: Generation, encoder: StreamEncoder) -> None:
        super().__init__()
        self._generation = generation
        self._encoder = encoder

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with _failing_on_disconnect(self._generation, receive):
            await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
            try:
                with _KeptAlive(send, self._encoder.keep_alive) as stream:
                    ending = await self._send_chunks(stream)
            except ApiError as error:
                ending = self._encoder.failure(error)
            await send({"type": "http.response.body", "body": ending})

    async def _send_chunks(self, stream: "_KeptAlive") -> bytes:
        """Sends all chunks but the last. Returns that one, with the events that end the stream."""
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
    """Writes a stream's body, and fills long silences, at which proxies and clients hang up."""

    def __init__(self, send: Send, keep_alive: Callable[[], bytes]) -> None:
        self._send = send
        self._keep_alive = keep_alive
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
                await self.write(self._keep_alive())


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
