"""The routes."""

import time
from collections.abc import Callable, Coroutine
from typing import Any

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute

from klpm.server import errors
from klpm.server.formats import ChatFormat, CompletionFormat
from klpm.server.response import GenerationResponse
from klpm.server.schemas import ChatRequest, CompletionRequest
from klpm.server.service import Service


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
    app = FastAPI(title="klpm", docs_url=None, redoc_url=None)
    app.router.route_class = _StrictRoute
    for kind in errors.HANDLED:
        app.add_exception_handler(kind, errors.handle)
    started = int(time.time())

    @app.post("/v1/completions")
    async def completions(body: CompletionRequest) -> Response:
        generation = await service.complete(body)
        return GenerationResponse(generation, CompletionFormat(service.name), body)

    @app.post("/v1/chat/completions")
    async def chat_completions(body: ChatRequest) -> Response:
        generation = await service.chat(body)
        return GenerationResponse(generation, ChatFormat(service.name), body)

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
        return {"status": "ok", **msgspec.structs.asdict(service.engine.stats)}

    return app
