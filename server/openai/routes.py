"""The routes of OpenAI's API, and those that vLLM adds to it."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from fastapi import FastAPI, Request, Response
from msgspec import json

from klpm.server.core.generation import Generation
from klpm.server.core.service import Lane, Service
from klpm.server.http import exchange
from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import bearer_key
from klpm.server.openai import openapi, schemas, translation
from klpm.server.openai.encoders import ChatEncoder, CompletionEncoder, ScoreEncoder
from klpm.server.openai.errors import error_body
from klpm.server.openai.generative_scoring import GenerativeScoringEncoder, GenerativeScoringRequest

T = TypeVar("T")


def add_routes(app: FastAPI, service: Service) -> None:
    started = int(time.time())
    defaults = service.sampling_defaults

    async def prepare(body: schemas.ModelRequest, request: Request, work: Callable[[], T]) -> T:
        service.check_model(body.model)
        return await exchange.prepare(service, request, _lane(body), work)

    @app.post("/v1/completions", responses=openapi.COMPLETION)
    async def completions(body: schemas.CompletionRequest, request: Request) -> Response:
        def work() -> Generation:
            return service.prepare(translation.completion_requests(body, defaults))

        generation = await prepare(body, request, work)
        exchange.submit(generation, request, stream=body.stream)
        encoder = CompletionEncoder(service, body, request.state.request_id)
        return exchange.respond(generation, encoder, stream=body.stream)

    @app.post("/v1/chat/completions", responses=openapi.COMPLETION)
    async def chat_completions(body: schemas.ChatRequest, request: Request) -> Response:
        def work() -> Generation:
            apart = service.separates_reasoning_in_chat
            return service.prepare([translation.chat_request(body, defaults, apart)])

        generation = await prepare(body, request, work)
        exchange.submit(generation, request, stream=body.stream)
        encoder = ChatEncoder(service, body, request.state.request_id)
        return exchange.respond(generation, encoder, stream=body.stream)

    async def start_scoring(body: schemas.ScoreRequest, request: Request) -> Generation:
        def work() -> Generation:
            return service.prepare_scoring(translation.scoring_request(body))

        generation = await prepare(body, request, work)
        exchange.submit(generation, request, stream=False)
        return generation

    @app.post("/v1/score", responses=openapi.SCORES)
    async def score(body: schemas.ScoreRequest, request: Request) -> Response:
        generation = await start_scoring(body, request)
        encoder = ScoreEncoder(model=service.name, apply_softmax=body.apply_softmax)
        return exchange.WholeResponse(generation, encoder)

    @app.post("/generative_scoring")
    async def generative_scoring(body: GenerativeScoringRequest, request: Request) -> Response:
        generation = await start_scoring(body, request)
        scores = ScoreEncoder(model=service.name, apply_softmax=body.apply_softmax)
        encoder = GenerativeScoringEncoder(scores, body.request_id or request.state.request_id)
        return exchange.WholeResponse(generation, encoder)

    @app.post("/tokenize")
    async def tokenize(body: schemas.TokenizeRequest, request: Request) -> Response:
        def work() -> Response:
            tokens = service.tokenize(
                translation.prompt_to_tokenize(body),
                add_special_tokens=body.add_special_tokens is not False,
            )
            return _json(tokens=tokens, count=len(tokens), max_model_len=service.max_model_len)

        return await prepare(body, request, work)

    @app.post("/detokenize")
    async def detokenize(body: schemas.DetokenizeRequest, request: Request) -> Response:
        def work() -> Response:
            return _json(prompt=service.detokenize(body.tokens))

        return await prepare(body, request, work)

    def model_card(name: str) -> dict[str, Any]:
        return {
            "id": name,
            "object": "model",
            "created": started,
            "owned_by": "klpm",
            "root": service.root,
            "max_model_len": service.max_model_len,
        }

    @app.get("/v1/models")
    async def models() -> dict[str, Any]:
        return {"object": "list", "data": [model_card(name) for name in service.names]}

    @app.get("/v1/models/{model:path}")
    async def retrieve_model(model: str) -> dict[str, Any]:
        # A folder's name can end in a slash, which the path has lost by now.
        by_path = {name.rstrip("/"): name for name in service.names}
        name = by_path.get(model, model)
        service.check_model(name)
        return model_card(name)


def _read_key(headers: Mapping[bytes, bytes]) -> bytes:
    """Anthropic's clients list the models here too, and send their own header."""
    return bearer_key(headers) or headers.get(b"x-api-key", b"")


def _lane(body: schemas.ModelRequest) -> Lane:
    if body.model_fields_set & {"tools", "response_format", "structured_outputs"}:
        return "schema"
    if isinstance(body, schemas.ScoreRequest):
        return "score"
    return "plain"


def _json(**body: object) -> Response:
    return Response(json.encode(body), media_type="application/json")


OPENAI = Dialect(
    add_routes=add_routes,
    path_prefixes=("/v1/completions", "/v1/chat/", "/v1/score", "/v1/models"),
    read_key=_read_key,
    error_body=error_body,
    documented_errors=openapi.ERRORS,
)
