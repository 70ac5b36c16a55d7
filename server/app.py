"""The routes."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from importlib.metadata import version
from typing import Any, TypeVar

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.responses import PlainTextResponse
from fastapi.routing import APIRoute

from klpm.server import errors, schemas
from klpm.server.middleware import RequestIds
from klpm.server.service import Service

T = TypeVar("T", bound=schemas.ModelRequest)


class _StrictRequest(Request):
    """Unlike the standard parser, msgspec refuses NaN and unpaired surrogates. It is faster too."""

    async def json(self) -> Any:
        try:
            return msgspec.json.decode(await self.body())
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise errors.ApiError(400, f"the body is not valid JSON: {error}") from None


class _StrictRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def handle(request: Request) -> Response:
            return await handler(_StrictRequest(request.scope, request.receive))

        return handle


def create_app(service: Service) -> FastAPI:
    app = FastAPI(title="klpm", version=version("klpm"), docs_url=None, redoc_url=None)
    app.router.route_class = _StrictRoute
    app.add_middleware(RequestIds)
    for kind in errors.HANDLED:
        app.add_exception_handler(kind, errors.handle)
    started = int(time.time())

    async def prepare(method: Callable[[T, str], Response], body: T, request: Request) -> Response:
        if body.model not in (None, service.name):
            message = f"the model {body.model!r:.200} does not exist; this is {service.name!r}"
            raise errors.ApiError(404, message, "model", "model_not_found")
        with service.engine.expecting():
            return await asyncio.to_thread(method, body, request.state.request_id)

    @app.post("/v1/completions")
    async def completions(body: schemas.CompletionRequest, request: Request) -> Response:
        return await prepare(service.complete, body, request)

    @app.post("/v1/chat/completions")
    async def chat_completions(body: schemas.ChatRequest, request: Request) -> Response:
        return await prepare(service.chat, body, request)

    @app.post("/v1/score")
    async def score(body: schemas.ScoreRequest, request: Request) -> Response:
        return await prepare(service.score, body, request)

    @app.post("/tokenize")
    async def tokenize(body: schemas.TokenizeRequest, request: Request) -> Response:
        return await prepare(service.tokenize, body, request)

    @app.post("/detokenize")
    async def detokenize(body: schemas.DetokenizeRequest, request: Request) -> Response:
        return await prepare(service.detokenize, body, request)

    @app.get("/tokenizer_info")
    async def tokenizer_info() -> dict[str, str | None]:
        names = "bos_token", "eos_token", "pad_token", "chat_template"
        return {name: getattr(service.tokenizer, name) for name in names}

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

    @app.get("/v1/models")
    async def models() -> dict[str, Any]:
        model = {
            "id": service.name,
            "object": "model",
            "created": started,
            "owned_by": "klpm",
            "root": service.root,
            "max_model_len": service.info.max_model_len,
        }
        return {"object": "list", "data": [model]}

    @app.get("/health")
    async def health() -> dict[str, Any]:
        service.engine.check_health()
        names = "waiting", "running", "used_pages", "total_pages", "preemptions"
        return {"status": "ok"} | {name: getattr(service.engine.stats, name) for name in names}

    return app
