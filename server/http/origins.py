"""Which web pages may call the server. A browser names the calling page's site in `Origin`."""

from collections.abc import Sequence

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from klpm.server.errors import ApiError
from klpm.server.http.dialect import Dialect, dialect_for
from klpm.server.http.errors import error_response


class CheckOrigin:
    """Gives the allowed origins CORS headers, and keeps other sites from starting any work."""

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
