"""The routes that create, return and delete a response."""

from typing import Annotated

from fastapi import Body, Request, Response

from klpm.server.core.service import Lane, Service
from klpm.server.errors import ApiError
from klpm.server.http.bodies import LARGE_BODY_BYTES
from klpm.server.http.dialect import Call, Job, Prepared, Route
from klpm.server.openai import openapi
from klpm.server.openai.responses import translation
from klpm.server.openai.responses.encoder import ResponseEncoder
from klpm.server.openai.responses.schemas import ResponseRequest
from klpm.server.openai.responses.store import History, ResponseStore, not_stored

_RESPONSES = "/v1/responses"
_ONE_RESPONSE = _RESPONSES + "/{response_id}"


def response_routes(service: Service) -> list[Route]:
    store = ResponseStore()

    def create_response(
        body: Annotated[ResponseRequest, Body(examples=[openapi.RESPONSE_REQUEST_EXAMPLE])],
        call: Call,
    ) -> Job:
        history = History(body, store)

        def prepare() -> Prepared:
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

        return Job(prepare, _lane(body, history), body.stream)

    async def get_response(response_id: str, request: Request) -> Response:
        if request.query_params.get("stream", "false") != "false":
            raise ApiError(400, "stream is not supported for a stored response", param="stream")
        stored = store.get(response_id)
        if stored is None:
            raise not_stored("response", response_id, status=404, param="response_id")
        return Response(stored.body, media_type="application/json")

    async def delete_response(response_id: str) -> openapi.DeletedResponse:
        if not store.delete(response_id):
            raise not_stored("response", response_id, status=404, param="response_id")
        return openapi.DeletedResponse(id=response_id)

    return [
        Route("POST", _RESPONSES, create_response, openapi.NEW_RESPONSE),
        Route("GET", _ONE_RESPONSE, get_response, openapi.STORED_RESPONSE, "get_response"),
        Route("DELETE", _ONE_RESPONSE, delete_response, operation_id="delete_response"),
    ]


def _lane(body: ResponseRequest, history: History) -> Lane:
    if history.stored_bytes > LARGE_BODY_BYTES:
        return "large"
    if body.tools or body.text.format.type != "text":
        return "schema"
    return "plain"
