"""The app: middleware, the routes of each dialect, and the routes for running the server."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import PlainTextResponse

from klpm.server.core.service import Service
from klpm.server.http.bodies import limit_bodies
from klpm.server.http.dialect import Dialect
from klpm.server.http.errors import add_error_handlers
from klpm.server.http.middleware import CleanUp, LenientRouting, RequireKey
from klpm.server.http.page import add_page


def create_app(service: Service, dialects: Sequence[Dialect], api_key: str | None) -> FastAPI:
    app = FastAPI(
        title="klpm",
        version=version("klpm"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses=dialects[0].documented_errors,
    )
    limit_bodies(app)
    app.add_middleware(CleanUp)
    app.add_middleware(LenientRouting)
    if api_key:
        app.add_middleware(RequireKey, key=api_key, dialects=dialects)
    add_error_handlers(app, dialects)
    for dialect in dialects:
        dialect.add_routes(app, service)
    _add_operating_routes(app, service)
    add_page(app)
    return app


def _add_operating_routes(app: FastAPI, service: Service) -> None:
    @app.get("/tokenizer_info")
    async def tokenizer_info() -> dict[str, str | None]:
        tokenizer = service.tokenizer
        return {
            "bos_token": tokenizer.bos_token,
            "eos_token": tokenizer.eos_token,
            "pad_token": tokenizer.pad_token,
            "chat_template": tokenizer.chat_template,
        }

    @app.post("/reset_prefix_cache")
    async def reset_prefix_cache() -> dict[str, bool]:
        service.engine.reset_prefix_cache()
        return {"success": True}

    @app.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        return Response(service.metrics.render(), media_type="text/plain; version=0.0.4")

    @app.get("/version")
    async def get_version() -> dict[str, str]:
        return {"version": app.version}

    @app.get("/health")
    async def health() -> dict[str, Any]:
        service.engine.check_health()
        stats = service.engine.stats
        return {
            "status": "ok",
            "waiting": stats.waiting,
            "running": stats.running,
            "used_pages": stats.used_pages,
            "total_pages": stats.total_pages,
            "preemptions": stats.preemptions,
        }
