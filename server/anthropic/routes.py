"""The routes of Anthropic's Messages API."""

from collections.abc import Mapping

from fastapi import FastAPI, Request, Response
from msgspec import json

from klpm.server.anthropic import openapi, schemas, translation
from klpm.server.anthropic.encoder import MessageEncoder
from klpm.server.anthropic.errors import error_body
from klpm.server.core.generation import Generation
from klpm.server.core.service import Lane, Service
from klpm.server.http import exchange
from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import bearer_key


def add_routes(app: FastAPI, service: Service) -> None:
    @app.post("/v1/messages", responses=openapi.MESSAGE)
    async def messages(body: schemas.MessagesRequest, request: Request) -> Response:
        def work() -> Generation:
            defaults = service.sampling_defaults
            return service.prepare([translation.generation_request(body, defaults)])

        service.check_model(body.model)
        generation = await exchange.prepare(service, request, _lane(body), work)
        exchange.submit(generation, request, stream=body.stream)
        encoder = MessageEncoder(body, model=service.name, request_id=request.state.request_id)
        return exchange.respond(generation, encoder, stream=body.stream)

    @app.post("/v1/messages/count_tokens", responses=openapi.TOKEN_COUNT)
    async def count_tokens(body: schemas.CountTokensRequest, request: Request) -> Response:
        def work() -> int:
            return len(service.tokenize(translation.chat(body), add_special_tokens=False))

        service.check_model(body.model)
        count = await exchange.prepare(service, request, "plain", work)
        return Response(json.encode({"input_tokens": count}), media_type="application/json")


def _lane(body: schemas.MessagesRequest) -> Lane:
    if body.tools or body.output_format or body.output_config.format:
        return "schema"
    return "plain"


def _read_key(headers: Mapping[bytes, bytes]) -> bytes:
    return headers.get(b"x-api-key") or bearer_key(headers)


ANTHROPIC = Dialect(
    add_routes=add_routes,
    path_prefixes=("/v1/messages",),
    read_key=_read_key,
    error_body=error_body,
    documented_errors=openapi.ERRORS,
)
