"""What every request passes first. Plain ASGI, as Starlette's middleware hides disconnects."""

import hmac
import os
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from klpm.server.errors import ApiError
from klpm.server.http.dialect import Dialect, dialect_for
from klpm.server.http.errors import error_response
from klpm.server.http.page import PAGE_PATHS

OPEN_ROUTES = ("/health", "/metrics", *PAGE_PATHS)
_USABLE_ID = re.compile(rb"[!-~]{1,128}")


class RequestIds:
    """Takes the client's X-Request-Id or makes one, and returns it with the response."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request_id = dict(scope["headers"]).get(b"x-request-id", b"")
        if not _USABLE_ID.fullmatch(request_id):
            request_id = uuid.uuid4().hex.encode()
        scope["state"] = {"request_id": request_id.decode(), "received_at": time.monotonic()}

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], (b"x-request-id", request_id)]
            await send(message)

        await self._app(scope, receive, send_with_id)


class CleanUp:
    """Runs the callbacks on `request.state.cleanup` when the request ends, however it ends."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with ExitStack() as cleanup:
            scope["state"]["cleanup"] = cleanup
            await self._app(scope, receive, send)


class LenientRouting:
    """Answers HEAD wherever GET works, and ignores slashes at the end of a path.

    A redirect would not do: many clients follow none on POST, and a proxy changes the address.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope = dict(scope)  # uvicorn must still see HEAD in its own, to leave the body out.
        scope["path"] = scope["path"].rstrip("/") or "/"
        if scope["method"] == "HEAD":
            scope["method"] = "GET"
        await self._app(scope, receive, send)


class RequireKey:
    """Guards every path but the open ones, which must match exactly as they arrive."""

    def __init__(self, app: ASGIApp, key: str, dialects: Sequence[Dialect]) -> None:
        self._app = app
        self._key = os.fsencode(key)
        self._dialects = dialects

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        dialect = dialect_for(scope["path"], self._dialects)
        key = dialect.read_key(dict(scope["headers"]))
        if hmac.compare_digest(key, self._key) or scope["path"] in OPEN_ROUTES:
            await self._app(scope, receive, send)
        else:
            refusal = error_response(ApiError(401, "the API key is missing or wrong"), dialect)
            await refusal(scope, receive, send)


def bearer_key(headers: Mapping[bytes, bytes]) -> bytes:
    """The key in `Authorization: Bearer KEY`, or nothing."""
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    return key if scheme.lower() == b"bearer" else b""
