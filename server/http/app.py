"""The app: middleware, the routes of each dialect, and the routes for running the server."""

import time
from collections.abc import Awaitable, Callable, Sequence
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from starlette import routing

from klpm.server.core.service import Service
from klpm.server.errors import ApiError
from klpm.server.http import exchange
from klpm.server.http.bodies import limit_bodies
from klpm.server.http.dialect import Call, Dialect, Json, Route
from klpm.server.http.errors import add_error_handlers
from klpm.server.http.middleware import OPEN_ROUTES, FindTenant, LenientRouting
from klpm.server.http.page import add_page


def create_app(service: Service, dialects: Sequence[Dialect]) -> FastAPI:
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
    app.add_middleware(FindTenant, tenants=service.tenants, dialects=dialects)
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


def report_call(service: Service, app: FastAPI, call: Call, path: str, status: int) -> None:
    """Counts and logs a request that has ended. Probes and the page's files are left out."""
    if path in OPEN_ROUTES:
        return
    generation = call.generation
    if generation and generation.error and status == 200:  # A stream failed after its status.
        status = generation.error.status
    service.metrics.statuses[str(status)] += 1
    if not service.request_log:
        return
    # A path can hold a secret id, or anything that a client wrote, so only its pattern is logged.
    routes = (route for route in app.routes if isinstance(route, routing.Route))
    line: Json = {
        "time": round(time.time(), 3),
        "id": call.id,
        "tenant": call.tenant.name if call.tenant else None,
        "route": next((r.path for r in routes if r.path_regex.match(path.rstrip("/"))), None),
        "status": status,
        "seconds": round(time.monotonic() - call.received_at, 4),
    }
    if generation:
        line |= generation.summary()
    service.request_log.write(lambda: line)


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
    async def reset_prefix_cache(request: Request) -> dict[str, bool]:
        if not request.state.call.tenant.may_reset_cache:
            raise ApiError(403, "this key may not reset the cache (reset_cache in --tenants)")
        service.reset_prefix_cache()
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
            "free_pages": stats.free_pages,
            "total_pages": stats.total_pages,
            "preemptions": stats.preemptions,
        }
