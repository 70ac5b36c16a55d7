"""What the OpenAPI document says of replies. They are encoded elsewhere, without pydantic."""

from typing import Any, Literal

from pydantic import BaseModel

from klpm.server.openai.openapi import ERRORS, Responses
from klpm.server.openai.responses.items import Status


class OutputPart(BaseModel):
    type: Literal["output_text", "reasoning_text"]
    text: str


class OutputMessage(BaseModel):
    type: Literal["message"]
    id: str
    status: Status
    role: Literal["assistant"]
    content: list[OutputPart]


class OutputReasoning(BaseModel):
    type: Literal["reasoning"]
    id: str
    status: Status
    summary: list[OutputPart]
    content: list[OutputPart]


class OutputFunctionCall(BaseModel):
    type: Literal["function_call"]
    id: str
    status: Status
    call_id: str
    name: str
    namespace: str = ""
    arguments: str


class ResponseUsage(BaseModel):
    input_tokens: int
    input_tokens_details: dict[Literal["cached_tokens", "cache_write_tokens"], int]
    output_tokens: int
    output_tokens_details: dict[Literal["reasoning_tokens"], int]
    total_tokens: int


class ResponseObject(BaseModel):
    """It also repeats the request's settings."""

    id: str
    object: Literal["response"]
    created_at: int
    completed_at: int | None
    model: str
    status: Literal["completed", "incomplete"]
    incomplete_details: dict[Literal["reason"], Literal["max_output_tokens"]] | None
    output: list[OutputMessage | OutputReasoning | OutputFunctionCall]
    usage: ResponseUsage
    previous_response_id: str | None
    store: bool


class DeletedResponse(BaseModel):
    id: str
    object: Literal["response"] = "response"
    deleted: Literal[True] = True


def _link(operation: str) -> dict[str, Any]:
    return {"operationId": operation, "parameters": {"response_id": "$response.body#/id"}}


EXAMPLE = {"input": "Hello", "max_output_tokens": 16}
CREATED: Responses = {
    200: {
        "model": ResponseObject,
        "content": {"text/event-stream": {}},
        "links": {name: _link(name) for name in ("get_response", "delete_response")},
    },
    **ERRORS,
}
RETRIEVED: Responses = {200: {"model": ResponseObject}, **ERRORS}
