"""Reads request bodies within limits on size, time and shape, before anything is parsed."""

import asyncio
import codecs
import re
from collections.abc import Callable, Coroutine
from typing import Any

import msgspec
import numpy as np
from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Scope

from klpm.engine import limits
from klpm.server.errors import ApiError, overloaded
from klpm.server.http.timer import ClientTimer

_READ_SECONDS = 120
_ALL_BODIES_BYTES = 32 * limits.MAX_BODY_BYTES
"""The limit on the bodies of all requests that are being read or tokenized."""
LARGE_BODY_BYTES = 256 << 10
_COMPRESSION = re.compile(r"\b(gzip|deflate|br|zstd|compress)\b", re.IGNORECASE)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))


class BodyRefused(HTTPException):
    """Carries an ApiError past FastAPI, which turns other errors in a body into a bare 400."""

    def __init__(self, reason: ApiError) -> None:
        super().__init__(reason.status)
        self.reason = reason


def limit_bodies(app: FastAPI) -> None:
    """Puts the limits on every route that is added after this call."""
    app.router.route_class = _LimitedRoute
    app.state.all_body_bytes = 0


class _LimitedRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def handle(request: Request) -> Response:
            limited = _LimitedRequest(_declared_as_json(request.scope), request.receive)
            try:
                return await handler(limited)
            finally:
                request.app.state.all_body_bytes -= limited.size

        return handle


def _declared_as_json(scope: Scope) -> Scope:
    """Sets the content type to JSON, which `curl -d` does not. `CheckOrigin` stops real forms."""
    headers = [(name, value) for name, value in scope["headers"] if name != b"content-type"]
    return {**scope, "headers": [*headers, (b"content-type", b"application/json")]}


class _LimitedRequest(Request):
    size = 0

    async def body(self) -> bytes:
        if not hasattr(self, "_body"):
            _check_uncompressed(self.headers)
            _check_size(int(self.headers.get("content-length", 0)))
            timeout = asyncio.timeout(None)
            timer = ClientTimer(_READ_SECONDS, lambda: timeout.reschedule(0))
            try:
                async with timeout:
                    self._body = b"".join([self._counted(part) async for part in self.stream()])
            except (TimeoutError, ClientDisconnect):
                message = f"the body did not arrive within {_READ_SECONDS} s"
                raise BodyRefused(ApiError(408, message)) from None
            finally:
                timer.cancel()
            self.state.call.body_bytes = self.size
        return self._body

    async def json(self) -> Any:
        """Parses with msgspec, since the standard parser takes NaN and unpaired surrogates."""
        body = (await self.body()).removeprefix(codecs.BOM_UTF8)  # Windows' tools write one.
        if len(body) > LARGE_BODY_BYTES:
            await asyncio.to_thread(_check_shape, body)
        else:
            _check_shape(body)
        try:
            return msgspec.json.decode(body)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            message = f"the body is not valid JSON (it must be UTF-8): {error}"
            raise BodyRefused(ApiError(400, message)) from None

    def _counted(self, part: bytes) -> bytes:
        self.size += len(part)
        self.app.state.all_body_bytes += len(part)
        _check_size(self.size)
        # Small requests are exempt, or a few large ones could lock everybody out.
        if self.size > LARGE_BODY_BYTES and self.app.state.all_body_bytes > _ALL_BODIES_BYTES:
            raise BodyRefused(overloaded("too many large requests are arriving at once"))
        return part


def _check_uncompressed(headers: Headers) -> None:
    for name in ("Content-Encoding", "Transfer-Encoding"):
        if compression := _COMPRESSION.search(headers.get(name, "")):
            message = f"{name}: {compression[0]} is not supported; send the body uncompressed"
            raise BodyRefused(ApiError(415, message))


def _check_size(size: int) -> None:
    if size > limits.MAX_BODY_BYTES:
        message = f"the body is over the limit of {limits.MAX_BODY_BYTES} bytes"
        raise BodyRefused(ApiError(413, message))


def _check_shape(body: bytes) -> None:
    """Counts the parts of the JSON without parsing it.

    Parsed, a body of tiny lists would take twenty times its size, and hold the GIL for seconds.
    """
    is_short = len(body) < limits.MAX_JSON_KEYS
    if is_short and body.count(b"[") + body.count(b"{") <= limits.MAX_JSON_DEPTH:
        return  # It cannot be over any limit.
    marks = _punctuation_outside_strings(body)
    is_opening = (marks == ord("[")) | (marks == ord("{"))
    is_comma = marks == ord(",")
    is_colon = marks == ord(":")
    _check_count(is_opening.sum(), limits.MAX_JSON_CONTAINERS, "lists and objects")
    _check_count(is_colon.sum(), limits.MAX_JSON_KEYS, "keys")
    _check_count(is_comma.sum(), limits.MAX_JSON_VALUES, "values")
    is_bracket = ~(is_comma | is_colon)
    depth_changes = np.where(is_opening[is_bracket], np.int8(1), np.int8(-1))
    depths = depth_changes.cumsum(dtype=np.int32)
    _check_count(depths.max(initial=0), limits.MAX_JSON_DEPTH, "levels")


def _punctuation_outside_strings(body: bytes) -> np.ndarray:
    """Returns the brackets, braces, commas and colons, in order."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    is_in_string = np.logical_xor.accumulate(is_quote)  # After an odd number of quotes.
    return marks[~(is_in_string | is_quote)]


def _check_count(count: np.integer, limit: int, what: str) -> None:
    if count > limit:
        raise BodyRefused(ApiError(400, f"the body has more than {limit} {what}"))
