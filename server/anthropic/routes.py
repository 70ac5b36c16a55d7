"""The routes of Anthropic's Messages API."""

from collections.abc import Mapping

from msgspec import json

from klpm.server.anthropic import openapi, schemas, translation
from klpm.server.anthropic.encoder import MessageEncoder, error_body
from klpm.server.core.service import Service
from klpm.server.http.dialect import Call, Dialect, Job, Prepared, Route, bearer_key


def _routes(service: Service) -> list[Route]:
    def messages(body: schemas.MessagesRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            request = translation.generation_request(body, service.sampling_defaults)
            encoder = MessageEncoder(body, model=service.name, request_id=call.id)
            return service.prepare([request]), encoder

        has_schema = body.tools or body.output_format or body.output_config.format
        return Job(prepare, "schema" if has_schema else "plain", body.stream)

    def count_tokens(body: schemas.CountTokensRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            tokens = service.tokenize(translation.chat(body), add_special_tokens=False)
            return json.encode({"input_tokens": len(tokens)})

        return Job(prepare)

    return [
        Route("POST", "/v1/messages", messages, openapi.MESSAGE),
        Route("POST", "/v1/messages/count_tokens", count_tokens, openapi.TOKEN_COUNT),
    ]


def _read_key(headers: Mapping[bytes, bytes]) -> bytes:
    return headers.get(b"x-api-key") or bearer_key(headers)


ANTHROPIC = Dialect(
    routes=_routes,
    path_prefixes=("/v1/messages",),
    read_key=_read_key,
    error_body=error_body,
    error_model=openapi.MessagesError,
)
