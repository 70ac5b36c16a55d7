"""Runs a generation and sends it as plain ASGI, for as long as the client stays."""

import asyncio
from collections.abc import Callable, Sequence

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from klpm.server.core.choice import Delta
from klpm.server.core.generation import Generation
from klpm.server.errors import ApiError
from klpm.server.openai.formats import Format, Usage
from klpm.server.openai.schemas import StreamOptions

_STREAM_HEADERS = (
    (b"content-type", b"text/event-stream; charset=utf-8"),
    (b"cache-control", b"no-cache"),
)
_SMALL = 256
"""Tokens with details, such as logprobs, that may be encoded on the event loop."""


class WholeResponse(Response):
    is_stream = False

    def __init__(
        self, generation: Generation, encode: Callable[[Sequence[Delta], Usage], bytes]
    ) -> None:
        super().__init__()
        self._generation, self._encode = generation, encode

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._generation.start(scope["state"]["received_at"], self.is_stream)
        watcher = asyncio.create_task(self._watch_for_disconnect(receive))
        try:
            await self._respond(scope, receive, send)
        finally:
            watcher.cancel()
            self._generation.abort()

    async def _respond(self, scope: Scope, receive: Receive, send: Send) -> None:
        deltas = await self._generation.next_deltas()
        body = await _encoded(self._encode, deltas, self._generation.usage())
        await Response(body, media_type="application/json")(scope, receive, send)

    async def _watch_for_disconnect(self, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self._generation.fail(ApiError(499, "the client disconnected"))


class StreamResponse(WholeResponse):
    is_stream = True

    def __init__(self, generation: Generation, format: Format, options: StreamOptions) -> None:
        super().__init__(generation, format.chunks)
        self._format, self._options = format, options

    async def _respond(self, scope: Scope, receive: Receive, send: Send) -> None:
        generation, options = self._generation, self._options
        await send({"type": "http.response.start", "status": 200, "headers": _STREAM_HEADERS})
        try:
            while True:
                deltas = await generation.next_deltas()
                is_last = generation.finished
                usage = generation.usage() if options.continuous_usage_stats else {}
                body = await _encoded(self._encode, deltas, usage)
                if is_last:
                    break
                await send({"type": "http.response.body", "body": body, "more_body": True})
            if options.include_usage:
                body += self._format.usage_chunk(generation.usage())
        except ApiError as error:
            body = b"data: %b\n\n" % error.body
        await send({"type": "http.response.body", "body": body + b"data: [DONE]\n\n"})


async def _encoded(
    encode: Callable[[Sequence[Delta], Usage], bytes], deltas: Sequence[Delta], usage: Usage
) -> bytes:
    if sum(delta.details for delta in deltas) > _SMALL:
        return await asyncio.to_thread(encode, deltas, usage)
    return encode(deltas, usage)
