"""Runs a generation and sends it as plain ASGI, for as long as the client stays."""

import asyncio

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from klpm.server.errors import ApiError
from klpm.server.formats import Format
from klpm.server.generation import Generation
from klpm.server.schemas import GenerationRequest

_STREAM_HEADERS = (
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
)


class GenerationResponse(Response):
    def __init__(self, generation: Generation, format: Format, request: GenerationRequest) -> None:
        super().__init__()
        self._generation = generation
        self._format = format
        self._stream = request.stream
        self._include_usage = request.stream_options.include_usage

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        generation = self._generation
        generation.start()
        watcher = asyncio.create_task(self._watch_for_disconnect(receive))
        try:
            if self._stream:
                await self._send_stream(send)
            else:
                body = self._format.whole(await generation.next_deltas(), generation.usage())
                await Response(body, media_type="application/json")(scope, receive, send)
        finally:
            watcher.cancel()
            generation.abort()

    async def _watch_for_disconnect(self, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self._generation.fail(ApiError(499, "the client disconnected"))

    async def _send_stream(self, send: Send) -> None:
        generation, chunk = self._generation, self._format.chunk
        await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
        try:
            while True:
                body = b"".join(map(chunk, await generation.next_deltas()))
                if generation.finished:
                    break
                await send({"type": "http.response.body", "body": body, "more_body": True})
            if self._include_usage:
                body += self._format.usage_chunk(generation.usage())
        except ApiError as error:
            body = b"data: %b\n\n" % error.body
        await send({"type": "http.response.body", "body": body + b"data: [DONE]\n\n"})
