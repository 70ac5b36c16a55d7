"""What the OpenAPI document says of responses. They are encoded elsewhere, without pydantic."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from klpm.server.http.dialect import Json
from klpm.server.openai.responses.items import Status


class Fault(BaseModel):
    message: str
    type: str
    param: str | None
    code: str | None


class Error(BaseModel):
    error: Fault


class Usage(BaseModel):
    prompt_tokens: int
    completion_tokens: int
    total_tokens: int
    prompt_tokens_details: dict[Literal["cached_tokens"], int]


class Choice(BaseModel):
    index: int
    finish_reason: Literal["stop", "length", "tool_calls"]
    logprobs: dict[str, Any] | None
    text: str = ""
    message: dict[str, Any] = {}
    token_ids: list[int] = []
    prompt_token_ids: list[int] = []
    prompt_logprobs: list[dict[str, Any] | None] = []


class Completion(BaseModel):
    id: str
    object: Literal["text_completion", "chat.completion"]
    created: int
    model: str
    choices: list[Choice]
    prompt_token_ids: list[int] = []
    prompt_logprobs: list[dict[str, Any] | None] = []
    usage: Usage


class Scores(BaseModel):
    object: Literal["scoring"]
    model: str
    scores: list[list[float]]
    usage: Usage


class RetrievalUsage(BaseModel):
    prompt_tokens: int
    total_tokens: int
    prompt_tokens_details: dict[Literal["cached_tokens"], int]


class RankedDocument(BaseModel):
    index: int
    relevance_score: float = Field(ge=0, le=1)
    document: dict[Literal["text"], str] = {}


class RankingMeta(BaseModel):
    tokens: dict[Literal["input_tokens", "output_tokens"], int]
    cached_tokens: int


class Ranking(BaseModel):
    id: str
    model: str
    results: list[RankedDocument]
    usage: RetrievalUsage
    meta: RankingMeta


class Embedding(BaseModel):
    object: Literal["embedding"]
    index: int
    embedding: list[float] | str


class EmbeddingList(BaseModel):
    object: Literal["list"]
    model: str
    data: list[Embedding]
    usage: RetrievalUsage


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


_STREAM: Json = {"content": {"text/event-stream": {}}}
COMPLETION = {"model": Completion, **_STREAM}
SCORES = {"model": Scores}
RANKING = {"model": Ranking}
EMBEDDINGS = {"model": EmbeddingList}
STORED_RESPONSE = {"model": ResponseObject}
NEW_RESPONSE = {
    **STORED_RESPONSE,
    **_STREAM,
    "links": {name: _link(name) for name in ("get_response", "delete_response")},
}
RESPONSE_REQUEST_EXAMPLE = {"input": "Hello", "max_output_tokens": 16}
