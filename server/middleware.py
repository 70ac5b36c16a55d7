"""What every request passes first. Plain ASGI, because Starlette's middleware hides disconnects."""

import re
import time
import uuid

from starlette.types import ASGIApp, Message, Receive, Scope, Send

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
