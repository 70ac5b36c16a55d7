"""The routes that create, return and delete a response."""

from typing import Annotated

from fastapi import Body, FastAPI, Request, Response

from klpm.server.core.generation import Generation
from klpm.server.core.service import Lane, Service
from klpm.server.errors import ApiError
from klpm.server.http import exchange
from klpm.server.http.bodies import LARGE_BODY_BYTES
from klpm.server.http.dialect import Dialect
from klpm.server.http.middleware import bearer_key
from klpm.server.openai.errors import error_body
from klpm.server.openai.openapi import ERRORS
from klpm.server.openai.responses import openapi, translation
from klpm.server.openai.responses.encoder import ResponseEncoder
from klpm.server.openai.responses.history import History, not_stored
from klpm.server.openai.responses.schemas import ResponseRequest
from klpm.server.openai.responses.store import ResponseStore

_ONE_RESPONSE = "/v1/responses/{response_id}"


def add_routes(app: FastAPI, service: Service) -> None:
    store = ResponseStore()

    @app.post("/v1/responses", responses=openapi.CREATED)
    async def create_response(
        body: Annotated[ResponseRequest, Body(examples=[openapi.EXAMPLE])], request: Request
    ) -> Response:
        service.check_model(body.model)
        history = History(body, store)

        def work() -> tuple[Generation, ResponseEncoder]:
            with translation.renaming_fields():
                plain = translation.generation_request(
                    body, history.items(), service.sampling_defaults
                )
                generation = service.prepare([plain])
            encoder = ResponseEncoder(
                body,
                model=service.name,
                params=plain.params,
                store=store,
                history=history.encoded() if body.store else None,
            )
            return generation, encoder

        generation, encoder = await exchange.prepare(service, request, _lane(body, history), work)
        exchange.submit(generation, request, stream=body.stream)
        return exchange.respond(generation, encoder, stream=body.stream)

    @app.get(_ONE_RESPONSE, operation_id="get_response", responses=openapi.RETRIEVED)
    async def get_response(response_id: str, request: Request) -> Response:
        if request.query_params.get("stream", "false") != "false":
            raise ApiError(400, "stream is not supported for a stored response", param="stream")
        stored = store.get(response_id)
        if stored is None:
            raise not_stored("response", response_id, status=404, param="response_id")
        return Response(stored.body, media_type="application/json")

    @app.delete(_ONE_RESPONSE, operation_id="delete_response", responses=ERRORS)
    async def delete_response(response_id: str) -> openapi.DeletedResponse:
        if not store.delete(response_id):
            raise not_stored("response", response_id, status=404, param="response_id")
        return openapi.DeletedResponse(id=response_id)


def _lane(body: ResponseRequest, history: History) -> Lane:
    if history.stored_bytes > LARGE_BODY_BYTES:
        return "large"
    if body.tools or body.text.format.type != "text":
        return "schema"
    return "plain"


RESPONSES = Dialect(
    add_routes=add_routes,
    path_prefixes=("/v1/responses",),
    read_key=bearer_key,
    error_body=error_body,
    documented_errors=ERRORS,
)
