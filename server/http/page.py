"""The web page: a chat and a live view, as fixed files that call the public routes."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from fastapi import FastAPI, Request, Response

_FOLDER = Path(__file__).with_name("static")
_FILES_BY_PATH = {
    "/": "index.html",
    "/static/icon.svg": "icon.svg",
    "/static/page.css": "page.css",
    "/static/page.js": "page.js",
    "/static/api.js": "api.js",
    "/static/chat.js": "chat.js",
    "/static/live.js": "live.js",
}
# Not from `mimetypes`, whose answers depend on the machine: under nosniff a wrong one is fatal.
_MEDIA_TYPES = {
    ".html": "text/html",
    ".svg": "image/svg+xml",
    ".css": "text/css",
    ".js": "text/javascript",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With these two, the browser refuses to turn any string into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",  # After an upgrade, old and new files must not mix.
}

PAGE_PATHS = tuple(_FILES_BY_PATH)
"""These serve fixed files, and so need no API key."""


def add_page(app: FastAPI) -> None:
    for path, name in _FILES_BY_PATH.items():
        app.add_route(path, _handler_for(_FOLDER / name), ["GET"], include_in_schema=False)


def _handler_for(file: Path) -> Callable[[Request], Awaitable[Response]]:
    content = file.read_bytes()

    async def send_file(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=_MEDIA_TYPES[file.suffix])

    return send_file
