"""The routes."""

import time
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import PlainTextResponse

from klpm.server import errors
from klpm.server.core.preparation import Preparation
from klpm.server.core.service import Service
from klpm.server.http.bodies import LimitedRoute
from klpm.server.http.middleware import RequireKey
from klpm.server.openai import openapi, schemas


def create_app(service: Service, api_key: str | None) -> FastAPI:
    app = FastAPI(
        title="klpm",
        version=version("klpm"),
        docs_url=None,
        redoc_url=None,
        responses=openapi.ERRORS,
    )
    app.router.route_class, app.state.body_bytes = LimitedRoute, 0
    if api_key:
        app.add_middleware(RequireKey, api_key)
    for kind in errors.HANDLED:
        app.add_exception_handler(kind, errors.handle)
    started, prepare = int(time.time()), Preparation(service)

    @app.post("/v1/completions", responses=openapi.COMPLETION)
    async def completions(body: schemas.CompletionRequest, request: Request) -> Response:
        return await prepare(service.complete, body, request)

    @app.post("/v1/chat/completions", responses=openapi.COMPLETION)
    async def chat_completions(body: schemas.ChatRequest, request: Request) -> Response:
        return await prepare(service.chat, body, request)

    @app.post("/v1/score", responses=openapi.SCORES)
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
