"""The middleware. It is plain ASGI, since Starlette's `BaseHTTPMiddleware` hides disconnects."""

import hmac
import re
import time
import uuid
from asyncio import CancelledError
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from klpm.server.core.tenants import Tenant
from klpm.server.errors import ApiError
from klpm.server.http.dialect import Call, Dialect, dialect_for
from klpm.server.http.errors import error_response
from klpm.server.http.page import PAGE_PATHS

OPEN_ROUTES = ("/health", "/metrics", *PAGE_PATHS)
_USABLE_ID = re.compile(rb"[!-~]{1,128}")


class TrackCalls:
    """Sets `request.state.call`, and runs its cleanup when the request ends.

    The call's id is the client's X-Request-Id, or a new one. The response carries it too.
    """

    def __init__(self, app: ASGIApp, report: Callable[[Call, str, int], None]) -> None:
        """`report` gets each call that has ended, with its path and its status."""
        self._app = app
        self._report = report

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        status = 503  # If shutdown cuts it off.
        request_id = dict(scope["headers"]).get(b"x-request-id", b"")
        if not _USABLE_ID.fullmatch(request_id):
            request_id = uuid.uuid4().hex.encode()

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id)]
            await send(message)

        # Only shutdown cancels a request. It logs one line for all, in place of a traceback each.
        with suppress(CancelledError), ExitStack() as cleanup:
            call = Call(id=request_id.decode(), received_at=time.monotonic(), cleanup=cleanup)
            scope["state"] = {"call": call}
            cleanup.callback(lambda: self._report(call, scope["path"], status))
            await self._app(scope, receive, send_with_id)


class CheckOrigin:
    """Gives the allowed origins CORS headers, and keeps other sites from starting any work.

    A browser names the site of the calling page in the `Origin` header.
    """

    def __init__(self, app: ASGIApp, allowed: Sequence[str], dialects: Sequence[Dialect]) -> None:
        self._app = app
        self._dialects = dialects
        self._cors = CORSMiddleware(
            app,
            allow_origins=allowed,
            allow_methods=("*",),
            allow_headers=("*",),
            expose_headers=("X-Request-Id", "Retry-After"),
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        origin = headers.get("origin")
        if origin is None:
            await self._app(scope, receive, send)
        elif self._cors.is_allowed_origin(origin):
            await self._cors(scope, receive, send)
        elif _needs_no_permission(scope["method"], headers):
            await self._app(scope, receive, send)
        else:
            error = ApiError(403, f"the origin {origin!r:.200} is not in --allowed-origins")
            refusal = error_response(error, dialect_for(scope["path"], self._dialects))
            await refusal(scope, receive, send)


def _needs_no_permission(method: str, headers: Headers) -> bool:
    if method in ("GET", "HEAD"):
        return True  # It changes nothing, and without CORS headers no other site can read it.
    if method == "OPTIONS":
        return False
    _, _, origin_host = headers["origin"].partition("://")
    if origin_host == headers.get("host") or headers.get("sec-fetch-site") == "same-origin":
        return True
    # Behind a proxy that rewrites Host, our own page can look like any other. But a browser
    # sends this type to another site only after an OPTIONS request, which is refused above.
    media_type, _, _ = headers.get("content-type", "").partition(";")
    return media_type.strip().lower() == "application/json"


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


class FindTenant:
    """Sets the call's tenant by its key. Only paths that are exactly in `OPEN_ROUTES` need none."""

    def __init__(
        self, app: ASGIApp, tenants: Sequence[Tenant], dialects: Sequence[Dialect]
    ) -> None:
        self._app = app
        self._tenants = tenants
        self._dialects = dialects

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        dialect = dialect_for(scope["path"], self._dialects)
        key, call = dialect.read_key(dict(scope["headers"])), scope["state"]["call"]
        for tenant in self._tenants:
            if not tenant.key or hmac.compare_digest(key, tenant.key):
                call.tenant = tenant
        if call.tenant or scope["path"] in OPEN_ROUTES:
            await self._app(scope, receive, send)
        else:
            refusal = error_response(ApiError(401, "the API key is missing or wrong"), dialect)
            await refusal(scope, receive, send)
