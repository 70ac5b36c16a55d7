"""The app: middleware, the routes of each dialect, and the routes for running the server."""

from collections.abc import Awaitable, Callable, Sequence
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import PlainTextResponse

from klpm.server.core.service import Service
from klpm.server.http import exchange
from klpm.server.http.bodies import limit_bodies
from klpm.server.http.dialect import Dialect, Json, Route
from klpm.server.http.errors import add_error_handlers
from klpm.server.http.middleware import LenientRouting, RequireKey
from klpm.server.http.page import add_page


def create_app(service: Service, dialects: Sequence[Dialect], api_key: str | None) -> FastAPI:
    app = FastAPI(
        title="klpm",
        version=version("klpm"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses=_documented_errors(dialects[0]),
    )
    limit_bodies(app)
    app.add_middleware(LenientRouting)
    if api_key:
        app.add_middleware(RequireKey, key=api_key, dialects=dialects)
    add_error_handlers(app, dialects)
    for dialect in dialects:
        for route in dialect.routes(service):
            app.add_api_route(
                route.path,
                _post_endpoint(service, route) if route.method == "POST" else route.handler,
                methods=[route.method],
                name=route.handler.__name__,
                operation_id=route.operation_id,
                responses=_documented_errors(dialect) | ({200: route.reply} if route.reply else {}),
            )
    _add_operating_routes(app, service)
    add_page(app)
    return app


def _documented_errors(dialect: Dialect) -> dict[int | str, Json]:
    return {statuses: {"model": dialect.error_model} for statuses in ("4XX", "5XX")}


def _post_endpoint(service: Service, route: Route) -> Callable[..., Awaitable[Response]]:
    async def endpoint(body: Any, request: Request) -> Response:
        return await exchange.answer(service, route, body, request.state.call)

    # FastAPI validates and documents the body by this annotation.
    endpoint.__annotations__["body"] = route.handler.__annotations__["body"]
    return endpoint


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
