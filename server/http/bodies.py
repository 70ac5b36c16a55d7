"""Reads request bodies within limits on size, time and shape, before anything is parsed."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

import msgspec
import numpy as np
from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from klpm.engine import limits
from klpm.server.errors import ApiError, overloaded

_READ_SECONDS = 120
_ALL_BODIES_BYTES = 32 * limits.MAX_BODY_BYTES
"""Of all requests that are being read or tokenized."""
LARGE_BODY_BYTES = 256 << 10
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))


class LimitedRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def handle(request: Request) -> Response:
            limited = _LimitedRequest(request.scope, request.receive)
            try:
                return await handler(limited)
            finally:
                request.app.state.body_bytes -= limited.size

        return handle


class _LimitedRequest(Request):
    size = 0

    async def body(self) -> bytes:
        if not hasattr(self, "_body"):
            _check_size(int(self.headers.get("content-length", 0)))
            try:
                async with asyncio.timeout(_READ_SECONDS):
                    self._body = b"".join([self._counted(part) async for part in self.stream()])
            except (TimeoutError, ClientDisconnect):
                raise ApiError(408, f"the body did not arrive within {_READ_SECONDS} s") from None
            self.state.body_bytes = self.size
        return self._body

    async def json(self) -> Any:
        """Unlike the standard parser, msgspec refuses NaN and unpaired surrogates."""
        if len(body := await self.body()) > LARGE_BODY_BYTES:
            await asyncio.to_thread(_check_shape, body)
        else:
            _check_shape(body)
        try:
            return msgspec.json.decode(body)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise ApiError(400, f"the body is not valid JSON: {error}") from None

    def _counted(self, part: bytes) -> bytes:
        self.size += len(part)
        self.app.state.body_bytes += len(part)
        _check_size(self.size)
        # Small requests go on, or a few large ones could lock everybody out.
        if self.size > LARGE_BODY_BYTES and self.app.state.body_bytes > _ALL_BODIES_BYTES:
            raise overloaded("too many large requests are arriving at once")
        return part


def _check_size(size: int) -> None:
    if size > limits.MAX_BODY_BYTES:
        raise ApiError(413, f"the body is over the limit of {limits.MAX_BODY_BYTES} bytes")


def _check_shape(body: bytes) -> None:
    """Parsed, a body of tiny lists would take twenty times its size, and seconds with the GIL."""
    if (
        len(body) < limits.MAX_JSON_KEYS
        and body.count(b"[") + body.count(b"{") <= limits.MAX_JSON_DEPTH
    ):
        return
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opens = (marks == ord("[")) | (marks == ord("{"))
    commas, colons = marks == ord(","), marks == ord(":")
    _check_count(opens.sum(), limits.MAX_JSON_CONTAINERS, "lists and objects")
    _check_count(colons.sum(), limits.MAX_JSON_KEYS, "keys")
    _check_count(commas.sum(), limits.MAX_JSON_VALUES, "values")
    depths = (2 * opens[~(commas | colons)].view(np.int8) - 1).cumsum(dtype=np.int32)
    _check_count(depths.max(initial=0), limits.MAX_JSON_DEPTH, "levels")


def _check_count(count: np.integer, limit: int, what: str) -> None:
    if count > limit:
        raise ApiError(400, f"the body has more than {limit} {what}")
