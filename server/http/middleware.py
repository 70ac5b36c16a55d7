"""What every request passes first. Plain ASGI, as Starlette's middleware hides disconnects."""

import hmac
import os
import re
import time
import uuid

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from klpm.server.errors import ApiError

OPEN_ROUTES = ("/health", "/metrics")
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


class RequireKey:
    """Denies by default, and judges the path exactly as it arrived."""

    def __init__(self, app: ASGIApp, key: str) -> None:
        self._app, self._key = app, os.fsencode(key)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scheme, _, key = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        has_key = hmac.compare_digest(key, self._key) and scheme.lower() == b"bearer"
        if has_key or scope["path"] in OPEN_ROUTES:
            return await self._app(scope, receive, send)
        headers = {"WWW-Authenticate": "Bearer"}
        refusal = ApiError(401, "the API key is missing or wrong", None, "invalid_api_key", headers)
        await refusal.response()(scope, receive, send)
