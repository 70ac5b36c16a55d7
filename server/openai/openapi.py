"""What the OpenAPI document says of responses. They are encoded elsewhere, without pydantic."""

from typing import Any, Literal

from pydantic import BaseModel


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


Responses = dict[int | str, dict[str, Any]]
ERRORS: Responses = {"4XX": {"model": Error}, "5XX": {"model": Error}}
COMPLETION: Responses = {200: {"model": Completion, "content": {"text/event-stream": {}}}}
SCORES: Responses = {200: {"model": Scores}}
